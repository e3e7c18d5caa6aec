"""Signals under cyclic shifts, in one channel or several: their transform and their table.

The coefficients are the orthonormal DFT: frequencies ``0 .. L // 2`` of a real signal, all ``L``
of a complex one. The table holds the mean, the powers, for complex signals the pairs
``c[a] c[-a]``, and the triples ``c[a] c[b] conj(c[a + b])`` with ``a <= b``, ordered by ``a`` and
then ``b``. For real signals also ``b <= L - a - b``; the other triples are conjugates of these.
Moments files store entries in this order, so it is part of their format.

The coefficients are ordered by frequency and then by channel. The table holds each entry of one
channel's table for every choice of a channel for each factor, less the choices that only repeat or
conjugate another. Moments files store entries in this order, so it is part of their format.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._util.checks import MAX_COMPLEX_L, MAX_L, Array, Backend, check_count, widen
from .._util.devices import on, whatever_the_default
from .._util.hooks import constant_when_compiled
from .._util.monitor import Subject
from ..moments import BatchSums, Space, Table, band_keys, sum_coefficients
from ..orbits import Action, check_last_axis, most_classes
from ._metrics import real_nyquist, relative_error
from ._sums import row_energies, sum_by_band

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The pivot only has to be near the mean, so a few rows are enough to set it.
_PIVOT_ROWS = 256

# As many as the longest signals of one channel have.
MOST_ENTRIES = 6_000_000


# How a log measures and shows signals.


@dataclass(frozen=True, eq=False)
class SignalPictures(Subject):
    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return relative_error(truth, estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_signals

        return draw_signals(estimates, weights, truth)


# Signals of one channel.


@dataclass(frozen=True, eq=False)
class SignalSpace(SignalPictures, Space):
    """Real or complex signals of length ``L``."""

    L: int
    is_complex: bool
    row_starts: Tensor
    """The entry of each triple ``(a, a)``; triple ``(a, b)`` lies ``b - a`` further on."""

    def __reduce__(self) -> tuple[Any, ...]:
        return signal_space, (self.L, self.is_complex)

    def analyse(self, observations: Tensor) -> Tensor:
        transform = torch.fft.fft if self.is_complex else torch.fft.rfft
        coefficients: Tensor = transform(observations, norm="ortho")
        return coefficients

    def synthesise(self, coefficients: Tensor) -> Tensor:
        transform = torch.fft.ifft if self.is_complex else torch.fft.irfft
        signals: Tensor = transform(coefficients, self.L, norm="ortho")
        return signals

    def render(self, coefficients: Tensor) -> Tensor:
        """Each signal at the nearest shift that makes its Nyquist coefficient real."""
        if self.has_nyquist:
            coefficients = real_nyquist(coefficients.unsqueeze(-2)).squeeze(-2)
        return self.synthesise(coefficients)

    @property
    def has_nyquist(self) -> bool:
        """Whether the last coefficient is the real one of frequency ``L / 2``."""
        return not self.is_complex and self.L % 2 == 0

    def sum_batch(self, rows: Tensor, pivot: Tensor, backend: Backend) -> BatchSums:
        if rows.is_meta:
            return super().sum_batch(rows, pivot, backend)
        return sum_by_band(self, rows, pivot, backend)

    def pivot(self, rows: Tensor) -> Tensor:
        means = widen(rows[:_PIVOT_ROWS]).mean(1)
        # A median, since a spike would carry a mean far from all the other rows.
        if self.is_complex:
            return torch.complex(means.real.median(), means.imag.median())
        return means.median()

    def centre(self, packed: Tensor, pivot: Tensor) -> tuple[Tensor, Tensor]:
        # Moving the pivot by a difference, never through the sum, keeps a large offset out of it.
        shift = packed[..., 0] * self.L**-0.5
        level = (pivot + shift).unsqueeze(-1) * self.L**0.5
        offset = torch.nn.functional.pad(level, (0, self.table.coefficients - 1))
        return self.add_offset(packed, -shift), offset

    def join(self, other: Space) -> Space:
        if not isinstance(other, SignalSpace):
            return super().join(other)
        if other.L != self.L:
            lengths = sorted([self.L, other.L])
            raise ValueError(f"Cannot merge moments of lengths {lengths}; L must agree.")
        return other if other.is_complex else self

    def embed(self, packed: Tensor, pivot: Tensor, space: Space) -> tuple[Tensor, Tensor]:
        if space.table.entries == self.table.entries:
            return packed, pivot
        table, power = space.table, self.full_power(packed)
        a, b, _ = on(table.factors[:, table.degree == 3], packed) - 1
        pieces = [packed[..., :1], power, power[..., : self.L // 2 + 1], self.triples(packed, a, b)]
        return torch.cat(pieces, -1), pivot + 0j

    def fields(self) -> dict[str, Any]:
        return {"L": self.L}

    def numbers(self) -> int:
        return _numbers(self.L, self.is_complex)

    def multiplicity(self, like: Tensor) -> Tensor:
        """How often each entry occurs in the full mean, power spectrum and bispectrum, ``(T,)``."""
        precision, degree = on(self.table.precision, like), on(self.table.degree, like)
        if not self.is_complex:
            return (precision * torch.where(degree == 3, 6, degree)).round().to(like.dtype)
        is_power = on(self.table.factors[2], like) > 0
        return torch.where(degree == 3, precision, is_power | (degree == 1)).to(like.dtype)

    def full_power(self, packed: Tensor) -> Tensor:
        """``|c[k]|^2`` for all ``L`` frequencies."""
        k = torch.arange(self.L, device=packed.device)
        return self.table.power(packed)[..., k if self.is_complex else k.minimum(self.L - k)]

    def triples(self, packed: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """``c[a] c[b] conj(c[a + b])`` for any frequencies in ``range(L)``."""
        starts = on(self.row_starts, packed)
        if self.is_complex:
            return packed[..., starts[a.minimum(b)] + (a - b).abs()]
        frequencies = torch.stack(torch.broadcast_tensors(a, b, -(a + b) % self.L))
        mirror = frequencies.sum(0) > self.L
        low, middle, _ = torch.where(mirror, self.L - frequencies, frequencies).sort(0).values
        values = packed[..., starts[low] + middle - low]
        return torch.where(mirror, values.conj(), values)

    def add_offset(self, packed: Tensor, offset: Tensor) -> Tensor:
        H = self.table.coefficients
        d = (offset * math.sqrt(self.L)).unsqueeze(-1).to(packed.dtype)
        mean, power = packed[..., :1], packed[..., 1 : 1 + H]
        # The triples of complex signals depend on the pairs c[a] c[-a], so those are kept too.
        pairs = packed[..., 1 + H : 2 + H + self.L // 2] if self.is_complex else power
        moved = mean + d
        square = d * (mean + moved)
        changes = [
            d,
            d.conj() * moved + d * mean.conj(),
            d.conj() * (pairs[..., :1] + square) + d * (2 * power[..., :1] + d * mean.conj()),
            d * power[..., 1:],
        ]
        starts, k = on(self.row_starts, packed), torch.arange(H, device=packed.device)
        places = [k[:2], starts[0] + k]
        if self.is_complex:
            a = k[1 : self.L // 2 + 1]
            changes += [square, d.conj() * pairs[..., 1:]]
            places += [k[:1] + 1 + H, starts[a] + self.L - 2 * a]
        return packed.index_add(-1, torch.cat(places), torch.cat(changes, -1))


def signal_space(L: int, is_complex: bool) -> SignalSpace:
    if torch.compiler.is_compiling():
        # Building a table cannot be traced, but reading a finished one from an attribute can.
        space: SignalSpace = getattr(PINNED, _pin(int(L), is_complex))
        return space
    return _build_space(L, is_complex)


@constant_when_compiled
def _pin(L: int, is_complex: bool) -> str:
    vars(PINNED).setdefault(name := f"space_{L}_{is_complex}", _build_space(L, is_complex))
    return name


PINNED = SimpleNamespace()


@lru_cache(maxsize=8)
def _build_space(L: int, is_complex: bool) -> SignalSpace:
    check_count(L, "L", 2, MAX_COMPLEX_L if is_complex else MAX_L)
    H = L if is_complex else L // 2 + 1
    k = np.arange(H)
    rows = k if is_complex else np.arange(L // 3 + 1)
    lengths = L - rows if is_complex else (L - rows) // 2 - rows + 1
    starts = np.cumsum(lengths) - lengths
    a = np.repeat(rows, lengths)
    b = np.arange(len(a)) - starts[a] + a
    # In these blocks of (a, b, c, precision), frequency -1 stands for the constant.
    blocks: list[tuple[Array | int, ...]]
    if is_complex:
        real, mirrored, half = np.zeros(H, bool), k[:0], k[: L // 2 + 1]
        blocks = [
            (-1, k[:1], -1, 2),
            (-1, k, k, 1),
            (half, -half % L, -1, 2 - (half == -half % L)),
            (a, b, (a + b) % L, 2 - (a == b)),
        ]
    else:
        real, mirrored = 2 * k % L == 0, L - np.arange(H, (a + b).max() + 1)
        symmetries = np.array([1, 2, 6])[(a == b).astype(int) + (b == -(a + b) % L)]
        blocks = [
            (-1, k[:1], -1, 1),
            (-1, k, k, 1 / (1 + real)),
            (a, b, a + b, (1 + (a > 0)) / symmetries),
        ]
    *columns, precision = map(
        np.concatenate, zip(*(np.broadcast_arrays(*block) for block in blocks), strict=True)
    )
    table = Table.build(real, 1, np.stack(columns) + 1, precision, mirrored)
    frequencies = np.where(is_complex & (2 * k >= L), k - L, k)
    with torch.inference_mode(False):
        row_starts = torch.from_numpy(starts + len(precision) - len(a))
        return SignalSpace((L,), torch.from_numpy(frequencies), table, L, is_complex, row_starts)


@whatever_the_default
def max_identifiable(
    L: int | Action, known_weights: bool = False, *, action: Action | None = None, order: int = 3
) -> int:
    """The paper's upper bound on how many real signals the moments can determine.

    Above the bound there are more unknowns than the moments have numbers, so the answer cannot be
    unique. At the bound, and for very short signals, it need not be unique either.

    Parameters
    ----------
    L : int or Action
        The length of the signals. An action may stand in its place.
    known_weights : bool
        Whether the weights are given, and so are not among the unknowns.
    action, order
        As for :func:`fit`. The bound is then the largest K at which the moments' Jacobian has full
        rank, but for the group's own directions, at random signals and a known sigma. It may be 0.

    Returns
    -------
    int
        The largest such K, about ``L / 6``.

    Examples
    --------
    >>> mra.max_identifiable(100, known_weights=True)
    17
    """
    if isinstance(L, Action):
        return most_classes(L, known_weights, order)
    if action is not None:
        return most_classes(check_last_axis(action, L), known_weights, order)
    if order != 3:
        raise ValueError("order needs an action; for cyclic shifts, give mra.actions.Shifts(L).")
    L, free = check_count(L, "L", 2), not known_weights
    return (_numbers(L, False) + free) // (L + free)


def _numbers(L: int, is_complex: bool) -> int:
    if is_complex:
        return 2 + L + 2 * (L // 2 + 1) + L * (L + 1)
    # Triples without frequency zero are complex, as many as the partitions of L in three.
    return 1 + 2 * (L // 2 + 1) + 2 * ((L * L + 6) // 12)


# Signals of several channels, which share each shift.


@dataclass(frozen=True, eq=False)
class ChannelSpace(SignalPictures, Space):
    """Real or complex signals of shape ``(C, L)``."""

    L: int
    is_complex: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return space_for, (self.shape, self.is_complex)

    @property
    def pivot_shape(self) -> tuple[int, ...]:
        return self.shape[:1]

    def analyse(self, observations: Tensor) -> Tensor:
        transform = torch.fft.fft if self.is_complex else torch.fft.rfft
        coefficients: Tensor = transform(observations, norm="ortho").mT.flatten(-2)
        return coefficients

    def synthesise(self, coefficients: Tensor) -> Tensor:
        transform = torch.fft.ifft if self.is_complex else torch.fft.irfft
        signals: Tensor = transform(self._by_channel(coefficients), self.L, norm="ortho")
        return signals

    def render(self, coefficients: Tensor) -> Tensor:
        if not self.is_complex and self.L % 2 == 0:
            coefficients = real_nyquist(self._by_channel(coefficients)).mT.flatten(-2)
        return self.synthesise(coefficients)

    def sum_batch(self, rows: Tensor, pivot: Tensor, backend: Backend) -> BatchSums:
        coefficients = self.analyse(widen(rows) - pivot.to(rows.device)[:, None])
        energies = row_energies(rows, backend)
        keys, counts = np.unique(bands := band_keys(self.table, energies), return_counts=True)
        groups = (torch.from_numpy(np.flatnonzero(bands == key)).to(rows.device) for key in keys)
        sums = [sum_coefficients(self.table, coefficients[group], backend) for group in groups]
        strongest = int(energies.argmax())
        return BatchSums(
            keys.tolist(), counts.tolist(), sums, (strongest, float(energies[strongest]))
        )

    def pivot(self, rows: Tensor) -> Tensor:
        single = signal_space(self.L, self.is_complex)
        return torch.stack([single.pivot(channel) for channel in rows.unbind(1)])

    def add_offset(self, packed: Tensor, offset: Tensor) -> Tensor:
        """Each factor of frequency zero becomes a sum of two terms, which are multiplied out."""
        places, lookups, factors = self.expansion
        d = (offset * math.sqrt(self.L)).to(packed.dtype)
        ones = torch.ones_like(d[..., :1])
        bank = torch.cat([packed, packed.conj(), ones.expand(*packed.shape[:-1], 1)], -1)
        offsets = torch.cat([ones, d, d.conj(), 0 * ones], -1)
        terms = bank[..., on(lookups, packed)] * offsets[..., on(factors, packed)].prod(-2)
        return packed.index_add(-1, on(places, packed), terms)

    def centre(self, packed: Tensor, pivot: Tensor) -> tuple[Tensor, Tensor]:
        C = self.shape[0]
        shift = packed[..., :C] * self.L**-0.5
        level = (pivot + shift) * self.L**0.5
        offset = torch.nn.functional.pad(level, (0, self.table.coefficients - C))
        return self.add_offset(packed, -shift), offset

    def join(self, other: Space) -> Space:
        if isinstance(other, ChannelSpace) and other.is_complex != self.is_complex:
            raise ValueError(
                "Cannot merge moments of real and of complex channels; make all complex."
            )
        return super().join(other)

    def fields(self) -> dict[str, Any]:
        return {"L": self.L, "channels": self.shape[0]}

    def full_power(self, packed: Tensor) -> Tensor:
        """``(..., C, L)``: ``|c[k]|^2`` for all frequencies."""
        k = torch.arange(self.L, device=packed.device)
        power = self._by_channel(self.table.power(packed))
        return power[..., k if self.is_complex else k.minimum(self.L - k)]

    def triples(self, packed: Tensor, a: Tensor, b: Tensor) -> Tensor:
        """``(..., C, *a.shape)``: ``c[a] c[b] conj(c[a + b])`` within each channel."""
        C = self.shape[0]
        frequencies = np.broadcast_arrays(a.numpy(force=True), b.numpy(force=True))
        channels = np.arange(C).reshape(C, *[1] * frequencies[0].ndim)
        first, second, third = (
            1 + k % self.L * C + channels for k in (*frequencies, sum(frequencies))
        )
        places = torch.from_numpy(self._places(np.stack([first, second, self._conjugates[third]])))
        return torch.cat([packed, packed.conj()], -1)[..., places.to(packed.device)]

    def _by_channel(self, coefficients: Tensor) -> Tensor:
        return torch.unflatten(coefficients, -1, (-1, self.shape[0])).mT

    @cached_property
    def _conjugates(self) -> Array:
        return _conjugates(self.shape[0], self.L, self.is_complex)

    @cached_property
    def _symbols(self) -> Array:
        """``(3, T)``; see :func:`_conjugates`."""
        a, b, c = self.table.factors.numpy()
        return np.stack([a, b, self._conjugates[c]])

    def _places(self, symbols: Array) -> Array:
        """Where these products lie in ``[packed, conj(packed), 1]``."""
        table_symbols, size = self._symbols, len(self._conjugates)
        known = np.r_[_codes(table_symbols, size), _codes(self._conjugates[table_symbols], size), 0]
        order = known.argsort(kind="stable")
        places: Array = order[np.searchsorted(known[order], _codes(symbols, size))]
        return places

    @cached_property
    def expansion(self) -> tuple[Tensor, ...]:
        """For each term: its entry, the product that is left, and its three offsets' places."""
        C, symbols = self.shape[0], self._symbols
        offsets = np.full(len(self._conjugates), -1)
        offsets[self._conjugates[1 : C + 1]] = np.arange(C + 1, 2 * C + 1)
        offsets[1 : C + 1] = np.arange(1, C + 1)
        parts = []
        for replaced in np.array(list(product([False, True], repeat=3)))[1:, :, None]:
            places = np.flatnonzero(((offsets[symbols] > 0) | ~replaced).all(0))
            chosen = symbols[:, places]
            parts.append((places, chosen * ~replaced, offsets[chosen] * replaced))
        places, left, factors = (np.concatenate(column, -1) for column in zip(*parts, strict=True))
        with torch.inference_mode(False):
            return tuple(map(torch.from_numpy, (places, self._places(left), factors)))


