"""Signals of several channels that share each shift: their transform and their table.

The coefficients are ordered by frequency and then by channel. The table holds each entry of one
channel's table for every choice of a channel for each factor, less the choices that only repeat or
conjugate another. Moments files store entries in this order, so it is part of their format.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array, Backend, widen
from .._util.devices import on
from .._util.hooks import constant_when_compiled
from ..moments import BatchSums, Space, Table, band_keys, sum_coefficients
from ._metrics import real_nyquist
from ._pictures import Pictures
from ._space import PINNED, SignalSpace, signal_space
from ._sums import row_energies

# As many as the longest signals of one channel have.
MOST_ENTRIES = 6_000_000


@dataclass(frozen=True, eq=False)
class ChannelSpace(Pictures, Space):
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
        C, frequencies = (
            self.shape[0],
            np.broadcast_arrays(a.numpy(force=True), b.numpy(force=True)),
        )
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
        space: ChannelSpace = getattr(PINNED, _pin(int(shape[0]), int(shape[1]), is_complex))
        return space
    return _channel_space(shape[0], shape[1], is_complex)


@constant_when_compiled
def _pin(C: int, L: int, is_complex: bool) -> str:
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
