"""One EM step, which is one pass over a source."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import torch
from torch import Tensor

from .._checks import Backend, check_length, in_double
from .._clock import Clock
from ..data import Source
from ..model import squared
from ..moments import Moments
from ..monitor import Monitor
from ._posterior import Parameters, Posterior, log_normaliser

_SURVEY_BLOCK = 1 << 17


@dataclass(frozen=True)
class Survey:
    """What EM must know of the data beforehand."""

    count: int
    L: int
    level: float | complex
    """The mean, rounded where it can be so that single-precision data subtracts it exactly."""
    variance: float
    """About ``level``, per sample."""

    @classmethod
    def of_moments(cls, moments: Moments) -> Self:
        moments = moments._double().to("cpu")
        assert moments.count is not None
        mean = moments.mean
        spread = float(moments._space.full_power(moments._about(mean)).mean())
        return cls._about(moments.count, moments.L, mean.item(), spread)

    @classmethod
    def of_source(cls, source: Source) -> Self:
        count, L, pivot = 0, 0, None
        total, squares = 0.0, 0.0
        for batch in source.batches(check=False):
            count, L = count + len(batch.values), batch.values.shape[1]
            for block in (
                batch.values.flatten().split(_SURVEY_BLOCK) if batch.values.numel() else ()
            ):
                pivot = block.mean().item() if pivot is None else pivot
                centred = in_double(block) - pivot
                total, squares = (
                    total + centred.sum().item(),
                    squares + float(centred.vdot(centred).real),
                )
            if not math.isfinite(squares):
                batch.check()
                raise ValueError("The observations are so large that they overflow; rescale them.")
        if pivot is None:
            raise ValueError("The source has no observations; give it at least one valid row.")
        shift = total / (count * L)
        return cls._about(
            count, check_length(L), pivot + shift, squares / (count * L) - abs(shift) ** 2
        )

    @classmethod
    def _about(cls, count: int, L: int, mean: float | complex, variance: float) -> Self:
        single = torch.cfloat if isinstance(mean, complex) else torch.float
        level: complex = torch.tensor(mean, dtype=single).item()
        level = level if abs(level - mean) ** 2 < variance else mean
        return cls(count, L, level, max(variance, 0.0) + abs(level - mean) ** 2)


class OutOfBudget(Exception):
    """No time or passes are left."""


@dataclass(frozen=True, eq=False)
class Step:
    start: Parameters
    objective: float
    """The log posterior per observation at ``start``."""
    end: Parameters
    masses: Tensor
    """``(K,)``: how many observations each class holds at ``start``."""


@dataclass(eq=False)
class Stepper:
    source: Source
    survey: Survey
    prior_mean: float | complex
    """Of each sample, less the survey's level."""
    prior_variance: float
    free_weights: bool
    free_sigma: bool
    most_passes: float
    clock: Clock
    monitor: Monitor
    backend: Backend
    passes: int = 0
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    """Where results belong: with the data, if that device has double precision."""
    _epsilon: float = torch.finfo(torch.float64).eps

    @property
    def least_variance(self) -> float:
        """Below this, sigma^2 is lost in the rounding of the sums that it is found from."""
        return max(self._epsilon * 16 * self.survey.variance, 1e-30 * self.prior_variance)

    def __call__(self, start: Parameters) -> Step:
        count, L = self.survey.count, self.survey.L
        sums, masses = torch.zeros_like(start.signals), torch.zeros_like(start.weights)
        evidence, used = masses.new_zeros(()), {}
        for posterior, values in self._batches(start):
            posterior.accumulate(values)
            used[id(posterior)] = posterior
        for posterior in used.values():
            own = posterior.totals()
            sums, masses, evidence = sums + own[0], masses + own[1], evidence + own[2]
        sums, masses, evidence = map(self.source.reduce, (sums, masses, evidence))

        pull = start.variance / self.prior_variance
        signals = (sums + pull * self.prior_mean) / (masses[:, None] + pull)
        weights = masses / masses.sum() if self.free_weights else start.weights
        variance = start.variance
        if self.free_sigma:
            explained = 2 * (signals.conj() * sums).real.sum() - masses @ squared(signals).sum(1)
            variance = max(
                self.survey.variance - float(explained) / (count * L), self.least_variance
            )
        penalty = float(squared(start.signals - self.prior_mean).sum()) * pull * start.precision / 2
        objective = (float(evidence) - penalty) / count + log_normaliser(
            start, self.survey.variance * L
        )
        if not math.isfinite(objective):
            raise ValueError("EM's objective is not finite; check the scale of sigma and of init.")
        return Step(start, objective, Parameters(signals, weights, variance), masses)

    def poorly_explained(self, parameters: Parameters, generator: torch.Generator) -> Tensor:
        """A random observation, less the mean, with odds of its squared residual's square."""
        own = torch.Generator().manual_seed(int(torch.randint(1 << 62, (), generator=generator)))
        best, row = -math.inf, parameters.signals[0]
        for posterior, values in self._batches(parameters):
            for block in posterior.blocks(values):
                energies = in_double(squared(block.rows).sum(1)) * parameters.precision / 2
                residuals = (energies - block.evidence).cpu().clamp_min(1e-30)
                scores = residuals.square() / torch.empty_like(residuals).exponential_(
                    generator=own
                )
                if (score := float(scores.max())) > best:
                    best, row = score, in_double(block.rows[int(scores.argmax())]).cpu()
        return max(self.source.gather((best, row)), key=lambda pair: pair[0])[1]

    def _batches(self, parameters: Parameters) -> Iterator[tuple[Posterior, Tensor]]:
        """One pass. The ranks of a sharded source stop together, and so only between passes."""
        if self.passes >= self.most_passes or any(self.source.gather(self.clock.expired())):
            raise OutOfBudget
        level = torch.tensor(self.survey.level, dtype=parameters.signals.dtype)
        posteriors: dict[object, Posterior] = {}
        seen = 0
        for batch in self.source.batches(check=False):
            if self.clock.expired() and not self.source.sharded:
                raise OutOfBudget
            values = batch.values
            if len(values):
                if (kind := (values.dtype, values.device)) not in posteriors:
                    posteriors[kind] = Posterior(parameters, level, values, self.backend)
                    self.device = in_double(values[:0]).device
                    self._epsilon = max(self._epsilon, torch.finfo(posteriors[kind].dtype).eps)
                seen += len(values)
                yield posteriors[kind], values
        if (seen := sum(self.source.gather(seen))) != self.survey.count:
            raise ValueError(
                f"The source gave {self.survey.count:,} observations and then {seen:,}. EM needs "
                "the same ones in every pass: give a tensor, a list, a Dataset or paths."
            )
        self.passes += 1
        self.monitor.advance()
