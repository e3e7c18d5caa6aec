"""What EM must know of the data beforehand."""

import math
from dataclasses import dataclass
from typing import Self

import torch

from ..._checks import check_length, in_double
from ...data import Sampler, Source
from ...moments import Sums
from .._moments import Moments, signal_space_of
from .._space import SignalSpace, signal_space

_SURVEY_BLOCK = 1 << 17


@dataclass(frozen=True)
class Survey:
    count: int
    L: int
    level: float | complex
    """The mean, rounded where it can be so that single-precision data subtracts it exactly."""
    variance: float
    """About ``level``, per sample."""

    @property
    def space(self) -> SignalSpace:
        return signal_space(self.L, isinstance(self.level, complex))

    @classmethod
    def of_sums(cls, sums: Sums) -> Self:
        sums, space = sums.widened().to("cpu"), signal_space_of(sums)
        assert sums.count is not None
        mean = Moments(sums).mean
        spread = float(space.full_power(sums.about(mean)).mean())
        return cls._about(sums.count, space.L, mean.item(), spread)

    @classmethod
    def of_source(cls, source: Source, sampler: Sampler) -> Self:
        count, L, pivot = 0, 0, None
        total, squares = 0.0, 0.0
        for batch in source.batches(check=False):
            if not len(batch.values):
                continue
            count, L = count + len(batch.values), check_length(batch.values.shape[1])
            sampler.add(batch)
            for block in batch.values.flatten().split(_SURVEY_BLOCK):
                pivot = block.mean().item() if pivot is None else pivot
                centred = in_double(block) - pivot
                total += centred.sum().item()
                squares += float(centred.vdot(centred).real)
            if not math.isfinite(squares):
                batch.check()
                raise ValueError("The observations are so large that they overflow; rescale them.")
        if pivot is None:
            raise ValueError("The source has no observations; give it at least one valid row.")
        shift = total / (count * L)
        return cls._about(count, L, pivot + shift, squares / (count * L) - abs(shift) ** 2)

    @classmethod
    def _about(cls, count: int, L: int, mean: float | complex, variance: float) -> Self:
        single = torch.cfloat if isinstance(mean, complex) else torch.float
        level: complex = torch.tensor(mean, dtype=single).item()
        level = level if abs(level - mean) ** 2 < variance else mean
        return cls(count, L, level, max(variance, 0.0) + abs(level - mean) ** 2)
