"""How far to trust a fit, by a bootstrap that never reads the observations again.

Sampling errors are added to the fitted moments, and each such replicate is fitted in turn. The
spread of the refits is the expected error, and their costs are what a correct fit's looks like.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.native import LANES
from ...loss import Mixture, Problem, sampling_errors, squared, weighted_squares
from ...optim import Effort, Objective, Run, lbfgs
from .. import _thresholds as thresholds
from .._checks import NO_SIGNAL, Check

_REPLICATES = 3 * LANES
_LEAST_SPREAD = 1e-3
_REFIT = Effort(iterations=600, tolerance=2e-3)
# Entries of all the replicates that are refitted together.
_ENTRY_BUDGET = 1 << 23


@dataclass(frozen=True)
class Trust:
    checks: tuple[Check, ...] = ()
    """None if time ran out."""
    expected_error: float | None = None
    misfit: float | None = None
    """The cost over that of a typical correct fit."""
    symptoms: frozenset[str] = frozenset()
    """The suspected nuisances that the residual points to, even if its size is ordinary."""
    is_loose: bool = False
    """Whether the cost is low only because a nuisance was put to a use that makes no sense."""

    @property
    def fits_data(self) -> bool | None:
        """Whether the moments are matched, even if noise alone would match them too."""
        matched = (own for own in self.checks if own.code != NO_SIGNAL)
        return not any(own.failed for own in matched) if self.checks else None


class _Refits(NamedTuple):
    """A row for each replicate."""

    before: Tensor
    """The cost of its sampling error alone."""
    costs: Tensor
    errors: Tensor
    scores: Tensor


def judge(run: Run, mixture: Mixture, cost: float) -> Trust:
    """Judge ``mixture``, a minimum of this ``cost``; there is no verdict if time runs out."""
    problem = run.problem
    residual = problem.settle(mixture).residual
    expected = problem.target.values + residual
    symptoms = {own.name: own.symptoms(problem.allowance, expected) for own in run.suspects}
    together = _REPLICATES if problem.table.entries * _REPLICATES < _ENTRY_BUDGET else LANES
    parts = []
    for _ in range(_REPLICATES // together):
        errors = sampling_errors(problem, mixture, run.resampler, together, run.generator)
        if (part := _refit(run, mixture, expected, errors, list(symptoms.values()))) is None:
            return Trust()
        parts.append(part)
    refits = _Refits(*map(torch.cat, zip(*parts, strict=True)))
    misfit, limit = _compare(cost, refits.costs, problem.allowance.space.tolerance)
    sizes = problem.read(mixture).sizes.values()
    is_loose = misfit <= limit and any(size.isnan() for size in sizes)
    checks = [Check("moments", misfit, limit), Check("implausible_nuisance", is_loose, 0)]
    fits = not any(own.failed for own in checks)
    # What the model fails to explain acts as more noise, so the error is scaled up to match.
    error = float(refits.errors.median()) * (1.0 if fits else math.sqrt(max(misfit, 1.0)))
    scores = _scores(problem, residual, list(symptoms.values()))
    # Where the fit takes up nearly all of a direction, what is left is the optimiser's error.
    unfitted = [squared(own) @ problem.entry_weights[: own.shape[1]] for own in symptoms.values()]
    floors = _LEAST_SPREAD * torch.cat([scores[:0], *unfitted]) / (problem.count or 1)
    chance = refits.scores.square().mean(0).maximum(floors)
    strong = scores.square() > thresholds.SYMPTOM_DEVIATIONS**2 * chance
    names = [name for name, directions in symptoms.items() for _ in directions]
    if fits and _is_vague(problem, mixture, error):
        checks.append(_beats_noise(problem, mixture, refits.before))
    found = frozenset(name for name, own in zip(names, strong.tolist(), strict=True) if own)
    return Trust(tuple(checks), error, misfit, found, is_loose)


def _refit(
    run: Run, mixture: Mixture, expected: Tensor, errors: Tensor, symptoms: list[Tensor]
) -> _Refits | None:
    problem, watch, values = run.problem, run.watcher(None, grace=True), expected + errors
    objective = Objective(problem, mixture.K, mixture, values)
    start = objective.encode(mixture[None]).repeat(len(values), 1)
    ends = lbfgs(objective, start, run.allowing(_REFIT), floor=0.0, watch=watch)
    if watch(ends.points[:0], ends.costs[:0], ends.points[:0]):
        return None
    refits = objective.decode(ends.points)
    before, scores = weighted_squares(errors, problem.entry_weights), errors.real[:, :0]
    found, fitted = refits.coefficients, mixture.coefficients
    if symptoms or problem.nuisances:
        settled = problem.settle(refits, values)
        scores = _scores(problem, settled.residual, symptoms)
        found = problem.read(refits, settled).coefficients
        fitted = problem.read(mixture).coefficients
    return _Refits(before, ends.costs, _relative_errors(problem, fitted, found), scores)


def _is_vague(problem: Problem, mixture: Mixture, error: float) -> bool:
    """Whether the error is large beside what varies in the signals."""
    target, allowance = problem.target, problem.allowance
    counts = allowance.space.counts(target.noise) * ~allowance.unknown
    whole, varying = target.colour(mixture.coefficients), mixture.coefficients * target.amplitude
    least = thresholds.VAGUE_ERROR**2 * (counts * squared(varying)).sum()
    return bool(error**2 * (counts * squared(whole)).sum() >= least)


def _beats_noise(problem: Problem, mixture: Mixture, chance: Tensor) -> Check:
    """It fails if no signal at all costs no more than ``chance``."""
    silence = Mixture(torch.zeros_like(mixture.coefficients), mixture.weights)
    misfit, limit = _compare(float(problem.terms(silence).sum()), chance)
    return Check(NO_SIGNAL, limit, misfit)


def _compare(cost: float, typical: Tensor, tolerance: float = 0.0) -> tuple[float, float]:
    """``cost`` over the ``typical`` ones, and the most that one of them would reach."""
    logs = typical.clamp_min(1e-300).log()
    excess = math.log(max(cost, 1e-300)) - float(logs.mean())
    limit = thresholds.COST_DEVIATIONS * float(logs.std()) + tolerance
    return math.exp(min(excess, 700)), math.exp(min(limit, 700))


def _scores(problem: Problem, residual: Tensor, symptoms: list[Tensor]) -> Tensor:
    """How far ``residual`` ``(..., T)`` leans along each of the symptoms' directions."""
    weighted = residual * problem.entry_weights
    scores = [(weighted[..., : own.shape[1]] @ own.conj().T).real for own in symptoms]
    return torch.cat([residual.real[..., :0], *scores], -1)


def _relative_errors(problem: Problem, fitted: Tensor, refits: Tensor) -> Tensor:
    target, allowance = problem.target, problem.allowance
    counts = allowance.space.counts(fitted) * ~allowance.unknown
    signals = target.colour(fitted)
    errors = (counts * squared(target.colour(refits) - signals)).sum((-2, -1))
    return (errors / (counts * squared(signals)).sum().clamp_min(1e-300)).sqrt()
