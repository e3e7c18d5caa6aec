"""The streaming estimator of the moments."""

import cmath
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._util.checks import (
    Backend,
    TensorLike,
    as_tensor,
    check_choice,
    check_count,
    check_length,
    check_not_empty,
    in_double,
    widen,
)
from .._util.devices import home_of, send, whatever_the_default
from .._util.face import Face, inner
from .._util.hooks import is_readable
from .._util.storage import FORMAT_VERSIONS
from ..moments import Sums, Tally, merge, reduce_sums, sum_coefficients
from ..orbits import Action, PlainMoments, PlainStream, refuse_with_action, refuse_without_action
from ._moments import Moments
from ._space import ChannelSpace, space_for
from ._sums import sum_in_strips, sum_signals

_STATE_KEYS = ("header", "masses", "pivot", "packed")


class MixedMoments(nn.Module, Face[Sums | None]):
    """Mean, power spectrum and bispectrum of observations of length ``L``, real or complex.

    Calling the module gives the differentiable moments of one batch and leaves its state alone.
    :meth:`update` and :meth:`compute` average over a stream, on the batches' device. Both ways
    compute Eqs. (2.5) to (2.7).

    The running state is saved in ``state_dict``, but is not a buffer. So it stays in double
    precision under ``.half()``, and DistributedDataParallel does not overwrite it.

    Parameters
    ----------
    L : int
        The length of an observation.
    backend : {"auto", "torch"}
        With ``"auto"``, :meth:`update` uses the compiled kernel for batches on the CPU.
    channels : int, optional
        For observations ``(C, L)`` of so many channels, which share a shift.
    action, order, components
        As for :func:`compute_moments`. The moments are then :class:`PlainMoments`, and ``L`` may
        be left out.

    Examples
    --------
    >>> layer = mra.MixedMoments(8)
    >>> for batch in torch.randn(100, 8).split(32):
    ...     layer.update(batch)
    >>> layer.compute().count
    100
    >>> layer(torch.randn(5, 8, requires_grad=True)).bispectrum.requires_grad
    True
    """

    channels: int | None = None
    _plain: PlainStream | None = None

    def __init__(
        self,
        L: int | None = None,
        *,
        backend: Backend = "auto",
        channels: int | None = None,
        action: Action | None = None,
        order: int = 3,
        components: int | TensorLike | None = None,
    ) -> None:
        super().__init__()
        check_choice(backend, "backend", "auto", "torch")
        if action is None:
            refuse_without_action(None, order, components)
            self.L = check_length(L)
        else:
            refuse_with_action(channels=channels is not None)
            self._plain = PlainStream(action, L, order, components)
            self.L = self._plain.shape[-1]
        self.channels = None if channels is None else check_count(channels, "channels")
        self._backend = backend
        self._inner = None

    def extra_repr(self) -> str:
        return f"L={self.L}" + ("" if self.channels is None else f", channels={self.channels}")

    @property
    def _shape(self) -> tuple[int, ...]:
        if self._plain is not None:
            return self._plain.shape
        return (self.L,) if self.channels is None else (self.channels, self.L)

    def forward(self, batch: TensorLike) -> Moments | PlainMoments:
        """Compute the moments of one batch.

        Values are not checked, since that would wait for the device. NaN in gives NaN out.

        Parameters
        ----------
        batch : Tensor or array
            ``(..., N, L)``, or ``(..., N, C, L)`` with channels.

        Returns
        -------
        Moments
            Differentiable, in the batch's precision, and with its leading dimensions.
        """
        if self._plain is not None:
            return self._plain.of_batch(batch)
        batch = self._check_shape(batch, leading=True)
        axis = -1 - len(self._shape)
        count = batch.shape[axis]
        if count == 0:
            raise ValueError("The batch has no observations; give it at least one row.")
        check_not_empty(batch, "The batch")
        space = space_for(self._shape, batch.is_complex())
        level = batch.mean((axis, -1), True).detach()
        pivot = level.squeeze((axis, -1))
        rows, weights = batch - level, batch.real.new_full((count,), 1 / count)
        if batch.device.type == "cpu" or not is_readable(batch) or self.channels is not None:
            packed = space.table.contract(space.analyse(rows), weights)
        else:
            packed = sum_in_strips(space.table, rows, weights[:, None] + 0j).squeeze(-2)
        return Moments(Sums(space, packed, pivot, Tally.of(count)))

    @torch.no_grad()
    def update(self, batch: TensorLike, sample_weights: TensorLike | None = None) -> None:
        """Add a batch to the running moments. If this raises, they stay as they were.

        Parameters
        ----------
        batch : Tensor or array
            ``(N, L)``, or ``(N, C, L)`` with channels.
        sample_weights : Tensor or array, optional
            ``(N,)``: how much each observation counts.
        """
        batch = self._check_shape(batch, leading=False)
        weights, tally = _check_sample_weights(sample_weights, batch)
        if tally.mass == 0 or self._plain is not None:
            _check_rows(batch)
            if tally.mass and self._plain is not None:
                self._plain.update(batch, weights)
            return
        state, space = self._inner, space_for(self._shape, batch.is_complex())
        continues = state is not None and state.pivot.is_complex() == space.is_complex
        if state is not None and continues:
            pivot = send(state.pivot, batch.device)
        elif weights is None:
            pivot = space.pivot(batch)
        else:
            pivot = (widen(batch.mean(-1)).movedim(0, -1) * weights).sum(-1) / tally.mass
        if isinstance(space, ChannelSpace):
            coefficients = space.analyse(widen(batch) - pivot[:, None])
            sums = sum_coefficients(space.table, coefficients, self._backend, weights)
        else:
            sums = sum_signals(space, batch, pivot, weights, self._backend)
        # NaN and infinity reach the sums, so testing those spares a pass over the batch.
        if is_readable(sums) and not cmath.isfinite(sums.sum().item()):
            _check_rows(batch)
            raise ValueError("The observations are so large that their cubes overflow; rescale.")
        part = Sums(space, in_double(sums) / tally.mass, in_double(pivot), tally)
        if state is None or not continues:
            self._add(part)
            return
        assert state.tally is not None
        total, previous = state.tally + tally, state.packed.to(part.packed.device)
        packed = previous.lerp(part.packed, tally.mass / total.mass)
        self._inner = replace(part, packed=packed, tally=total)

    @torch.no_grad()
    def merge(self, other: "MixedMoments | Moments | PlainMoments") -> None:
        """Add the observations of another stream to the running moments.

        Parameters
        ----------
        other : MixedMoments or Moments
            Of the same length and channels.
        """
        theirs = other._plain if isinstance(other, MixedMoments) else other  # noqa: SLF001
        if self._plain is not None:
            self._plain.merge(theirs)
            return
        if isinstance(other, PlainMoments) or isinstance(theirs, PlainStream):
            raise ValueError("Plain moments merge only into a layer that has an action.")
        if other.L != self.L:
            raise ValueError(f"Cannot merge moments of length {other.L} into length {self.L}.")
        if other.channels != self.channels:
            raise ValueError(
                f"Cannot merge moments of channels={other.channels} into {self.channels}."
            )
        part = inner(other)
        if part is not None:
            part.check_single()
            self._add(replace(part, pivot=part.pivot.detach(), bands={}))

    def reset(self) -> None:
        """Forget every observation."""
        self._inner = None
        if self._plain is not None:
            self._plain.total = None

    def compute(self) -> Moments | PlainMoments:
        """Read the running moments.

        Returns
        -------
        Moments
            Of all the observations so far, in double precision.
        """
        if self._plain is not None and self._plain.total is not None:
            return PlainMoments(self._plain.total)
        if self._inner is None:
            raise ValueError("There are no observations yet; call update(batch) first.")
        return Moments(self._inner)

    @whatever_the_default
    def all_reduce(self, group: "dist.ProcessGroup | None" = None) -> Moments | PlainMoments:
        """Combine the running moments of a ``torch.distributed`` job. All ranks must call it.

        Each rank's own state stays as it is, so a second call counts nothing twice.

        Parameters
        ----------
        group : ProcessGroup, optional
            The ranks to combine; all by default.

        Returns
        -------
        Moments
            The same on every rank.
        """
        if self._plain is not None:
            return self._plain.all_reduce(group)
        state = self._inner
        headers: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(
            headers, (self._shape, bool(state and state.pivot.is_complex())), group
        )
        if len(shapes := {shape for shape, _ in headers}) > 1:
            raise ValueError(f"The ranks have shapes {sorted(shapes)}; L and channels must agree.")
        space = space_for(self._shape, any(is_complex for _, is_complex in headers))
        return Moments(reduce_sums(state, space, group))

    def _add(self, part: Sums) -> None:
        self._inner = merge([part] if self._inner is None else [self._inner, part])

    def _check_shape(self, batch: TensorLike, *, leading: bool) -> Tensor:
        batch = as_tensor(batch, "batch")
        shape, extra = self._shape, batch.ndim - len(self._shape)
        if extra < 1 or batch.shape[extra:] != shape or (extra > 1 and not leading):
            raise ValueError(
                f"The batch must have shape (N, {', '.join(map(str, shape))}), one observation of "
                f"length {self.L} a row, not {tuple(batch.shape)}."
            )
        return batch

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._plain is not None and (total := self._plain.total) is not None:
            self._plain.total = total.to(home_of(fn(total.mean[:0].float()).device))
        if self._inner is not None:
            device = fn(self._inner.packed.real[:0].float()).device
            self._inner = self._inner.to(home_of(device))
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        if self._plain is not None:
            destination.update({prefix + name: own for name, own in self._plain.state().items()})
            return
        state = self._inner
        tally = Tally() if state is None or state.tally is None else state.tally
        nothing = torch.zeros(0, dtype=torch.float64, device="cpu")
        values = (
            torch.tensor([FORMAT_VERSIONS["state"], self.L, tally.count], device="cpu"),
            nothing.new_tensor([tally.mass, tally.squares]),
            nothing if state is None else state.pivot.clone(),
            nothing if state is None else state.packed.clone(),
        )
        destination.update(zip((prefix + key for key in _STATE_KEYS), values, strict=True))

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        if self._plain is not None:
            if f"{prefix}plain_version" not in state_dict:
                missing_keys.append(f"{prefix}plain_version")
                return
            own = (key for key in state_dict if key.startswith(prefix))
            self._plain.load({key.removeprefix(prefix): state_dict[key] for key in own})
            return
        keys = [prefix + key for key in _STATE_KEYS]
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        header, masses, pivot, packed = (state_dict[key].clone() for key in keys)
        version, L, count = header.tolist()
        if version > FORMAT_VERSIONS["state"]:
            error_msgs.append(f"The moments have the newer format {version}; upgrade torchmra.")
        elif L != self.L:
            error_msgs.append(f"The saved moments have length {L}, but this module has {self.L}.")
        elif count and pivot.shape != self._shape[:-1]:
            error_msgs.append(
                f"The saved moments are not of this module's channels={self.channels}."
            )
        else:
            space = space_for(self._shape, pivot.is_complex())
            tally = Tally(count, *masses.tolist())
            self._inner = Sums(space, packed, pivot, tally) if count else None


def _check_rows(batch: Tensor) -> None:
    if is_readable(batch) and len(bad := (~batch.isfinite().flatten(1).all(1)).nonzero()):
        raise ValueError(f"Row {int(bad[0])} of the batch has NaN or infinity; drop or repair it.")


def _check_sample_weights(weights: TensorLike | None, batch: Tensor) -> tuple[Tensor | None, Tally]:
    count = len(batch)
    if weights is None:
        return None, Tally.of(count)
    weights = as_tensor(weights, "sample_weights")
    if weights.shape != (count,) or weights.is_complex():
        raise ValueError(
            f"sample_weights must be {count} real numbers, one for each row, "
            f"not {weights.dtype} of shape {tuple(weights.shape)}."
        )
    weights = widen(weights)
    fetched = widen(weights.cpu())
    if not ((fetched >= 0) & fetched.isfinite()).all():
        raise ValueError("sample_weights must be finite and not negative.")
    tally = Tally(count, float(fetched.sum()), float(fetched.square().sum()))
    return send(weights, batch.device), tally
