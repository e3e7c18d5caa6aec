"""An EM step of the paper's model: whole shifts and white noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._util.checks import Backend, in_double
from ...loss import squared
from ...mixture import Parameters, Step, Stepper
from .._metrics import relative_distances
from ._paper import PaperPosterior, log_normaliser
from ._statistics import Survey


@dataclass(eq=False)
class PaperStepper(Stepper):
    survey: Survey
    prior_mean: float | complex
    """Of each sample, less the survey's level."""
    prior_variance: float
    backend: Backend
    _epsilon: float = torch.finfo(torch.float64).eps

    @property
    def least_variance(self) -> float:
        """Below this, sigma^2 is lost in the rounding of the sums that it is found from."""
        return max(self._epsilon * 16 * self.survey.variance, 1e-30 * self.prior_variance)

    def __call__(self, start: Parameters) -> Step:
        count, L = self.survey.count, self.survey.fourier.L
        sums, masses = torch.zeros_like(start.signals), torch.zeros_like(start.weights)
        evidence, used = masses.new_zeros(()), {}
        for posterior, values in self._batches(start):
            posterior.accumulate(values)
            used[id(posterior)] = posterior
        for posterior in used.values():
            own_sums, own_masses, own_evidence = posterior.totals()
            sums, masses, evidence = sums + own_sums, masses + own_masses, evidence + own_evidence
        sums, masses, evidence = map(self.passes.source.reduce, (sums, masses, evidence))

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
        moves = squared(signals - start.signals).mean(1) * (masses + pull) / start.variance
        end = Parameters(signals, weights, variance)
        return Step(start, objective, end, masses, length=float(moves.max().sqrt()))

    def newcomer(self, parameters: Parameters, generator: torch.Generator) -> Tensor:
        """From a random observation, with odds of its squared residual's square."""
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
        _, row = max(self.passes.source.gather((best, row)), key=lambda pair: pair[0])
        return row * self.prior_variance / (self.prior_variance + parameters.variance)

    def distances(self, signals: Tensor) -> Tensor:
        return relative_distances(signals)

    def render(self, signals: Tensor) -> Tensor:
        return signals + self.survey.level

    def _batches(self, parameters: Parameters) -> Iterator[tuple[PaperPosterior, Tensor]]:
        level = self.survey.level.to(parameters.signals.dtype)
        posteriors: dict[object, PaperPosterior] = {}
        for values in self.passes:
            if (kind := (values.dtype, values.device)) not in posteriors:
                posteriors[kind] = PaperPosterior(parameters, level, values, self.backend)
                self._epsilon = max(self._epsilon, torch.finfo(posteriors[kind].dtype).eps)
            yield posteriors[kind], values