def space_for(shape: tuple[int, ...], is_complex: bool) -> SignalSpace | ChannelSpace:
    """Of observations of shape ``(L,)`` or ``(C, L)``."""
    if len(shape) == 1:
        return signal_space(shape[0], is_complex)
    if torch.compiler.is_compiling():
        space: ChannelSpace = getattr(
            PINNED, _pin_channels(int(shape[0]), int(shape[1]), is_complex)
        )
        return space
    return _channel_space(shape[0], shape[1], is_complex)


@constant_when_compiled
def _pin_channels(C: int, L: int, is_complex: bool) -> str:
    name, space = f"space_{C}_{L}_{is_complex}", _channel_space(C, L, is_complex)
    _ = space.expansion  # Nor can building this be traced.
    vars(PINNED).setdefault(name, space)
    return name


def space_of(rows: Tensor) -> SignalSpace | ChannelSpace:
    return space_for(tuple(rows.shape[1:]), rows.is_complex())


def count_entries(shape: tuple[int, ...], is_complex: bool) -> int:
    """Roughly, without building the table."""
    return math.prod(shape[:-1]) ** 3 * shape[-1] ** 2 // (2 if is_complex else 12)


@lru_cache(maxsize=8)
def _channel_space(C: int, L: int, is_complex: bool) -> ChannelSpace:
    if (entries := count_entries((C, L), is_complex)) > MOST_ENTRIES:
        raise ValueError(
            f"{C} channels of length {L:,} have some {entries:,} moments, over the limit of "
            f"{MOST_ENTRIES:,}. Use fewer channels or samples, or let fit work on the rows."
        )
    single, conjugates = signal_space(L, is_complex), _conjugates(C, L, is_complex)
    table, channels = single.table, np.array(list(product(range(C), repeat=3))).T
    # Channels vary slowest, so that entries which differ in a frequency alone stay together.
    factors = table.factors.numpy()[:, None]
    factors = np.where(factors > 0, 1 + (factors - 1) * C + channels[:, :, None], 0).reshape(3, -1)
    symbols = np.stack([*factors[:2], conjugates[factors[2]]])
    codes = np.minimum(
        *(_codes(spelling, len(conjugates)) for spelling in (symbols, conjugates[symbols]))
    )
    _, firsts, repeats = np.unique(codes, return_index=True, return_counts=True)
    factors, origins = factors[:, firsts], firsts % table.entries
    degree = (factors > 0).sum(0)
    # A constant factor has no channel, so choosing one for it made no new entry.
    precision = table.precision.numpy()[origins] * repeats / C ** (3.0 - degree)
    is_power = (factors[0] == 0) & (factors[1] == factors[2])
    a, b, c = factors
    order = np.lexsort((b, (c - b) * (c > 0), a, ~is_power, degree))
    frequencies = single.frequencies.repeat_interleave(C)
    mirrored = (table.source[table.coefficients + 1 :].numpy() - table.coefficients - 1) * C
    mirrored = (mirrored[:, None] + np.arange(C)).ravel()
    real = table.real.numpy().repeat(C)
    with torch.inference_mode(False):
        table = Table.build(real, C, factors[:, order], precision[order], mirrored)
        return ChannelSpace((C, L), frequencies.clone(), table, L, is_complex)


def _conjugates(C: int, L: int, is_complex: bool) -> Array:
    """The symbol of each symbol's conjugate.

    Symbol 0 is the constant, and ``1 + k C + c`` is frequency ``k`` of channel ``c``. For real
    signals its conjugate is that of frequency ``L - k``. Complex ones have as many symbols again.
    """
    numbers = np.arange(C * L)
    if is_complex:
        return np.concatenate([[0], 1 + C * L + numbers, 1 + numbers])
    return np.concatenate([[0], 1 + -(numbers // C) % L * C + numbers % C])


def _codes(symbols: Array, size: int) -> Array:
    """One number for each product of three symbols, in whatever order."""
    a, b, c = np.sort(symbols, 0)
    codes: Array = (a * size + b) * size + c
    return codes
