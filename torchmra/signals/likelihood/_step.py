"""An EM step under any :class:`Likelihood`. The nuisances' sizes stay as they are."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from ..._checks import Backend
from ...model import squared
from ...refine import Parameters, Step, Stepper
from .._metrics import relative_distances
from ._compiled import Expectations
from ._expect import expectations
from ._likelihood import Hypotheses, Likelihood, fractions

# Below this share of the signals' variance, sigma^2 is lost in the rounding of its sums.
LEAST_VARIANCE = 1e-12


@dataclass(eq=False)
class RecordingStepper(Stepper):
    """Real signals of even length are complex between fractional shifts; see :meth:`widen`."""

    likelihood: Likelihood
    prior_variance: float
    """Of each sample of a signal."""
    backend: Backend

    def __call__(self, start: Parameters) -> Step:
        likelihood, count = self.likelihood, self.passes.count
        hypotheses = Hypotheses.of(start, likelihood)
        parts = (expectations(hypotheses, values, self.backend) for values in self.passes)
        sums = reduce(Expectations.plus, parts, _nothing(hypotheses))
        sums = Expectations(*map(self.passes.source.reduce, sums))
        prior = (1 + likelihood.space.is_complex) / self.prior_variance
        penalty = prior * float(squared(start.signals).sum()) / 2
        objective = (float(sums.evidence) - penalty) / count + hypotheses.log_normaliser
        if not math.isfinite(objective):
            raise ValueError("EM's objective is not finite; check the scale of sigma and of init.")

        # The step is exact but for the ramp and the Nyquist coefficient, where it falls short.
        space, coefficients = likelihood.space, self._analyse(start.signals)
        slope = gradient(hypotheses, space.analyse(sums.gathered), sums.squares)
        spectrum, squares = likelihood.spectrum[: slope.shape[1]], sums.squares.sum((1, 2))
        bend = hypotheses.precision * squares[:, None] / spectrum + prior
        moves = (slope - prior * coefficients) / bend
        coefficients = coefficients + moves
        signals = space.synthesise(coefficients)
        if signals.dtype != start.signals.dtype:
            signals = signals - 1j * coefficients[:, -1:].imag * _alternating(space.L)
        weights = start.weights
        if self.free_weights and sums.masses.sum() > 0:
            weights = sums.masses / sums.masses.sum()
        variance = self._variance(start, hypotheses, sums) if self.free_sigma else start.variance
        end = Parameters(signals * self._mean_gains(sums)[:, None], weights, variance)
        return Step(
            start,
            objective,
            end,
            sums.masses,
            round(float(sums.outliers)),
            self._length(moves, coefficients, bend),
        )

    def distances(self, signals: Tensor) -> Tensor:
        return relative_distances(signals)

    def render(self, signals: Tensor) -> Tensor:
        return self.narrow(signals) + self.likelihood.level

    def widen(self, signals: Tensor) -> Tensor:
        """Give the Nyquist coefficient room for the phase that fractional shifts turn it to."""
        turns = self.likelihood.space.has_nyquist and self.likelihood.steps > 1
        return signals + 0j if turns else signals

    def narrow(self, signals: Tensor) -> Tensor:
        """The reverse of :meth:`widen`."""
        space = self.likelihood.space
        if space.is_complex or not signals.is_complex():
            return signals
        return space.render(self._analyse(signals))

    def _analyse(self, signals: Tensor) -> Tensor:
        space = self.likelihood.space
        if space.is_complex or not signals.is_complex():
            return space.analyse(signals)
        coefficients = space.analyse(signals.real)
        # The full DFT counts this frequency as negative, and the real one as positive.
        coefficients[:, -1] -= 1j * (signals.imag @ _alternating(space.L))
        return coefficients

    def _length(self, moves: Tensor, coefficients: Tensor, bend: Tensor) -> float:
        """Between fractional shifts a signal may creep along the grid for ever, to no effect."""
        space = self.likelihood.space
        if self.likelihood.steps > 1:
            slides = 1j * space.frequencies * coefficients
            along = (bend * moves * slides.conj()).real.sum(1, keepdim=True)
            moves = moves - slides * along / (bend * squared(slides)).sum(1, True).clamp_min(1e-300)
        return float((bend * squared(moves)).mean(1).max().sqrt())

    def _variance(self, start: Parameters, hypotheses: Hypotheses, sums: Expectations) -> float:
        likelihood, rows = self.likelihood, float(sums.masses.sum())
        explained = 2 * (hypotheses.templates.conj() * sums.gathered).real.sum()
        residual = float(sums.energy - explained + (sums.squares * hypotheses.energies).sum())
        if likelihood.outlier_margin is None and math.isfinite(likelihood.cap):
            residual += max(self.passes.count - rows, 0) * likelihood.cap * hypotheses.precision
            rows = self.passes.count
        ratio = residual / (max(rows, 1e-30) * likelihood.reals)
        return max(start.variance * ratio, LEAST_VARIANCE * self.prior_variance)

    def _mean_gains(self, sums: Expectations) -> Tensor:
        """Each class's best mean gain. Moving it into the signal spares EM very many steps."""
        spread = self.likelihood.gain_variance * sums.masses
        squares = sums.squares.sum((1, 2))
        best = 2 * squares / (sums.gains + (sums.gains.square() + 4 * spread * squares).sqrt())
        return torch.where(spread > self.likelihood.gain_variance, best, 1.0)


def gradient(hypotheses: Hypotheses, gathered: Tensor, squares: Tensor) -> Tensor:
    """The coefficients ``(..., K, H)`` of the log likelihood's gradient in the signals.

    ``gathered``, as coefficients too, and ``squares`` are those of :class:`Expectations`.
    """
    likelihood, space = hypotheses.likelihood, hypotheses.likelihood.space
    filtered = space.analyse(hypotheses.templates) / likelihood.spectrum[: gathered.shape[-1]]
    slope = gathered - squares.sum(-1, keepdim=True) * (hypotheses.precision * filtered)
    if likelihood.ramp_variance:
        along = hypotheses.along_ramp.conj() if space.is_complex else hypotheses.along_ramp.real
        ramp = space.analyse(likelihood.ramp) * (hypotheses.precision * math.sqrt(space.L))
        slope += space.analyse(squares * along).conj() * ramp
    if likelihood.steps == 1:
        return slope[..., 0, :]
    angles = 2 * math.pi / space.L * fractions(likelihood.steps)[:, None] * space.frequencies
    return (slope * torch.exp(1j * angles)).sum(-2)


def _alternating(L: int) -> Tensor:
    """The Nyquist frequency's wave, of unit norm."""
    return (1 - 2 * (torch.arange(L) % 2)).double() / math.sqrt(L)


def _nothing(hypotheses: Hypotheses) -> Expectations:
    """The sums of a rank without rows."""
    by_class, zero = torch.zeros_like(hypotheses.bias[:, 0, 0]), hypotheses.bias.new_zeros(())
    gathered, squares = torch.zeros_like(hypotheses.templates), torch.zeros_like(hypotheses.bias)
    return Expectations(gathered, squares, by_class, by_class, zero, zero, zero)
