"""The search for the best mixture under one model, from random starts to an estimate."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.align import best_angles, best_order
from ...loss import EXACT, Mixture, Problem, Recovered, squared
from ...moments import Space
from ...optim import Objective, Starts, StoppingRule, run_starts, temper
from .._checks import GOOD_ERROR, NO_SIGNAL, Check, Verdict, tiny_class
from ._bootstrap import CheckedRun, GoodnessOfFit, bootstrap_test
from ._settings import MomentFitSettings


class NewClass(NamedTuple):
    """A class that was found in the rows, in plain coefficients."""

    coefficients: Tensor
    weight: float


@dataclass(frozen=True, eq=False)
class Solution:
    mixture: Mixture
    """The estimate. It has fewer signals than were asked for if some were spare."""
    recovered: Recovered
    """What the estimate stands for, once the nuisances are undone."""
    minimum: Mixture
    """Where the search ended, before the entries were weighted by their variances."""
    cost: float
    """At ``minimum``."""
    converged: bool
    goodness: GoodnessOfFit
    problem: Problem
    """With the entry weights that the estimate is a minimum under."""

    @property
    def is_rejected(self) -> bool:
        return self.goodness.matches is False


@dataclass(frozen=True, eq=False)
class MomentSearch:
    """The best solution so far under one model, and the starts that it came from."""

    run: CheckedRun
    starts: Starts
    best: Solution
    settings: MomentFitSettings

    @classmethod
    def start(cls, run: CheckedRun, K: int, settings: MomentFitSettings) -> "MomentSearch":
        run.monitor.stage(f"fit, K = {K}", unit="checks")
        starts = run_starts(run, K)
        leader = int(starts.costs.argmin())
        best = finish(run, starts.objective.decode(starts.points[leader]), settings)
        starts.points[leader] = starts.objective.encode(best.minimum)
        starts.costs[leader] = best.cost
        if best.goodness.matches or not run.quick:
            best = prune(run, best, settings)
        return cls(run, starts, best, settings)

    @property
    def fits(self) -> bool:
        return bool(self.best.goodness.matches)

    def tempered(self, share: float = 1.0) -> "MomentSearch":
        """After tempering with this ``share`` of the budget, if that is allowed and called for."""
        if not (self.run.options.temper and self.best.is_rejected):
            return self

        return replace(self, best=temper(self.run, self.starts, self.best, self.solve, share))

    def in_full(self) -> "MomentSearch":
        """What a quick search would have ended with, had it gone on."""
        full = replace(self, run=replace(self.run, quick=False))
        if not self.run.quick or (self.fits and self.best.converged):
            return full
        return replace(full, best=full.solve(self.best.minimum))

    def solve(self, start: Mixture) -> Solution:
        return prune(self.run, finish(self.run, start, self.settings), self.settings)

    def moved_to(self, run: CheckedRun, new_class: NewClass | None = None) -> "MomentSearch":
        """The nearest solution of another problem on nearly the same data.

        A ``new_class`` joins it, in place of the lightest class if there is no spare one.
        """
        mixture = self.best.mixture
        plain, weights = self.run.problem.target.colour(mixture.coefficients), mixture.weights
        if new_class is not None:
            kept = weights.argsort(descending=True)[: self.starts.objective.K - 1]
            plain = torch.cat([plain[kept], new_class.coefficients[None].to(plain.device)])
            others = weights[kept] / weights[kept].sum() * (1 - new_class.weight)
            weights = torch.cat([others, weights.new_tensor([new_class.weight])])
            if (known := run.problem.weights) is not None:
                plain, weights = plain[weights.argsort()[known.argsort().argsort()]], known
        start = Mixture(run.problem.target.whiten(plain), weights / weights.sum())
        return replace(self, run=run, best=finish(run, start, self.settings))


class _Polished(NamedTuple):
    mixture: Mixture
    cost: float
    converged: bool


def finish(run: CheckedRun, start: Mixture, settings: MomentFitSettings) -> Solution:
    """Converge from ``start``, weight the entries by their variances, and test the end."""
    problem = run.problem
    first = last = _polish(run, problem, start, settings.finish, quiet=False)
    exactness = Check("moments", first.cost, EXACT * problem.size)
    exact = not exactness.failed
    noise = float(problem.recover(first.mixture).noise.max())
    if problem.count is None or (exact and noise < EXACT):
        goodness = GoodnessOfFit((exactness,), 0.0 if exact else None)
    else:
        if problem.reweight and noise > 0 and not exact:
            added = None if run.resampler is None else run.resampler.added_variances(problem)
            problem = problem.weighted_by_variance(first.mixture, added)
            last = _polish(run, problem, first.mixture, settings.finish, quiet=True)
        goodness = bootstrap_test(replace(run, problem=problem), last.mixture, last.cost, settings)
        goodness = replace(goodness, checks=(exactness,)) if exact else goodness
    recovered = problem.recover(last.mixture)
    return Solution(
        last.mixture, recovered, first.mixture, first.cost, last.converged, goodness, problem
    )


def _polish(
    run: CheckedRun, problem: Problem, mixture: Mixture, rule: StoppingRule, quiet: bool
) -> _Polished:
    objective = Objective(problem, mixture.K, mixture)
    watch = run.watcher(None if quiet else objective, grace=True)
    ends = run.lbfgs(objective, objective.encode(mixture[None]), rule, watch)
    return _Polished(
        objective.decode(ends.points[0]), float(ends.costs[0]), bool(ends.converged[0])
    )


def prune(run: CheckedRun, best: Solution, settings: MomentFitSettings) -> Solution:
    """The fit with the fewest signals that still explains the data, if there is one."""
    problem, mixture, cost = run.problem, best.minimum, best.cost
    while problem.weights is None and mixture.K > 1 and not run.clock.expired():
        objective = Objective(problem, mixture.K - 1)
        points = objective.encode(_one_fewer(mixture))
        ends = run.descend(objective, points, run.settings.quench, quiet=True)
        if not ends.costs.min() < settings.spare_cost * cost + math.sqrt(EXACT) * problem.size:
            break
        smaller = finish(run, objective.decode(ends.points[int(ends.costs.argmin())]), settings)
        if smaller.goodness.matches:
            best = smaller
        elif problem.count is not None:
            break
        mixture, cost = smaller.minimum, min(smaller.cost, cost)
    return best


def _one_fewer(mixture: Mixture) -> Mixture:
    """Two starts: without the lightest signal, and with the two most alike made one."""
    K, weights = mixture.K, mixture.weights
    spectra = mixture.coefficients.abs()
    distances = torch.cdist(spectra, spectra).fill_diagonal_(torch.inf)
    duplicate = min(divmod(int(distances.argmin()), K), key=lambda k: float(weights[k]))
    dropped = torch.tensor([int(weights.argmin()), duplicate], device=weights.device)
    merged = weights.repeat(2, 1).scatter_add(
        1, distances[dropped].argmin(1, keepdim=True), weights[dropped, None]
    )
    others = torch.arange(K - 1, device=weights.device)
    kept = others + (others >= dropped[:, None])
    return Mixture(mixture.coefficients[kept], merged.gather(1, kept))


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """What a search found, in plain coordinates. Bare fields are as in :class:`FitResult`."""

    space: Space
    coefficients: Tensor
    """``(K, H)``, without the spare signals."""
    weights: Tensor
    noise: Tensor
    """``(H,)``: the variance of each coefficient's noise."""
    sigma: float
    cost: float
    starts: Mixture
    """Where the plain starts ended."""
    start_costs: Tensor
    converged: bool
    expected_error: float | None
    verdict: Verdict | None
    nuisances: dict[str, float] = field(default_factory=dict)
    outliers: int = 0
    costs_by_K: Tensor | None = None

    @classmethod
    def of(cls, search: MomentSearch) -> "Estimate":
        run, best, problem = search.run, search.best, search.run.problem
        space, target, goodness = problem.moment_model.space, problem.target, best.goodness
        weights, sigma = best.mixture.weights, run.options.sigma
        noise = best.recovered.noise * target.amplitude.square()
        if sigma is None:
            counts = space.counts(noise) * (target.noise > 0)
            sigma = math.sqrt((counts * noise).sum() / counts.sum().clamp_min(1))
        checks = list(goodness.checks)
        if goodness.matches and problem.weights is None:
            # A spike may take several classes, so the strongest need not be the lightest.
            strongest = int(squared(best.mixture.coefficients).sum(1).argmax())
            count = problem.count or math.inf
            checks.append(tiny_class(weights, strongest, count, search.settings.verdict))
        # With no equation to spare, several exact solutions are the rule.
        unique = space.most_classes(problem.weights is not None, 1 + (problem.variance is None))
        starts, error = search.starts.mixtures, goodness.expected_error
        if error is not None and problem.count is not None:
            numbers = int(space.counts(torch.zeros(())).sum())
            error *= merging_factor(run.options.K, len(weights), problem.count, numbers)
            if goodness.matches and error > GOOD_ERROR:
                error = max(error, _competing_distance(search))
        if unique < len(weights) or not problem.has_room_for(len(weights)):
            error = math.inf
        return cls(
            space=space,
            coefficients=target.colour(best.recovered.coefficients),
            weights=weights,
            noise=noise,
            sigma=sigma,
            cost=best.cost,
            starts=Mixture(target.colour(starts.coefficients), starts.weights),
            start_costs=search.starts.costs,
            converged=best.converged and (bool(goodness.matches) or not run.clock.expired()),
            expected_error=error,
            verdict=None if goodness.matches is None else Verdict(tuple(checks), goodness.misfit),
            nuisances={name: float(size) for name, size in best.recovered.sizes.items()},
        )

    @property
    def fits_data(self) -> bool | None:
        return None if self.verdict is None else self.verdict.passed

    @property
    def is_noise(self) -> bool:
        return self.verdict is not None and NO_SIGNAL in self.verdict.failed

    def checked_by(self, *checks: Check) -> "Estimate":
        return self if self.verdict is None else replace(self, verdict=self.verdict.plus(*checks))

    def rendered(self, K: int | str, sort: bool) -> tuple[Tensor, Tensor]:
        """``K`` estimates and their weights; see :func:`complete`."""
        return complete(self.space.render(self.coefficients), self.weights, K, sort)


