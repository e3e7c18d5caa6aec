"""The goodness of a fit, by a bootstrap that never reads the observations again.

Sampling errors are added to the fitted moments, and each such replicate is fitted in turn. The
spread of the refits is the expected error, and their costs are what a correct fit's looks like.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels.native import LANES
from ...loss import Mixture, Nuisance, Problem, squared, weighted_squares, white_noise
from ...moments import sum_blocks, sum_coefficients
from ...optim import Objective, Run
from .._checks import NO_SIGNAL, Check
from ._settings import MomentFitSettings

_LEAST_SPREAD = 1e-3
# Entries of all the replicates that are refitted together.
_ENTRY_BUDGET = 1 << 23
# Errors shrink as 1 / sqrt(N), so a few observations and a rescaling stand in for all of them.
_ROWS = 512
# Coefficients that are drawn, or entries that are corrected, at a time.
_BLOCK = 1 << 19


@dataclass(frozen=True, eq=False)
class Resampler:
    """Plain coefficients ``(n, H)`` of a sample of the observations.

    They carry whatever the data does, heavy tails included, which a simulation would have to know.
    """

    kept: Tensor
    corrected: Tensor
    """Rows that stood in for others like them, to take those out of the sums or put them back."""
    correction_error: float
    """The standard error that each of those adds, per unit of its invariants."""

    def added_variances(self, problem: Problem) -> Tensor | None:
        """``(T,)``: what the corrections add to the entries' variances."""
        if not len(self.corrected):
            return None
        target = problem.target
        powers = squared(target.whiten(self.corrected.to(target.values.device))) + 0j
        return (
            self.correction_error**2 * sum_coefficients(problem.table, powers, problem.backend).real
        )


@dataclass(frozen=True, eq=False)
class CheckedRun(Run):
    """A run of the solver, with what the bootstrap needs to test its solutions."""

    suspects: tuple[Nuisance, ...] = ()
    """Nuisances that a score test looks for in the residual."""
    resampler: Resampler | None = None
    """Gives real sampling errors; without it they are simulated."""


@dataclass(frozen=True)
class GoodnessOfFit:
    checks: tuple[Check, ...] = ()
    """Empty if time ran out."""
    expected_error: float | None = None
    misfit: float | None = None
    """The cost over that of a typical correct fit."""
    detected: frozenset[str] = frozenset()
    """The suspected nuisances that the residual points to, even if its size is ordinary."""
    is_implausible: bool = False
    """Whether the cost is low only because a nuisance was put to a use that makes no sense."""

    @property
    def matches(self) -> bool | None:
        """Whether the moments are matched, even if noise alone would match them too."""
        matched = (check for check in self.checks if check.code != NO_SIGNAL)
        return not any(check.failed for check in matched) if self.checks else None


class _Refits(NamedTuple):
    """A row for each replicate."""

    before: Tensor
    """The cost of its sampling error alone."""
    costs: Tensor
    errors: Tensor
    scores: Tensor


def bootstrap_test(
    run: CheckedRun, mixture: Mixture, cost: float, settings: MomentFitSettings
) -> GoodnessOfFit:
    """Test ``mixture``, a minimum of this ``cost``; there is no verdict if time runs out."""
    problem, thresholds = run.problem, settings.verdict
    residual = problem.project(mixture).residual
    expected = problem.target.values + residual
    score_directions = {
        nuisance.name: nuisance.score_directions(problem.moment_model, expected)
        for nuisance in run.suspects
    }
    directions = list(score_directions.values())
    parts = []
    for errors in sampling_errors(run, mixture, settings.replicates):
        part = _refit(run, mixture, expected, errors, directions, settings)
        if part is None:
            return GoodnessOfFit()
        parts.append(part)
    refits = _Refits(*map(torch.cat, zip(*parts, strict=True)))
    tolerance = problem.moment_model.space.tolerance
    misfit, limit = compare(cost, refits.costs, thresholds.cost_deviations, tolerance)
    sizes = problem.recover(mixture).sizes.values()
    is_implausible = misfit <= limit and any(size.isnan() for size in sizes)
    checks = [Check("moments", misfit, limit), Check("implausible_nuisance", is_implausible, 0)]
    fits = not any(check.failed for check in checks)
    # What the model fails to explain acts as more noise, so the error is scaled up to match.
    error = float(refits.errors.median()) * (1.0 if fits else math.sqrt(max(misfit, 1.0)))
    scores = _scores(problem, residual, directions)
    # Where the fit takes up nearly all of a direction, what is left is the optimiser's error.
    unfitted = [squared(own) @ problem.entry_weights[: own.shape[1]] for own in directions]
    floors = _LEAST_SPREAD * torch.cat([scores[:0], *unfitted]) / (problem.count or 1)
    chance = refits.scores.square().mean(0).maximum(floors)
    strong = scores.square() > thresholds.score_deviations**2 * chance
    names = [name for name, own in score_directions.items() for _ in own]
    if fits and error >= thresholds.vague_error / offset_factor(problem, mixture):
        checks.append(_beats_noise(problem, mixture, refits.before, thresholds.cost_deviations))
    found = frozenset(
        name for name, is_strong in zip(names, strong.tolist(), strict=True) if is_strong
    )
    return GoodnessOfFit(tuple(checks), error, misfit, found, is_implausible)


