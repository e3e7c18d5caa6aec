"""The M-step under any :class:`Likelihood`. The nuisances keep their sizes, in units of sigma."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from ...loss import squared
from ...mixture import EMUpdate, Parameters, Step
from .._metrics import relative_distances
from ._likelihood import Expectations, Hypotheses, Likelihood, blocks

# Below this share of the signals' variance, sigma^2 is lost in the rounding of its sums.
LEAST_VARIANCE = 1e-12


def maximise(
    start: Parameters, hypotheses: Hypotheses, sums: Expectations, count: int, prior_variance: float
) -> Step:
    """The signals, weights and sigma that suit the expectations of ``count`` rows best."""
    likelihood, fourier = hypotheses.likelihood, hypotheses.likelihood.fourier
    prior = fourier.counts / (prior_variance * hypotheses.whitening.square())
    penalty = float((prior * squared(hypotheses.signals)).sum()) / 2
    objective = (float(sums.log_likelihood) - penalty) / count
    if not math.isfinite(objective):
        raise ValueError("EM's objective is not finite; check the scale of sigma and of init.")

    curvature, masses = sums.squares[:, None, None] + prior, sums.masses.sum(1)
    whitened = sums.aligned / curvature
    length = _length(hypotheses, whitened - hypotheses.signals, curvature)
    signals = (whitened / hypotheses.whitening).flatten(1) * _mean_gains(likelihood, sums)[:, None]
    residual, rows = float(sums.residual), float(masses.sum())
    if likelihood.outlier_margin is None:
        residual, rows = residual + max(count - rows, 0) * hypotheses.cap, count
    variance = start.variance * residual / (rows * fourier.reals)
    end = Parameters(signals, masses / masses.sum(), max(variance, LEAST_VARIANCE * prior_variance))
    return Step(start, objective, end, masses, round(float(sums.outliers)), length)


@dataclass(eq=False)
class SignalUpdate(EMUpdate):
    """Its parameters' signals are flattened coefficients, less the likelihood's level."""

    likelihood: Likelihood
    prior_variance: float
    """Of each sample of a signal."""
    empty_share: float = 0.0
    shift_prior: Callable[[Tensor], Tensor] | None = None
    """If given, the shifts' distribution is learned too: from the ``(L,)`` expected counts."""
    _objective: float = -math.inf

    def __call__(self, start: Parameters) -> Step:
        hypotheses = Hypotheses.of(start, self.likelihood)
        sums = _nothing(hypotheses)
        for batch in self.passes:
            of_batch = reduce(
                Expectations.plus, (b.expectations() for b in blocks(hypotheses, batch))
            )
            sums = sums.plus(Expectations(*(part.cpu() for part in of_batch)))
        sums = Expectations(*map(self.passes.source.reduce, sums))
        step = maximise(start, hypotheses, sums, self.passes.count, self.prior_variance)
        # An extrapolation that fails must leave no trace.
        if self.shift_prior is not None and step.objective >= self._objective:
            counts = self.likelihood.grid.by_whole_shift(sums.masses.sum(0))
            self.likelihood = replace(self.likelihood, shift_distribution=self.shift_prior(counts))
            self._objective = step.objective
        if self.free_sigma:
            step = step.without_empty(self.empty_share, self.likelihood.fourier.reals)
        return step.holding(weights=not self.free_weights, variance=not self.free_sigma)

    def distances(self, signals: Tensor) -> Tensor:
        return relative_distances(self.likelihood.fourier.synthesise(self._unflattened(signals)))

    def render(self, signals: Tensor) -> Tensor:
        fourier = self.likelihood.fourier
        level = self.likelihood.level.view(*fourier.shape[:-1], 1)
        return fourier.render(self._unflattened(signals)) + level

    def _unflattened(self, signals: Tensor) -> Tensor:
        return signals.view(len(signals), self.likelihood.fourier.channels, -1)


def _length(hypotheses: Hypotheses, moves: Tensor, curvature: Tensor) -> float:
    """The largest of the signals' moves, in units of its sampling error."""
    likelihood = hypotheses.likelihood
    if likelihood.steps > 1:
        # A signal may creep along the grid of shifts for ever, to no effect.
        slopes = 1j * likelihood.fourier.angles * hypotheses.signals
        along = (moves * slopes.conj()).real.sum((1, 2), keepdim=True)
        moves = moves - slopes * along / squared(slopes).sum((1, 2), True).clamp_min(1e-300)
    return float((curvature * squared(moves)).mean((1, 2)).max().sqrt())


def _mean_gains(likelihood: Likelihood, sums: Expectations) -> Tensor:
    """Each class's best mean gain. Moving it into the signal spares EM very many steps."""
    masses = sums.masses.sum(1)
    root = (sums.gains.square() + 4 * likelihood.gain_variance * masses * sums.squares).sqrt()
    return torch.where(masses > 1, 2 * sums.squares / (sums.gains + root), 1.0)


def _nothing(hypotheses: Hypotheses) -> Expectations:
    """The sums of a rank without rows."""
    masses = torch.zeros_like(hypotheses.log_prior)
    by_class, zero = masses.sum(1), masses.sum()
    aligned = torch.zeros_like(hypotheses.signals)
    return Expectations(aligned, by_class, by_class, masses, zero, zero, zero)
