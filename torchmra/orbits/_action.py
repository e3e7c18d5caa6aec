"""``Action``: what a user writes, how it is checked, and how its parameters are stored."""

import inspect
import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._util.checks import (
    Array,
    TensorLike,
    as_tensor,
    check_count,
    check_finite,
    check_weights,
    with_precision,
)
from .._util.devices import CPU, Portable, send, whatever_the_default

# In the orbits of all K signals together. A gradient takes some twenty times as much memory.
_MOST_NUMBERS = 1 << 25


class _WithLogits(ABCMeta):
    """There is a logit for each element, and only a finished subclass can tell how many."""

    @property
    def __signature__(cls) -> inspect.Signature:
        """For ``help``: that of ``__init__``, as without this class."""
        own = inspect.signature(cls.__init__)  # type: ignore[misc]
        return own.replace(parameters=list(own.parameters.values())[1:])

    def __call__(cls, *arguments: Any, **options: Any) -> Any:
        action = super().__call__(*arguments, **options)
        if getattr(action, "_learns", False) and action.logits is None:
            action.logits = nn.Parameter(torch.zeros(orbit_shape(action)[0], dtype=torch.float32))
        return action


class Action(Portable, metaclass=_WithLogits):
    """What happens to a signal before the noise is added. Subclass it and write :meth:`orbit`.

    An observation is a random element of a random signal's orbit, plus white Gaussian noise. A fit
    also learns any ``torch.nn.Parameter`` of the subclass, in a copy. Signals and observations
    are real; give complex ones a last axis of two, as ``torch.view_as_real`` does.

    Parameters
    ----------
    shape : int or tuple of int
        Of one signal.
    learn_distribution : bool
        Whether the elements' probabilities are unknown. All classes share them.

    Examples
    --------
    >>> class Reversal(mra.Action):
    ...     def orbit(self, signals):
    ...         return torch.stack([signals, signals.flip(-1)], 1)
    >>> truth, action = torch.randn(1, 6), Reversal(6)
    >>> result = mra.fit(mra.simulate(truth, 2000, 0.3, action=action), 1, action=action)
    >>> mra.relative_error(truth, result.signals, action=action) < 0.05
    True
    """

    logits: nn.Parameter | None
    """``(G,)``: added to :meth:`log_prior`, if the distribution is learned or was set."""

    def __init__(self, shape: int | Sequence[int], learn_distribution: bool = False) -> None:
        super().__init__()
        sizes = shape if isinstance(shape, Sequence) else [shape]
        self.shape = tuple(check_count(size, "Each size in shape") for size in sizes)
        self._learns = bool(learn_distribution)
        self.register_parameter("logits", None)

    @property
    def learn_distribution(self) -> bool:
        """As it was given."""
        return self._learns

    def extra_repr(self) -> str:
        return f"shape={self.shape}, learn_distribution={self.learn_distribution}"

    @abstractmethod
    def orbit(self, signals: Tensor) -> Tensor:
        """Every way in which each signal can appear. Write it in torch, with no random part.

        Parameters
        ----------
        signals : Tensor
            ``(K, *shape)``, for any K.

        Returns
        -------
        Tensor
            ``(K, G, *observation)``. An observation need not have the shape of a signal.
        """

    def log_prior(self) -> Tensor | None:
        """Override it for uneven elements, such as the points of a quadrature.

        Returns
        -------
        Tensor or None
            ``(G,)``: their log probabilities, up to a constant. ``None`` means equal ones.
        """
        return None

    def generators(self) -> Tensor | None:
        """Override it if the orbit samples a continuous group whose generators are not found.

        Returns
        -------
        Tensor or None
            ``(m, d, d)`` for signals of ``d`` numbers. For each of these matrices ``X``, the signal
            ``matrix_exp(t * X) @ x`` is the same as ``x``. ``None`` has them sought in the orbit.
        """
        return None

    @property
    def distribution(self) -> Tensor:
        """``(G,)``: the probability of each element. Set it by ``action.distribution = values``."""
        like = torch.zeros(0, dtype=torch.float64, device=CPU)
        like = next((own for own in self.parameters() if own.is_floating_point()), like)
        return self.forward(like.new_ones(1, *self.shape))[1].exp()

    @distribution.setter
    @torch.no_grad()
    def distribution(self, values: TensorLike) -> None:
        values = check_weights(values, None, "distribution")
        if len(values) != (G := orbit_shape(self)[0]):
            raise ValueError(f"The orbit has {G} elements, so give {G} probabilities.")
        logits, prior = values.clamp_min(1e-30).log(), self.log_prior()
        logits = logits if prior is None else (logits - prior.to(logits)).nan_to_num(posinf=0)
        if self.logits is None:
            self.logits = nn.Parameter(logits, self.learn_distribution)
        else:
            self.logits.data = send(logits, self.logits.device)

    def forward(self, signals: Tensor) -> tuple[Tensor, Tensor]:
        """Call :meth:`orbit`, whatever the type and the device of the tensors that it uses.

        Parameters
        ----------
        signals : Tensor
            ``(K, *shape)``.

        Returns
        -------
        tuple of Tensor
            The orbits, and the ``(G,)`` log probabilities, both of the signals' type.
        """
        orbits = None
        with suppress(RuntimeError, TypeError):
            orbits = self.orbit(signals)
        if not isinstance(orbits, Tensor) or orbits.dtype != signals.dtype:
            with _Like(signals):
                orbits = self.orbit(signals)
        if not isinstance(orbits, Tensor) or orbits.ndim < 3 or len(orbits) != len(signals):
            found = tuple(orbits.shape) if isinstance(orbits, Tensor) else type(orbits).__name__
            raise ValueError(
                f"orbit must turn signals (K, *shape) into a tensor (K, G, *observation), but from "
                f"{tuple(signals.shape)} it made {found}. Use torch.stack(elements, dim=1)."
            )
        logits = signals.new_zeros(orbits.shape[1])
        for own in (self.log_prior(), self.logits):
            own = own if own is None or isinstance(own, Tensor) else as_tensor(own, "log_prior")
            if own is not None and own.shape != logits.shape:
                raise ValueError(
                    f"The orbit has {len(logits)} elements, so log_prior must give {len(logits)} "
                    f"numbers, not a shape {tuple(own.shape)}."
                )
            logits = logits if own is None else logits + send(own, logits.device).to(logits.dtype)
        return orbits, logits.log_softmax(0)


