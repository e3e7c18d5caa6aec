"""Rows of one or more channels as Fourier coefficients, on which a shift is a phase."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import as_reals
from .._metrics import real_nyquist
from .._space import SignalPictures

# Up to this many real numbers in a row, a product with all shifted signals beats the FFT.
_MATRIX_WIDTH = 160


@dataclass(frozen=True, eq=False)
class Fourier(SignalPictures):
    """The orthonormal DFT of rows of shape ``(L,)`` or ``(C, L)``, as coefficients ``(C, H)``."""

    is_complex: bool

    @classmethod
    def of(cls, rows: Tensor) -> "Fourier":
        return fourier_for(tuple(rows.shape[1:]), rows.is_complex())

    @property
    def L(self) -> int:
        return self.shape[-1]

    @property
    def channels(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def reals(self) -> int:
        """How many real numbers a row holds."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def has_nyquist(self) -> bool:
        """Whether the last coefficient is the real one of frequency ``L / 2``."""
        return not self.is_complex and self.L % 2 == 0

    @cached_property
    def angles(self) -> Tensor:
        """``(H,)``: each frequency, in radians a sample."""
        frequencies = torch.fft.fftfreq if self.is_complex else torch.fft.rfftfreq
        angles: Tensor = 2 * math.pi * frequencies(self.L, dtype=torch.float64)
        return angles

    @cached_property
    def counts(self) -> Tensor:
        """``(H,)``: how many real numbers each coefficient holds."""
        k = torch.arange(len(self.angles))
        return 2 - ((2 * k % self.L == 0) & (not self.is_complex)).double()

    @cached_property
    def ramps(self) -> Tensor:
        """``(m, C, H)``: a straight line of unit norm in each channel; if complex, in each part."""
        ramp = torch.arange(self.L, dtype=torch.float64) - (self.L - 1) / 2
        ramps = torch.eye(self.channels, dtype=torch.float64)[:, :, None] * ramp / ramp.norm()
        ramps = torch.cat([ramps, 1j * ramps]) if self.is_complex else ramps
        return self.analyse(ramps.view(-1, *self.shape))

    def analyse(self, rows: Tensor) -> Tensor:
        transform = torch.fft.fft if self.is_complex else torch.fft.rfft
        coefficients: Tensor = transform(rows.reshape(-1, self.channels, self.L), norm="ortho")
        return coefficients

    def synthesise(self, coefficients: Tensor) -> Tensor:
        transform = torch.fft.ifft if self.is_complex else torch.fft.irfft
        rows: Tensor = transform(coefficients, self.L, norm="ortho")
        return rows.reshape(-1, *self.shape)

    def render(self, coefficients: Tensor) -> Tensor:
        """Each signal at the nearest shift that makes its Nyquist coefficients real."""
        return self.synthesise(real_nyquist(coefficients) if self.has_nyquist else coefficients)

    def shift(self, coefficients: Tensor, shifts: Tensor) -> Tensor:
        """``(n, C, H)`` coefficients, each rolled by its one of the ``(n,)`` real ``shifts``."""
        distinct, repeats = shifts.unique(return_inverse=True)
        return coefficients * torch.exp(-1j * distinct[:, None, None] * self.angles)[repeats]

    def energies(self, coefficients: Tensor) -> Tensor:
        """``(...)``: the squared norms of the rows with these coefficients ``(..., C, H)``."""
        powers = torch.view_as_real(coefficients).square().sum((-3, -1))
        return powers @ self.counts / (1 + self.is_complex)

    def without_ramps(self, coefficients: Tensor) -> Tensor:
        """``(n, C, H)`` coefficients, less the straight line that fits each channel best."""
        ramp = self.ramps[0, 0]
        along = (coefficients @ (ramp.conj() * self.counts))[..., None]
        return coefficients - (along / 2 if self.is_complex else along.real) * ramp

    def resize(self, coefficients: Tensor) -> Tensor:
        """Coefficients of another length, with frequencies dropped or empty ones added."""
        resized = coefficients.new_zeros(*coefficients.shape[:-1], len(self.angles))
        kept = min(coefficients.shape[-1], len(self.angles))
        negative = kept // 2 if self.is_complex else 0
        resized[..., : kept - negative] = coefficients[..., : kept - negative]
        if negative:
            resized[..., -negative:] = coefficients[..., -negative:]
        return resized


@lru_cache(maxsize=8)
def fourier_for(shape: tuple[int, ...], is_complex: bool) -> Fourier:
    return Fourier(shape, is_complex)


