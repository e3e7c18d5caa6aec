"""The paper's EM update, Eq. (4.6): whole shifts and white noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._util.checks import Backend, in_double
from ...loss import squared
from ...mixture import EMUpdate, Parameters, Step
from .._metrics import relative_distances
from ._paper import PaperPosterior, log_normaliser
from ._statistics import DataStatistics


@dataclass(eq=False)
class PaperUpdate(EMUpdate):
    statistics: DataStatistics
    prior_mean: float | complex
    """Of each sample, less the data's mean."""
    prior_variance: float
    backend: Backend
    _epsilon: float = torch.finfo(torch.float64).eps

    @property
    def least_variance(self) -> float:
        """Below this, sigma^2 is lost in the rounding of the sums that it is found from."""
        return max(self._epsilon * 16 * self.statistics.variance, 1e-30 * self.prior_variance)

    def __call__(self, start: Parameters) -> Step:
        count, L = self.statistics.count, self.statistics.fourier.L
        sums, masses = torch.zeros_like(start.signals), torch.zeros_like(start.weights)
        evidence, used = masses.new_zeros(()), {}
        for posterior, values in self._batches(start):
            posterior.accumulate(values)
            used[id(posterior)] = posterior
        for posterior in used.values():
            part_sums, part_masses, part_evidence = posterior.totals()
            sums, masses, evidence = (
                sums + part_sums,
                masses + part_masses,
                evidence + part_evidence,
            )
        sums, masses, evidence = map(self.passes.source.reduce, (sums, masses, evidence))

        prior_rows = start.variance / self.prior_variance
        signals = (sums + prior_rows * self.prior_mean) / (masses[:, None] + prior_rows)
        weights = masses / masses.sum() if self.free_weights else start.weights
        variance = start.variance
        if self.free_sigma:
            explained = 2 * (signals.conj() * sums).real.sum() - masses @ squared(signals).sum(1)
            variance = max(
                self.statistics.variance - float(explained) / (count * L), self.least_variance
            )
        penalty = (
            float(squared(start.signals - self.prior_mean).sum()) * prior_rows * start.precision / 2
        )
        objective = (float(evidence) - penalty) / count + log_normaliser(
            start, self.statistics.variance * L
        )
        if not math.isfinite(objective):
            raise ValueError("EM's objective is not finite; check the scale of sigma and of init.")
        moves = squared(signals - start.signals).mean(1) * (masses + prior_rows) / start.variance
        end = Parameters(signals, weights, variance)
        return Step(start, objective, end, masses, length=float(moves.max().sqrt()))

    def new_class(self, parameters: Parameters, generator: torch.Generator) -> Tensor:
        """A random observation, drawn in proportion to the fourth power of its residual."""
        local = torch.Generator().manual_seed(int(torch.randint(1 << 62, (), generator=generator)))
        best, row = -math.inf, parameters.signals[0]
        for posterior, values in self._batches(parameters):
            for block in posterior.blocks(values):
                energies = in_double(squared(block.rows).sum(1)) * parameters.precision / 2
                residuals = (energies - block.evidence).cpu().clamp_min(1e-30)
                scores = residuals.square() / torch.empty_like(residuals).exponential_(
                    generator=local
                )
                if (score := float(scores.max())) > best:
                    best, row = score, in_double(block.rows[int(scores.argmax())]).cpu()
        _, row = max(self.passes.source.gather((best, row)), key=lambda pair: pair[0])
        return row * self.prior_variance / (self.prior_variance + parameters.variance)

    def distances(self, signals: Tensor) -> Tensor:
        return relative_distances(signals)

    def render(self, signals: Tensor) -> Tensor:
        return signals + self.statistics.level

    def _batches(self, parameters: Parameters) -> Iterator[tuple[PaperPosterior, Tensor]]:
        level = self.statistics.level.to(parameters.signals.dtype)
        posteriors: dict[object, PaperPosterior] = {}
        for values in self.passes:
            if (kind := (values.dtype, values.device)) not in posteriors:
                posteriors[kind] = PaperPosterior(parameters, level, values, self.backend)
                self._epsilon = max(self._epsilon, torch.finfo(posteriors[kind].dtype).eps)
            yield posteriors[kind], values
