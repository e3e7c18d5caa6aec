"""The moments of a set of observations, as a value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._util.checks import (
    Array,
    Backend,
    TensorLike,
    check_count,
    check_length,
    check_sigma,
    check_signals,
    check_weights,
    widen,
)
from .._util.devices import home_of, send, whatever_the_default
from .._util.face import inner
from .._util.hooks import register_pytree
from .._util.monitor import Monitor
from ..io import Source, SourceLike, with_paths_listed
from ..moments import Space, StoredMoments, Sums, stored_sums, sum_source
from ._channels import ChannelSpace, space_for, space_of
from ._space import SignalSpace


@dataclass(frozen=True, eq=False, repr=False)
class Moments(StoredMoments):
    """Mean, power spectrum and bispectrum, averaged over observations or mixed over signals.

    They follow the paper: the DFT is unnormalised and the noise bias is left in. Get them from
    :func:`compute_moments`, :class:`MixedMoments`, :meth:`from_signals` or :meth:`load`.

    With ``C`` channels, the three properties give each channel's own along a first axis. The
    products across channels are kept too, for the loss and the fit.
    """

    _KIND = "moments"

    @property
    def _space(self) -> SignalSpace | ChannelSpace:
        return signal_space_of(self._inner)

    @property
    def L(self) -> int:
        """The length of the signals."""
        return self._space.L

    @property
    def channels(self) -> int | None:
        """How many channels share each shift; ``None`` for observations ``(N, L)``."""
        return self._space.shape[0] if len(self._space.shape) == 2 else None

    @property
    def mean(self) -> Tensor:
        """``()``: the average of ``y^[0] / L``."""
        means = 0 if self.channels is None else slice(self.channels)
        mean: Tensor = self._inner.packed[..., means] * self.L**-0.5
        return self._inner.pivot + (mean if self._space.is_complex else mean.real)

    @property
    def power_spectrum(self) -> Tensor:
        """``(L,)``: the average of ``|y^[k]|^2``."""
        return self._space.full_power(self._inner.about(0.0)) * self.L

    @property
    def bispectrum(self) -> Tensor:
        """``(L, L)``: the average of ``y^[k] conj(y^[l]) y^[l - k]``, built on each request."""
        k = torch.arange(self.L, device=self._inner.packed.device).unsqueeze(1)
        return self._space.triples(self._inner.about(0.0) * self.L**1.5, k, (k.T - k) % self.L)

    def __repr__(self) -> str:
        channels = "" if self.channels is None else f"channels={self.channels}, "
        return (
            f"Moments(L={self.L}, {channels}count={self.count}, complex={self._space.is_complex})"
        )

    @classmethod
    def from_signals(
        cls, signals: TensorLike, weights: TensorLike | None = None, sigma: float | Tensor = 0.0
    ) -> "Moments":
        """The exact moments, as from infinitely many observations; differentiable.

        Parameters
        ----------
        signals, weights : Tensor or array
            ``(K, L)`` or ``(K, C, L)``, and ``(K,)``. The weights are uniform by default.
        sigma : float or Tensor
            The noise level. Complex noise is circular, with ``E|noise|^2 = sigma^2``.
        """
        signals = check_signals(signals)
        return mix(signals, check_weights(weights, len(signals)), check_sigma(sigma))

    @classmethod
    def _space_from(cls, fields: Mapping[str, Array], origin: object) -> Space:
        return stored_space(fields)


@whatever_the_default
def compute_moments(
    source: SourceLike,
    *,
    device: torch.device | str | None = None,
    backend: Backend = "auto",
    channel_axis: int | None = None,
) -> Moments:
    """The moments of every observation in ``source``, in one pass and in bounded memory.

    They are the plain average. Beside it they keep the sums by band of energy, so that a later
    fit can still set spikes and junk aside.

    Parameters
    ----------
    source
        A tensor or an array ``(N, L)``, a Dataset or DataLoader, an iterable of batches, a path or
        a list of paths. Moments files among the paths are merged, and must then be alone.
    device : torch.device, optional
        Where to compute; by default, wherever each batch is.
    backend : {"auto", "torch"}
        With ``"auto"``, batches on the CPU go through the compiled kernel.
    channel_axis : int, optional
        1 for observations ``(N, C, L)``, and 2 or -1 for ``(N, L, C)``. The channels share a shift.
    """
    source = with_paths_listed(source)
    if (sums := stored_signal_sums(source)) is None:
        data = Source(source, device=device, channel_axis=channel_axis)
        sums = sum_source(data, space_of, Monitor(), backend)
    elif device is not None:
        sums = sums.to(home_of(device))
    return Moments(sums)


def stored_signal_sums(source: object) -> Sums | None:
    return stored_sums(source, Moments, "moments")


def stored_space(fields: Mapping[str, Array]) -> Space:
    shape: tuple[int, ...] = (check_length(fields["L"].item()),)
    if "channels" in fields:
        shape = (check_count(fields["channels"].item(), "channels"), *shape)
    return space_for(shape, fields["pivot"].dtype.kind == "c")


def signal_space_of(sums: Sums) -> SignalSpace | ChannelSpace:
    assert isinstance(sums.space, SignalSpace | ChannelSpace)
    return sums.space


def mix(signals: Tensor, weights: Tensor, sigma: float | Tensor) -> Moments:
    """:meth:`Moments.from_signals` without the checks."""
    signals = widen(signals)
    weights = send(weights, signals.device).to(signals.real.dtype)
    space = space_of(signals)
    pivot = (signals.mean(-1).movedim(0, -1) * weights).sum(-1).detach()
    packed = space.table.contract(space.analyse(signals - pivot[..., None]), weights)
    bias = space.table.noise_bias(packed, torch.ones_like(space.table.power(packed)))
    variance = widen(send(sigma, signals.device)) ** 2 if isinstance(sigma, Tensor) else sigma**2
    return Moments(Sums(space, packed + variance * bias, pivot, None))


def _flatten(moments: Moments) -> tuple[list[Tensor], tuple[object, ...]]:
    sums = inner(moments)
    return [sums.packed, sums.pivot], (sums.space, sums.tally)


def _unflatten(tensors: Any, context: Any) -> Moments:
    (packed, pivot), (space, tally) = tensors, context
    return Moments(Sums(space, packed, pivot, tally))


# As a pytree, Moments can pass in and out of torch.func.vmap.
register_pytree(Moments, _flatten, _unflatten)