@dataclass(frozen=True, eq=False)
class ShiftGrid:
    """The shifts that are tried: ``steps`` to a sample, and none beyond ``max_shift``."""

    fourier: Fourier
    steps: int
    max_shift: float | None

    @cached_property
    def places(self) -> Tensor:
        """``(S,)``: the shifts in order, in units of a step."""
        size = self.steps * self.fourier.L
        if self.max_shift is None or 2 * self.max_shift >= self.fourier.L:
            return torch.arange(size)
        reach = math.floor(self.max_shift * self.steps)
        return torch.arange(-reach, reach + 1)

    @cached_property
    def shifts(self) -> Tensor:
        """``(S,)``, in samples."""
        return self.places.double() / self.steps

    def by_whole_shift(self, weights: Tensor) -> Tensor:
        """``(..., L)``: the sums of ``(..., S)`` weights, each at its nearest whole shift."""
        L = self.fourier.L
        whole = (self.shifts + 0.5).floor().long() % L
        return weights.new_zeros(*weights.shape[:-1], L).index_add_(-1, whole, weights)

    def correlator(self, templates: Tensor) -> Callable[[Tensor], Tensor]:
        """From rows ``(n, C, H)`` to ``Re <row, shifted template>`` ``(n, T, S)``."""
        if not self._is_small:
            conjugates = templates.conj().resolve_conj()
            return lambda rows: self._correlate_by_fft(rows, on(conjugates, rows))
        matrix = as_reals((templates[:, None] * self._phases[:, None]).flatten(2)).flatten(0, 1)
        shape = len(templates), len(self.places)
        return lambda rows: (as_reals(rows.flatten(1)) @ on(matrix, rows).T).view(len(rows), *shape)

    def gather(self, weights: Tensor, rows: Tensor) -> Tensor:
        """``(K, C, H)``: the sum of ``rows``, moved back by shifts of ``weights`` ``(n, K, S)``."""
        if not self._is_small:
            phases = self.undo(weights).resolve_conj()
            return torch.stack(
                [(phases * channel[:, None]).sum(0) for channel in rows.unbind(1)], 1
            )
        sums = (as_reals(rows.flatten(1)).T @ weights.flatten(1)).T.contiguous()
        sums = torch.view_as_complex(sums.view(*weights.shape[1:], *rows.shape[1:], 2))
        return (sums * on(self._phases, sums).conj()[:, None]).sum(1)

    def undo(self, weights: Tensor) -> Tensor:
        """``(..., H)``: the sum of the phases that undo the shifts, in ``weights`` ``(..., S)``."""
        size = self.steps * self.fourier.L
        if len(self.places) < size:
            whole = weights.new_zeros(*weights.shape[:-1], size)
            weights = whole.index_copy_(-1, on(self.places, weights) % size, weights)
        if self.fourier.is_complex:
            spectra: Tensor = torch.fft.fft(weights)[..., on(self._frequencies, weights)]
        else:
            spectra = torch.fft.rfft(weights)[..., : len(self.fourier.angles)]
        return spectra.conj()

    def _correlate_by_fft(self, rows: Tensor, conjugates: Tensor) -> Tensor:
        cross, size = rows[:, None, 0] * conjugates[:, 0], self.steps * self.fourier.L
        for channel in range(1, rows.shape[1]):
            cross.addcmul_(rows[:, None, channel], conjugates[:, channel])
        if self.fourier.is_complex:
            padded = cross.new_zeros(*cross.shape[:-1], size)
            padded[..., on(self._frequencies, cross)] = cross
            products: Tensor = torch.fft.ifft(padded, norm="forward").real
        else:
            halves = on(self._halves, cross, cross.real.dtype)
            products = torch.fft.irfft(cross.mul_(halves), size, norm="forward")
        return products if len(self.places) == size else products[..., on(self.places, cross)]

    @property
    def _is_small(self) -> bool:
        return self.fourier.reals * len(self.places) <= _MATRIX_WIDTH * self.steps * self.fourier.L

    @cached_property
    def _phases(self) -> Tensor:
        """``(S, H)``: what each shift multiplies the coefficients by."""
        return torch.exp(-1j * self.shifts[:, None] * self.fourier.angles)

    @cached_property
    def _frequencies(self) -> Tensor:
        return (self.fourier.angles * self.fourier.L / (2 * math.pi)).round().long()

    @cached_property
    def _halves(self) -> Tensor:
        """The inverse real transform counts all but its own first and last frequency twice."""
        is_end = 2 * self._frequencies % (self.steps * self.fourier.L) == 0
        return (1 + is_end.double()) / 2


@lru_cache(maxsize=64)
def shift_grid(fourier: Fourier, steps: int, max_shift: float | None) -> ShiftGrid:
    return ShiftGrid(fourier, steps, max_shift)
