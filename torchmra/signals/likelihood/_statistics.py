"""What EM must know of the data beforehand."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..._util.checks import check_length, in_double, with_precision
from ...io import Sampler, Source
from ...loss import squared
from ...moments import Sums
from .._moments import Moments, signal_space_of
from ._fourier import Fourier, fourier_for

_BLOCK_NUMBERS = 1 << 17
# A frequency is empty if so many rows have less than this share of sigma^2 there.
_SPECTRUM_ROWS, _EMPTY = 256, 1e-6


@dataclass(frozen=True)
class DataStatistics:
    count: int
    fourier: Fourier
    level: Tensor
    """``()``: the mean, rounded if it can be, so that single-precision data loses no digit."""
    variance: float
    """About ``level``, per sample."""

    @classmethod
    def of_sums(cls, sums: Sums) -> Self:
        sums, space = sums.widened().to("cpu"), signal_space_of(sums)
        assert sums.count is not None
        mean = Moments(sums).mean.mean()
        spread = float(space.full_power(sums.about(mean)).mean())
        return cls._about(sums.count, space.shape, mean.item(), spread)

    @classmethod
    def of_source(cls, source: Source, sampler: Sampler | None = None) -> Self:
        """One pass, on all ranks, which also fills the ``sampler``."""
        blocks: list[tuple[int, complex, float]] = []
        shape: tuple[int, ...] = ()
        for batch in source.joined_batches():
            if not len(batch.values):
                continue
            shape = (*batch.values.shape[1:-1], check_length(batch.values.shape[-1]))
            if sampler is not None:
                sampler.add(batch)
            numbers = batch.values.flatten()
            for block in numbers.split(_BLOCK_NUMBERS) if numbers.is_cpu else [numbers]:
                mean = (values := in_double(block)).mean()
                centred = values - mean
                blocks.append((len(block), mean.item(), float(centred.vdot(centred).real)))
            blocks = [_pooled(blocks)]
            if not math.isfinite(blocks[0][2]):
                batch.check()
                raise ValueError("The observations are so large that they overflow; rescale them.")
        blocks = [block for rank in source.gather(blocks) for block in rank]
        if not blocks:
            raise ValueError("The source has no observations; give it at least one valid row.")
        (size, level, squares), shape = _pooled(blocks), max(source.gather(shape))
        return cls._about(size // math.prod(shape), shape, level, squares / size)

    @classmethod
    def _about(cls, count: int, shape: tuple[int, ...], mean: complex, variance: float) -> Self:
        is_complex = isinstance(mean, complex)
        exact = torch.tensor(mean, dtype=torch.cdouble if is_complex else torch.double)
        level = in_double(with_precision(exact, torch.float32))
        level = level if squared(level - exact) < variance else exact
        variance = max(variance, 0.0) + float(squared(level - exact))
        return cls(count, fourier_for(shape, is_complex), level, variance)


def empty_frequencies(rows: Tensor, variance: float) -> Tensor:
    """Of a row's shape: where centring or a filter has left the rows neither signal nor noise."""
    spectra = torch.fft.fft(in_double(rows[:_SPECTRUM_ROWS]), norm="ortho").cpu()
    spectra[..., 0] -= spectra[..., 0].mean(0)
    empty = squared(spectra).mean(0) < _EMPTY * variance
    return empty & ~empty.all()


def _pooled(blocks: list[tuple[int, complex, float]]) -> tuple[int, complex, float]:
    """Of numbers in blocks: their count, their mean, and their sum of squares about it."""
    size, first = sum(count for count, _, _ in blocks), blocks[0][1]
    mean = first + sum(count * (block_mean - first) for count, block_mean, _ in blocks) / size
    apart = sum(
        count * abs(block_mean - mean) * abs(block_mean - mean) for count, block_mean, _ in blocks
    )
    return size, mean, apart + sum(squares for _, _, squares in blocks)
