"""Signals and weights as trainable parameters."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._util.checks import (
    TensorLike,
    as_tensor,
    check_choice,
    check_classes,
    check_count,
    check_length,
    check_seed,
    check_signals,
    check_weights,
    in_double,
    widen,
)
from .._util.devices import Portable, whatever_the_default
from ..loss import Simplex, from_weights, import_geoopt, squared, to_weights
from ..optim import FitOptions, make_problem
from ..orbits import (
    Action,
    Atoms,
    Central,
    Frame,
    MomentPlan,
    PlainMoments,
    central_of,
    check_last_axis,
    check_signals_of,
    refuse_with_action,
)
from ..selection.moment_fit import checked_sums
from ._moments import Moments, mix, sums_of


class Colouring(Portable):
    """Makes signals with the data's spectrum and mean from Fourier coefficients of unit size.

    With a parameter for each frequency, Adam and L-BFGS can learn each one's step.
    """

    amplitude: Tensor
    """``(L,)`` or ``(C, L)``: the factor on each frequency."""
    level: Tensor
    """``(1, 2)`` or ``(C, 1, 2)``: the real and the imaginary part of the mean."""

    def __init__(self, amplitude: Tensor, level: Tensor) -> None:
        super().__init__()
        self.register_buffer("amplitude", amplitude.clone())
        self.register_buffer("level", level.clone())

    def forward(self, white: Tensor) -> Tensor:
        white = as_tensor(white, "signals")
        return _transform(white * self.amplitude, torch.fft.ifft) + self._level(white)

    def whiten(self, signals: Tensor) -> Tensor:
        """The inverse. Amplitudes that are too small for these signals are first raised."""
        signals = in_double(signals)
        coefficients = _transform(signals - self._level(signals), torch.fft.fft)
        needed = squared(coefficients).mean(0).sqrt()
        self.amplitude.copy_(self.amplitude.to(needed).maximum(needed))
        amplitude = self.amplitude.to(needed)
        return coefficients * amplitude.reciprocal().where(amplitude > 0, 0.0)

    def _level(self, like: Tensor) -> Tensor:
        level = self.level.to(like.device, like.real.dtype)
        return torch.view_as_complex(level) if like.is_complex() else level[..., 0]


def _transform(values: Tensor, dft: Callable[..., Tensor]) -> Tensor:
    """Real values take Hartley's transform, which keeps them real and is its own inverse."""
    if values.is_complex():
        return dft(values, norm="ortho")
    spectra: Tensor = torch.fft.fft(values, norm="ortho")
    return spectra.real - spectra.imag