class _Like(TorchFunctionMode):
    """Gives every tensor one precision and device. A user's constants are often of another."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._dtype, self._device = like.dtype, like.device

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = {name: self._cast(value) for name, value in (kwargs or {}).items()}
        if function in (Tensor.numpy, Tensor.__array__):
            raise TypeError("orbit must be written in torch; turn its arrays into tensors first.")
        return self._cast(function(*self._cast(args), **options))

    def _cast(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._cast, value))
        value = torch.tensor(value) if isinstance(value, np.ndarray) else value
        if not isinstance(value, Tensor):
            return value
        is_whole = not (value.is_floating_point() or value.is_complex())
        value = send(value, self._device)
        return value if is_whole else with_precision(value, self._dtype)


@whatever_the_default
def orbit_shape(action: Action, K: int = 1) -> tuple[int, ...]:
    """``(G, *observation)``, of an action that has been tried and fits into memory."""
    if not isinstance(action, Action):
        raise TypeError(f"action must be an instance of a subclass of Action, not {action!r}.")
    if not hasattr(action, "_learns"):
        raise TypeError("An action's __init__ must first call super().__init__(shape).")
    generator = torch.Generator().manual_seed(0)
    signals = 0.5 + torch.rand(3, *action.shape, dtype=torch.float64, generator=generator)
    shape: tuple[int, ...] = ()
    with suppress(Exception), torch.device("meta"):  # That takes no memory, if the orbit allows it.
        shape = deepcopy(action).forward(signals[:1].to("meta"))[0].shape[1:]
    with torch.no_grad():
        shape = tuple(shape or action.forward(signals[:1])[0].shape[1:])
        if not 0 < K * math.prod(shape) <= _MOST_NUMBERS:
            raise ValueError(
                f"The orbits have shape {(K, *shape)}, and there is memory for 1 to "
                f"{_MOST_NUMBERS:,} numbers. Use fewer elements, classes or samples."
            )
        (three, logs), (two, _) = action.forward(signals), action.forward(signals[1:])
    if three.is_complex():
        raise ValueError("orbit gave complex numbers; end it with torch.view_as_real.")
    check_finite(three, "the orbit")
    if logs.isnan().any():
        raise ValueError("log_prior gave NaN or infinity; give the logs of probabilities.")
    if three[1:].shape != two.shape or (three[1:] - two).norm() > 1e-5 * two.norm():
        raise ValueError(
            "orbit must give (K, G, *observation), where each signal's orbit depends on that "
            "signal alone. Check the order of the axes, and draw any random numbers in __init__."
        )
    return shape


def check_signals_of(action: Action, signals: TensorLike, name: str = "signals") -> Tensor:
    signals = as_tensor(signals, name)
    orbit_shape(action, max(len(signals), 1) if signals.ndim else 1)
    if signals.shape[1:] != action.shape or not len(signals) or signals.is_complex():
        raise ValueError(
            f"For this action {name} must be real and of shape (K, "
            f"{', '.join(map(str, action.shape))}), not {signals.dtype} of {tuple(signals.shape)}."
        )
    check_finite(signals, name)
    return signals


def check_last_axis(action: Action, L: object) -> Action:
    """For the calls that take ``L``. The whole shape will do too."""
    orbit_shape(action)
    if L not in (action.shape[-1], action.shape):
        raise ValueError(f"L is {L}, but the action's signals have shape {action.shape}.")
    return action


def working_copy(action: Action) -> Action:
    """On the CPU and in double precision. The user's own is never changed."""
    derived = (own for part in action.modules() for own in vars(part).values())
    if any(isinstance(own, Tensor) and not own.is_leaf for own in derived):
        raise ValueError("The action keeps a result of its parameters; compute that in orbit.")
    with torch.inference_mode(False):
        return deepcopy(action).cpu().double()


