"""How far to trust a fit, by a bootstrap that never reads the observations again.

Sampling errors are added to the fitted moments, and each such replicate is fitted in turn. The
spread of the refits is the expected error, and their costs are what a correct fit's looks like.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._native import LANES
from ..model import squared
from ._lbfgs import Effort, lbfgs
from ._objective import Objective
from ._problem import Mixture, Problem
from ._resample import sampling_errors
from ._run import Run

_REPLICATES = 3 * LANES
# The log cost of a correct fit is this many deviations above its mean about once in 500.
_DEVIATIONS = 3.3
# A symptom is this many deviations strong by chance about once in 5,000.
_SYMPTOM_DEVIATIONS = 4.4
_LEAST_SPREAD = 1e-3
# Signals that noise alone could replace are no signals if their own error is above this.
_VAGUE = 0.25
_REFIT = Effort(iterations=600, tolerance=2e-3)
# Entries of all the replicates that are refitted together.
_ENTRY_BUDGET = 1 << 23


@dataclass(frozen=True)
class Trust:
    fits_data: bool | None = None
    expected_error: float | None = None
    misfit: float | None = None
    """The cost over that of a typical correct fit."""
    symptoms: frozenset[str] = frozenset()
    """The suspected nuisances that the residual points to, even if its size is ordinary."""
    only_noise: bool = False
    """Whether the moments are explained as well without any signal."""
    is_loose: bool = False
    """Whether the cost is low only because a nuisance was put to a use that makes no sense."""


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
    misfit, fits = _compare(cost, refits.costs, problem.allowance.space.tolerance)
    sizes = problem.read(mixture).sizes.values()
    is_loose = fits and any(size.isnan() for size in sizes)
    fits = fits and not is_loose
    # What the model fails to explain acts as more noise, so the error is scaled up to match.
    error = float(refits.errors.median()) * (1.0 if fits else math.sqrt(max(misfit, 1.0)))
    scores = _scores(problem, residual, list(symptoms.values()))
    # Where the fit takes up nearly all of a direction, what is left is the optimiser's error.
    unfitted = [squared(own) @ problem.entry_weights[: own.shape[1]] for own in symptoms.values()]
    floors = _LEAST_SPREAD * torch.cat([scores[:0], *unfitted]) / (problem.count or 1)
    chance = refits.scores.square().mean(0).maximum(floors)
    strong = scores.square() > _SYMPTOM_DEVIATIONS**2 * chance
    names = [name for name, directions in symptoms.items() for _ in directions]
    only_noise = fits and _is_only_noise(problem, mixture, error, refits.before)
    found = frozenset(name for name, own in zip(names, strong.tolist(), strict=True) if own)
    return Trust(fits, error, misfit, found, only_noise, is_loose)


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
    before, scores = squared(errors) @ problem.entry_weights, errors.real[:, :0]
    found, fitted = refits.coefficients, mixture.coefficients
    if symptoms or problem.nuisances:
        settled = problem.settle(refits, values)
        scores = _scores(problem, settled.residual, symptoms)
        found = problem.read(refits, settled).coefficients
        fitted = problem.read(mixture).coefficients
    return _Refits(before, ends.costs, _relative_errors(problem, fitted, found), scores)


def _is_only_noise(problem: Problem, mixture: Mixture, error: float, chance: Tensor) -> bool:
    """Whether no signal at all costs no more than ``chance``, and these are vague as well."""
    target, allowance = problem.target, problem.allowance
    counts = allowance.space.counts(target.noise) * ~allowance.unknown
    whole, varying = target.colour(mixture.coefficients), mixture.coefficients * target.amplitude
    if error**2 * (counts * squared(whole)).sum() < _VAGUE**2 * (counts * squared(varying)).sum():
        return False
    silence = Mixture(torch.zeros_like(mixture.coefficients), mixture.weights)
    return _compare(float(problem.terms(silence).sum()), chance)[1]


def _compare(cost: float, typical: Tensor, tolerance: float = 0.0) -> tuple[float, bool]:
    """``cost`` over the ``typical`` ones, and whether it could be one of them."""
    logs = typical.clamp_min(1e-300).log()
    excess = math.log(max(cost, 1e-300)) - float(logs.mean())
    return math.exp(min(excess, 700)), excess <= _DEVIATIONS * float(logs.std()) + tolerance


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