class HeteroMRAModel(nn.Module):
    """``K`` signals of length ``L`` and their mixing weights, as geoopt manifold parameters.

    To fit data, build it with :meth:`from_moments`. This constructor draws standard Gaussian
    signals, which suit only data that is like them.

    Parameters
    ----------
    L, K : int
        The length and the number of the signals.
    weights : Tensor or array, optional
        ``(K,)``. If given they are fixed; otherwise they are learned, starting from uniform.
    simplex : {"sphere", "softmax"}
        Learned weights are the squares of a point on the unit sphere, or the softmax of logits.
    dtype : torch.dtype, optional
        The type of the signals, real or complex; torch's default type by default.
    seed : int, optional
        Seeds the standard Gaussian signals. By default they come from torch's global generator,
        like the parameters of any module.
    channels : int, optional
        Gives each signal so many channels, ``(K, C, L)``.
    action : Action, optional
        The signals then have its shape, whose last axis is ``L``. The model keeps a copy as its
        ``action``, and trains that copy's parameters.

    Examples
    --------
    >>> model = mra.HeteroMRAModel(L=20, K=2)
    >>> loss = mra.MomentLoss(mra.compute_moments(torch.randn(100, 20)), sigma=0.5)
    >>> loss(model).backward()
    >>> [parameter.grad.shape for parameter in model.parameters()]
    [torch.Size([2, 20]), torch.Size([2])]
    """

    channels: int | None = None
    _signals: Tensor
    _weights: Tensor

    def __init__(
        self,
        L: int,
        K: int,
        weights: TensorLike | None = None,
        simplex: Simplex = "sphere",
        *,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        channels: int | None = None,
        action: Action | None = None,
    ) -> None:
        super().__init__()
        check_choice(simplex, "simplex", "sphere", "softmax")
        self.K, self.action = (
            check_classes(K),
            None if action is None else deepcopy(check_last_axis(action, L)),
        )
        self.L = check_length(L) if action is None else action.shape[-1]
        self._simplex = simplex if weights is None else None
        self.channels = None if channels is None else check_count(channels, "channels")
        self._colouring: Colouring | Frame | None = None
        geoopt, shape = import_geoopt(), [K, L] if channels is None else [K, channels, L]
        if action is not None:
            refuse_with_action(
                channels=channels is not None, **{"A complex dtype": dtype and dtype.is_complex}
            )
            shape = [K, *action.shape]
        if seed is None:
            signals = torch.randn(shape, dtype=dtype)
        else:
            generator = torch.Generator().manual_seed(check_seed(seed))
            signals = torch.randn(shape, dtype=dtype, generator=generator, device="cpu")
            signals = signals.to(torch.get_default_device())
        start = check_weights(weights, K).detach().to(signals.real.dtype).to(signals.device)
        # RiemannianAdam does not converge on complex parameters, so the parts are kept apart.
        parts = torch.view_as_real(signals) if signals.is_complex() else signals
        self._signals = geoopt.ManifoldParameter(parts, manifold=geoopt.Euclidean())
        if weights is None:
            # geoopt has no sphere of one coordinate, and a lone weight is 1 at any point.
            manifold = geoopt.Sphere() if simplex == "sphere" and K > 1 else geoopt.Euclidean()
            self._weights = geoopt.ManifoldParameter(
                from_weights(start, simplex), manifold=manifold
            )
        else:
            self.register_buffer("_weights", start)

    @classmethod
    def from_moments(
        cls,
        moments: Moments | PlainMoments,
        K: int,
        weights: TensorLike | None = None,
        simplex: Simplex = "sphere",
        *,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
        action: Action | None = None,
    ) -> Self:
        """Build a random model that has the data's mean, scale and spectrum.

        Its parameters are the Fourier coefficients without that mean and spectrum, so they are of
        unit size in any units. One learning rate, about 0.05, then suits all data.

        Parameters
        ----------
        moments : Moments
            They also give the length, the channels, the device, and whether it is complex.
        K, weights, simplex, seed, action
            As for the constructor.
        dtype : torch.dtype, optional
            Sets the precision alone; that of the moments by default.

        Returns
        -------
        HeteroMRAModel
            Its ``signals`` are in the data's units.
        """
        if action is not None:
            frame, like = Frame.of_moments(moments, action), central_of(moments).mean
            with torch.device("cpu"):
                model = cls(
                    action.shape[-1],
                    K,
                    weights,
                    simplex,
                    dtype=dtype or like.dtype,
                    seed=seed,
                    action=action,
                )
            model._colouring = frame.to(model._signals.dtype)
            return model.to(like.device)
        sums = sums_of(moments)
        assert isinstance(moments, Moments)
        device, precision = sums.packed.device, (dtype or sums.packed.dtype).to_real()
        amplitude, level = _amplitude_and_level(moments.to("cpu"))
        dtype = precision.to_complex() if level.is_complex() else precision
        with torch.device("cpu"):
            model = cls(
                moments.L, K, weights, simplex, dtype=dtype, seed=seed, channels=moments.channels
            )
        model._colouring = Colouring(amplitude, _parts(level)).to(precision)
        return model.to(device)

    def extra_repr(self) -> str:
        return f"L={self.L}, K={self.K}, weights={self._simplex or 'fixed'}"

    @property
    def signals(self) -> Tensor:
        """``(K, L)`` or ``(K, C, L)``. Set them by ``model.signals = values``, and not in place."""
        return self._own if self._colouring is None else self._colouring.forward(self._own)

    @signals.setter
    @torch.no_grad()
    def signals(self, values: TensorLike) -> None:
        own, action = self._own, self.action
        values = check_signals(values) if action is None else check_signals_of(action, values)
        if values.shape != own.shape or values.is_complex() > own.is_complex():
            raise ValueError(
                f"The model's signals are {own.dtype} of shape {tuple(own.shape)}, so they cannot "
                f"be set to {values.dtype} of shape {tuple(values.shape)}."
            )
        values = values + 0j if own.is_complex() else values
        own.copy_(values if self._colouring is None else self._colouring.whiten(values))

    @property
    def _own(self) -> Tensor:
        """The parameter of the signals, with any real and imaginary parts joined."""
        has_parts = self.action is None and self._signals.ndim == (
            3 if self.channels is None else 4
        )
        return torch.view_as_complex(self._signals) if has_parts else self._signals

    @property
    def weights(self) -> Tensor:
        """``(K,)``, on the simplex."""
        return self._weights if self._simplex is None else to_weights(self._weights, self._simplex)

    def forward(self, sigma: float | Tensor = 0.0) -> Moments | PlainMoments:
        """Compute the model's exact moments: Eqs. (3.2) to (3.4).

        Parameters
        ----------
        sigma : float or Tensor
            The noise level.

        Returns
        -------
        Moments or PlainMoments
            Differentiable in the signals and the weights. Under an action they are the plain ones.
        """
        if self.action is not None:
            atoms = Atoms.of(self.action, widen(self.signals), self.weights)
            return PlainMoments(Central.of_atoms(atoms, sigma, MomentPlan.of_a_model()))
        return mix(self.signals, self.weights, sigma)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The state says whether it is of a model that has the data's spectrum."""
        kind = Colouring if self.action is None else Frame
        names = ("amplitude", "level") if self.action is None else ("axes", "centre")
        buffers = [state.get(f"{prefix}_colouring.{name}") for name in names]
        if buffers[0] is None or buffers[1] is None:
            self._colouring = None if f"{prefix}_signals" in state else self._colouring
        elif self._colouring is None:
            self._colouring = kind(buffers[0], buffers[1]).to(self._signals)
        super()._load_from_state_dict(state, prefix, *rest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # geoopt's parameters lose their manifold in a plain deep copy.
        for parameter in self.parameters(recurse=False):
            if hasattr(parameter, "manifold") and id(parameter) not in memo:
                memo[id(parameter)] = import_geoopt().ManifoldParameter(
                    parameter.detach().clone(), parameter.manifold, parameter.requires_grad
                )
        copy = memo[id(self)] = type(self).__new__(type(self))
        vars(copy).update(deepcopy(self.__dict__, memo))
        return copy


def model_of(
    signals: Tensor, weights: Tensor, least: float, simplex: Simplex, action: Action | None
) -> HeteroMRAModel:
    """It starts from these values. No frequency's parameters have a unit under ``least``."""
    K, *channels, L = signals.shape
    C = channels[0] if channels and action is None else None
    with torch.device("cpu"):
        # A seed leaves the global generator alone.
        model = HeteroMRAModel(
            L, K, None, simplex, dtype=signals.dtype, seed=0, channels=C, action=action
        )
    if action is None:
        amplitude, level = torch.full_like(signals[0].real, least), signals.mean((0, -1))
        model._colouring = Colouring(amplitude, _parts(level))  # noqa: SLF001
    else:
        exact = PlainMoments.from_signals(signals, weights, 10 * least, action=action, order=2)
        model._colouring = Frame.of_moments(exact, action)  # noqa: SLF001
    model.to(signals.device)
    model.signals = signals
    model._weights.detach().copy_(from_weights(weights, simplex))  # noqa: SLF001
    return model


@whatever_the_default
def _amplitude_and_level(moments: Moments) -> tuple[Tensor, Tensor]:
    """The spectrum that ``fit`` draws its starts with, and the mean."""
    sums = checked_sums(sums_of(moments))
    problem, k = make_problem(sums, FitOptions(K=1)), torch.arange(moments.L)
    amplitude = problem.signal_power().sqrt() * problem.target.amplitude
    if moments.channels is not None:
        amplitude = amplitude.view(-1, moments.channels).T
    k = k if sums.pivot.is_complex() else k.minimum(moments.L - k)
    return amplitude[..., k], moments.mean.detach()


def _parts(level: Tensor) -> Tensor:
    return torch.view_as_real(level.unsqueeze(-1) + 0j)