@dataclass(frozen=True, eq=False)
class Atoms:
    """The observations without their noise: every element of every signal's orbit."""

    values: Tensor
    """``(..., K G, D)``, flattened."""
    probabilities: Tensor
    """``(..., K G)``."""

    @classmethod
    def of(cls, action: Action, signals: Tensor, weights: Tensor | None) -> "Atoms":
        """Of signals ``(..., K, *shape)`` and weights ``(..., K)``."""
        rank = len(action.shape)
        if signals.ndim <= rank or signals.shape[-rank:] != action.shape or signals.is_complex():
            raise ValueError(
                f"For this action signals must be real and of shape (..., K, "
                f"{', '.join(map(str, action.shape))}), not {tuple(signals.shape)}."
            )
        *batch, K = signals.shape[:-rank]
        weights = signals.new_full((K,), 1 / K) if weights is None else weights
        if weights.shape[-1:] != (K,):
            raise ValueError(f"weights must have shape (..., {K}), not {tuple(weights.shape)}.")
        orbits, logs = action.forward(signals.flatten(0, -rank - 1))
        shares = weights.to(logs.dtype).to(logs.device).unsqueeze(-1) * logs.exp()
        return cls(orbits.reshape(*batch, K * len(logs), -1), shares.flatten(-2))


# A file holds an action's numbers. Its code comes from the user again.


def stored_action(action: Action, signals: Tensor) -> dict[str, Array]:
    state = {f"action.{name}": own.numpy(force=True) for name, own in action.state_dict().items()}
    return state | {"action": np.array(type(action).__name__), "orbit": _imprint(action, signals)}


@whatever_the_default
def restored_action(given: Action, stored: Mapping[str, Array], signals: Tensor) -> Action:
    orbit_shape(given)
    action = working_copy(given)
    names = [name for name in stored if name.startswith("action.")]
    state = {name.removeprefix("action."): torch.tensor(stored[name]) for name in names}
    logits = state.get("logits")
    action.logits = None if logits is None else nn.Parameter(logits, action.learn_distribution)
    with suppress(RuntimeError, ValueError, IndexError):
        action.load_state_dict(state)
        found, wanted = _imprint(action, signals), stored["orbit"]
        if found.shape == wanted.shape and abs(found - wanted).max() <= 1e-5 * abs(wanted).max():
            return action
    raise ValueError(
        f"This {type(given).__name__} does not give the orbits of the {stored['action']} that was "
        "fitted. Build the action with the same class and arguments."
    )


@torch.no_grad()
def _imprint(action: Action, signals: Tensor) -> Array:
    """A number for each element, by which another action is told apart. Offsets do not count."""
    orbits, logs = action.forward(signals)
    numbers = orbits.flatten(2) @ torch.arange(orbits[0, 0].numel(), dtype=logs.dtype).cos()
    return ((numbers - numbers.mean()) * logs.exp()).numpy(force=True)
