"""The moments of a set of observations, as a value."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, overload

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
from .._util.devices import check_device, home_of, send, whatever_the_default
from .._util.face import inner
from .._util.hooks import register_pytree
from .._util.monitor import Monitor
from ..io import Source, SourceLike, with_paths_listed
from ..moments import Space, StoredMoments, Sums, stored_sums, sum_source
from ..orbits import (
    Action,
    MomentPlan,
    PlainMoments,
    measure,
    orbit_shape,
    read,
    refuse_with_action,
    refuse_without_action,
)
from ._space import ChannelSpace, SignalSpace, space_for, space_of


@dataclass(frozen=True, eq=False, repr=False)
class Moments(StoredMoments):
    """Mean, power spectrum and bispectrum, averaged over observations or mixed over signals.

    These are M1, M2 and M3 of the paper's Eqs. (2.5) to (2.7): the DFT is unnormalised, and the
    noise's bias is left in. Get them from :func:`compute_moments`, :class:`MixedMoments`,
    :meth:`from_signals` or :meth:`load`, and not by calling this class.

    With ``C`` channels, the three moments have a first axis for the channel. The products across
    channels are kept too, for the loss and the fit.

    Examples
    --------
    >>> observations = torch.randn(100, 8)
    >>> halves = [mra.compute_moments(half) for half in observations.split(50)]
    >>> moments = mra.Moments.merge(halves)
    >>> moments.count, moments.bispectrum.shape
    (100, torch.Size([8, 8]))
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
        """The exact moments, as from infinitely many observations: Eqs. (3.2) to (3.4).

        Parameters
        ----------
        signals : Tensor or array
            ``(K, L)``, or ``(K, C, L)`` with channels.
        weights : Tensor or array, optional
            ``(K,)``; uniform by default.
        sigma : float or Tensor
            The noise level. Complex noise is circular, with ``E|noise|^2 = sigma^2``.

        Returns
        -------
        Moments
            Gradients reach all three arguments through them.
        """
        signals = check_signals(signals)
        return mix(signals, check_weights(weights, len(signals)), check_sigma(sigma))

    @classmethod
    def _space_from(cls, fields: Mapping[str, Array], origin: object) -> Space:
        return stored_space(fields)


@overload
def compute_moments(
    source: SourceLike,
    *,
    device: torch.device | str | None = None,
    backend: Backend = "auto",
    channel_axis: int | None = None,
) -> Moments: ...


@overload
def compute_moments(
    source: SourceLike,
    *,
    device: torch.device | str | None = None,
    action: Action,
    order: int = 3,
    components: int | TensorLike | None = None,
) -> PlainMoments: ...


@whatever_the_default
def compute_moments(
    source: SourceLike,
    *,
    device: torch.device | str | None = None,
    backend: Backend = "auto",
    channel_axis: int | None = None,
    action: Action | None = None,
    order: int = 3,
    components: int | TensorLike | None = None,
) -> Moments | PlainMoments:
    """Average the invariants of every observation, in one pass and in bounded memory.

    This computes Eqs. (2.5) to (2.7). It also keeps separate sums for rows of different energy, so
    that a later fit can leave out spikes and junk.

    Parameters
    ----------
    source : source
        A tensor or an array ``(N, L)``, a Dataset or DataLoader, an iterable of batches, a path or
        a list of paths. The paths may instead all be moments files, which are then merged.
    device : torch.device, optional
        Where to compute; by default, wherever each batch is.
    backend : {"auto", "torch"}
        With ``"auto"``, batches on the CPU go through the compiled kernel.
    channel_axis : int, optional
        1 for observations ``(N, C, L)``, and 2 or -1 for ``(N, L, C)``. The channels share a shift.
    action : Action, optional
        Gives :class:`PlainMoments` instead. They serve any action on observations of this size.
    order : {3, 2}
        With an action: how many moments to take.
    components : int or Tensor, optional
        With an action: the third moment keeps so many principal components of the first batch, 64
        by default. For moments that are to merge, give the ``basis`` of the first ones.

    Returns
    -------
    Moments or PlainMoments
        In double precision, without gradients. :class:`MixedMoments` gives differentiable ones.

    Examples
    --------
    >>> moments = mra.compute_moments([[1.0, 2.0, 3.0], [3.0, 1.0, 2.0]])
    >>> round(moments.mean.item(), 6), moments.power_spectrum.round().tolist()
    (2.0, [36.0, 3.0, 3.0])
    """
    if action is not None:
        refuse_with_action(channel_axis=channel_axis is not None)
        plan = MomentPlan.checked(order, components, shape := orbit_shape(action)[1:])
        given = read(source, action, device)
        plain = measure(given, shape, plan) if isinstance(given, Source) else given
        return PlainMoments(plain.of_order(order))
    refuse_without_action(source, order, components)
    data = rows_or_moments(source, channel_axis, device)
    return Moments(
        data if isinstance(data, Sums) else sum_source(data, space_of, Monitor(), backend)
    )


def rows_or_moments(
    source: Any, channel_axis: int | None, device: torch.device | str | None
) -> Source | Sums:
    """What a caller gave."""
    source = with_paths_listed(source)
    if (sums := stored_signal_sums(source)) is None:
        return Source(source, device=device, channel_axis=channel_axis)
    return sums if device is None else sums.to(home_of(check_device(device)))


def stored_signal_sums(source: object) -> Sums | None:
    return stored_sums(source, Moments, "moments")


def stored_space(fields: Mapping[str, Array]) -> Space:
    shape: tuple[int, ...] = (check_length(fields["L"].item()),)
    if "channels" in fields:
        shape = (check_count(fields["channels"].item(), "channels"), *shape)
    return space_for(shape, fields["pivot"].dtype.kind == "c")


def sums_of(moments: object, name: str = "moments") -> Sums:
    """Of an argument that a user gave."""
    refuse_without_action(moments)
    if not isinstance(moments, Moments):
        raise TypeError(
            f"{name} must be a Moments, not {type(moments).__name__}; see compute_moments."
        )
    return inner(moments)


def signal_space_of(sums: Sums) -> SignalSpace | ChannelSpace:
    assert isinstance(sums.space, SignalSpace | ChannelSpace)
    return sums.space


def mix(signals: Tensor, weights: Tensor, sigma: float | Tensor) -> Moments:
    """Eqs. (3.2) to (3.4): :meth:`Moments.from_signals` without the checks."""
    signals = widen(signals)
    weights = send(weights, signals.device).to(signals.real.dtype)
    space = space_of(signals)
    pivot = (signals.mean(-1).movedim(0, -1) * weights).sum(-1).detach()
    packed = space.table.contract(space.analyse(signals - pivot[..., None]), weights)
    bias = space.table.noise_bias(packed, torch.ones_like(space.table.power(packed)))
    variance = widen(send(sigma, signals.device)) ** 2 if isinstance(sigma, Tensor) else sigma**2
    is_clean = not isinstance(sigma, Tensor) and sigma == 0
    return Moments(Sums(space, packed + variance * bias, pivot, None, is_clean=is_clean))


def _flatten(moments: Moments) -> tuple[list[Tensor], tuple[object, ...]]:
    sums = inner(moments)
    return [sums.packed, sums.pivot], (sums.space, sums.tally, sums.is_clean)


def _unflatten(tensors: Any, context: Any) -> Moments:
    (packed, pivot), (space, tally, is_clean) = tensors, context
    return Moments(Sums(space, packed, pivot, tally, is_clean=is_clean))


# As a pytree, Moments can pass in and out of torch.func.vmap.
register_pytree(Moments, _flatten, _unflatten)