def sampling_errors(run: CheckedRun, mixture: Mixture, replicates: int) -> Iterator[Tensor]:
    """How the entries might be off if ``mixture`` is true, in as few parts as memory allows."""
    together = replicates if run.problem.table.entries * replicates < _ENTRY_BUDGET else LANES
    for _ in range(replicates // together):
        yield _sampling_errors(run.problem, mixture, run.resampler, together, run.generator)


def _sampling_errors(
    problem: Problem,
    mixture: Mixture,
    resampler: Resampler | None,
    replicates: int,
    generator: torch.Generator,
) -> Tensor:
    """``(replicates, T)``: how the entries of ``problem.count`` observations might be off."""
    assert problem.count is not None
    table, target, backend = problem.table, problem.target, problem.backend
    size, recovered = max(min(round(problem.count), _ROWS), 1), problem.recover(mixture)
    device = mixture.weights.device

    def rows(count: int) -> Tensor:
        if resampler is not None:
            chosen = torch.randint(len(resampler.kept), (count,), generator=generator)
            return target.whiten(resampler.kept[chosen].to(device))
        weights = mixture.weights.cpu()
        clean = recovered.coefficients[torch.multinomial(weights, count, True, generator=generator)]
        for nuisance in problem.nuisances:
            amount = float(recovered.sizes[nuisance.name].nan_to_num())
            clean = nuisance.disturb(problem.moment_model.space, clean, amount, generator)
        # The invariants ignore the group, and the noise looks the same under it: none is drawn.
        return clean + recovered.noise.sqrt() * white_noise(table, (count,), generator, device)

    step = max(_BLOCK // (size * table.coefficients), 1)
    sizes = [min(step, replicates - first) for first in range(0, replicates, step)]
    blocks = (rows(n * size).unflatten(0, (n, size)) for n in sizes)
    errors = torch.cat([sum_blocks(table, block, backend) for block in blocks]) / size
    errors -= errors.mean(0)
    errors *= math.sqrt(size / problem.count * replicates / (replicates - 1))
    if resampler is not None and len(resampler.corrected):
        corrected = target.whiten(resampler.corrected.to(device))
        for error in errors:
            signs = 2.0 * torch.randint(2, (len(corrected),), generator=generator).double() - 1
            signed = resampler.correction_error * signs.to(device)
            error += sum_coefficients(table, corrected, backend, signed)
    # The fit takes the bias from the measured means, so each replicate takes it from its own.
    common = table.noise_bias(torch.zeros_like(errors[0]), recovered.noise)
    for part in errors.split(max(_BLOCK // table.entries, 1)):
        part -= table.noise_bias(part, recovered.noise) - common
    return errors


def _refit(
    run: Run,
    mixture: Mixture,
    expected: Tensor,
    errors: Tensor,
    score_directions: list[Tensor],
    settings: MomentFitSettings,
) -> _Refits | None:
    problem, watch, values = run.problem, run.watcher(None, grace=True), expected + errors
    objective = Objective(problem, mixture.K, mixture, values)
    start = objective.encode(mixture[None]).repeat(len(values), 1)
    ends = run.lbfgs(objective, start, settings.refit, watch)
    if watch(ends.points[:0], ends.costs[:0], ends.points[:0]):
        return None
    refits = objective.decode(ends.points)
    before, scores = weighted_squares(errors, problem.entry_weights), errors.real[:, :0]
    found, fitted = refits.coefficients, mixture.coefficients
    if score_directions or problem.nuisances:
        projected = problem.project(refits, values)
        scores = _scores(problem, projected.residual, score_directions)
        found = problem.recover(refits, projected).coefficients
        fitted = problem.recover(mixture).coefficients
    return _Refits(before, ends.costs, _relative_errors(problem, fitted, found), scores)


def offset_factor(problem: Problem, mixture: Mixture) -> float:
    """The size of the signals over that of what varies in them: by this an offset flatters."""
    target, moment_model = problem.target, problem.moment_model
    counts = moment_model.space.counts(target.noise) * ~moment_model.unknown
    whole, varying = target.colour(mixture.coefficients), mixture.coefficients * target.amplitude
    sizes = [float((counts * squared(own)).sum()) for own in (whole, varying)]
    return math.sqrt(sizes[0] / sizes[1]) if sizes[1] else math.inf


def _beats_noise(problem: Problem, mixture: Mixture, chance: Tensor, deviations: float) -> Check:
    """It fails if no signal at all costs no more than ``chance``."""
    no_signal = Mixture(torch.zeros_like(mixture.coefficients), mixture.weights)
    misfit, limit = compare(float(problem.terms(no_signal).sum()), chance, deviations)
    return Check(NO_SIGNAL, limit, misfit)


def compare(
    cost: float, typical: Tensor, deviations: float, tolerance: float = 0.0
) -> tuple[float, float]:
    """``cost`` over the ``typical`` ones, and the most that one of them would reach."""
    logs = typical.clamp_min(1e-300).log()
    excess = math.log(max(cost, 1e-300)) - float(logs.mean())
    limit = deviations * float(logs.std()) + tolerance
    return math.exp(min(excess, 700)), math.exp(min(limit, 700))


def _scores(problem: Problem, residual: Tensor, score_directions: list[Tensor]) -> Tensor:
    """The score test's statistics: ``residual`` ``(..., T)`` projected on each direction."""
    weighted = residual * problem.entry_weights
    scores = [
        (weighted[..., : directions.shape[1]] @ directions.conj().T).real
        for directions in score_directions
    ]
    return torch.cat([residual.real[..., :0], *scores], -1)


def _relative_errors(problem: Problem, fitted: Tensor, refits: Tensor) -> Tensor:
    target, moment_model = problem.target, problem.moment_model
    counts = moment_model.space.counts(fitted) * ~moment_model.unknown
    signals = target.colour(fitted)
    errors = (counts * squared(target.colour(refits) - signals)).sum((-2, -1))
    return (errors / (counts * squared(signals)).sum().clamp_min(1e-300)).sqrt()
