"""Signals under cyclic shifts: their transform, their table, and where its entries lie.

The coefficients are the orthonormal DFT: frequencies ``0 .. L // 2`` of a real signal, all ``L``
of a complex one. The table holds the mean, the powers, for complex signals the pairs
``c[a] c[-a]``, and the triples ``c[a] c[b] conj(c[a + b])`` with ``a <= b``, ordered by ``a`` and
then ``b``. For real signals also ``b <= L - a - b``; the other triples are conjugates of these.
Moments files store entries in this order, so it is part of their format.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._util.checks import MAX_COMPLEX_L, MAX_L, Array, Backend, check_count, widen
from .._util.devices import on
from .._util.hooks import constant_when_compiled
from ..moments import BatchSums, Space, Table
from ._metrics import real_nyquist
from ._pictures import Pictures
from ._sums import sum_by_band

# The pivot only has to be near the mean, so a few rows are enough to set it.
_PIVOT_ROWS = 256


@dataclass(frozen=True, eq=False)
class SignalSpace(Pictures, Space):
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
        # The triples of complex signals lean on the pairs c[a] c[-a]: that is why they are kept.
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


def max_identifiable(L: int, known_weights: bool = False) -> int:
    """The paper's upper bound on how many real signals the moments can determine.

    Above the bound there are more unknowns than the moments have numbers, so the answer cannot be
    unique. At the bound, and for very short signals, it need not be unique either.

    Parameters
    ----------
    L : int
        The length of the signals.
    known_weights : bool
        Whether the weights are given, and so are not among the unknowns.

    Returns
    -------
    int
        The largest such K, about ``L / 6``.

    Examples
    --------
    >>> mra.max_identifiable(100, known_weights=True)
    17
    """
    L, free = check_count(L, "L", 2), not known_weights
    return (_numbers(L, False) + free) // (L + free)


def _numbers(L: int, is_complex: bool) -> int:
    if is_complex:
        return 2 + L + 2 * (L // 2 + 1) + L * (L + 1)
    # Triples without frequency zero are complex, as many as the partitions of L in three.
    return 1 + 2 * (L // 2 + 1) + 2 * ((L * L + 6) // 12)