def merging_factor(asked: int | str, used: int, count: float, numbers: int) -> float:
    """By how much the error may grow if fewer classes are ``used`` than were ``asked`` for.

    Two classes pass for one until they are some ``(rows / numbers) ^ (1/4)`` errors apart.
    """
    if isinstance(asked, str) or asked <= used:
        return 1.0
    return max(1.5 * math.pow(count / used / numbers, 0.25), 1.0)


def complete(estimates: Tensor, weights: Tensor, K: int | str, sort: bool) -> tuple[Tensor, Tensor]:
    """``K`` estimates, heaviest first if ``sort``; spare ones repeat the first, with weight 0."""
    if not sort:
        return estimates, weights.clone()
    order = weights.argsort(descending=True, stable=True)
    spare = 0 if isinstance(K, str) else K - len(weights)
    padded = torch.nn.functional.pad(weights[order], (0, spare))
    return estimates[torch.cat([order, order[:1].expand(spare)])], padded


def _competing_distance(search: MomentSearch) -> float:
    """The relative distance from the best start to the farthest one of nearly the same cost.

    The bootstrap refits near the best minimum, and so cannot see such others.
    """
    starts, best = search.starts, search.best
    problem, lowest = starts.objective.problem, float(starts.costs.min())
    space = problem.moment_model.space
    # One standard deviation of a sum of this many squares, over its mean.
    slack = 1 + math.sqrt(2 / space.numbers())
    if best.mixture.K != starts.objective.K or lowest > slack * best.cost:
        return 0.0  # Dropping a signal, or tempering, has left the starts behind.
    order = starts.costs.argsort()
    close = starts.mixtures[order[starts.costs[order] <= slack * lowest]]
    estimates = (
        problem.target.colour(problem.recover(close).coefficients) * ~problem.moment_model.unknown
    )
    return max(relative_distance(space, estimates[0], competitor) for competitor in estimates)


def relative_distance(space: Space, reference: Tensor, other: Tensor) -> float:
    """Between two sets of coefficients ``(K, H)``, at the best order and alignment."""
    counts, frequencies = space.counts(reference), space.frequencies.to(reference.device)
    angles = best_angles(counts * reference[:, None] * other.conj(), frequencies)
    moved = other * torch.exp(-1j * angles[..., None] * frequencies)
    squares = squared(moved - reference[:, None]) @ counts
    energy = (squared(reference) @ counts).sum().clamp_min(1e-300)
    return math.sqrt(squares[best_order(squares)].sum() / energy)
