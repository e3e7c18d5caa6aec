"""The search for the best mixture: plain starts, then tempering, then dropping spare signals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from .._checks import MAX_START_NUMBERS, check_count
from .._clock import Clock
from ..metrics import best_order
from ..model import squared
from ..monitor import Monitor
from ._adam import adam
from ._lbfgs import Watcher, lbfgs
from ._objective import Objective
from ._problem import Mixture, Problem
from ._temper import REPLICAS, STEPS, Ladder
from ._trust import Trust, bootstrap

Optimizer: TypeAlias = Literal["lbfgs", "adam"]

# Shares of Problem.size: a start stops at the first, and a fit is exact under the second, which
# allows for weights and a sigma that were rounded to float32.
_FLOOR, _EXACT = 1e-24, 1e-13
# (iterations, tolerance) of L-BFGS. Starts may be brief if tempering stands behind them.
_PATIENT, _BRIEF, _QUENCH, _FINISH = (10_000, 1e-4), (800, 3e-4), (300, 2e-3), (10_000, 2e-4)
# Coordinates of all the starts that descend together; each takes about 200 bytes.
_POINT_BUDGET = 1 << 21
# Without max_seconds, tempering may compute this many products: about 30 s on one core. A budget
# in work, unlike one in time, lets a seed give one result. A step's overhead counts as some, too.
_WORK_BUDGET, _STEP_OVERHEAD = 2.5e9, 3000
# Minima are the same if their costs and their spectra differ by less than these shares.
_SAME_COST, _SAME_SPECTRA = 0.02, 0.1
_QUORUM = 3
# Exact moments can nearly always be fitted, so agreement must also outlast this many rounds.
_EXACT_PATIENCE = 20
# A signal may be spare if doing without it multiplies the cost by less than this.
_SPARE_COST = 4.0
_GRACE_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Solution:
    mixture: Mixture
    """The estimate. It has fewer signals than were asked for if some were spare."""
    variance: float
    cost: float
    """At ``minimum``."""
    minimum: Mixture
    """Where the search ended, before the entries were weighted by their variances."""
    converged: bool
    trust: Trust
    starts: Mixture | None = None
    start_costs: Tensor = field(default_factory=lambda: torch.empty(0))


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    generator: torch.Generator
    clock: Clock
    monitor: Monitor
    render: Callable[[Mixture], Tensor] | None = None
    """Turns a mixture into signals for the log."""
    optimizer: Optimizer = "lbfgs"
    restarts: int = 8
    temper: bool = True
    reweight: bool = True
    """Finish with weights that follow each entry's variance."""

    def solve(self, K: int, share: float = 1.0) -> Solution:
        """The best mixture of ``K`` signals; tempering may use this ``share`` of its budget."""
        self.monitor.stage(f"fit, K = {K}", unit="checks")
        most = MAX_START_NUMBERS // (2 * K * self.problem.table.coefficients)
        check_count(self.restarts, "restarts", 1, most)
        objective = Objective(self.problem, K)
        points, costs = self._run_starts(objective)
        leader = int(costs.argmin())
        best = self._finish(objective.decode(points[leader]))
        points[leader], costs[leader] = objective.encode(best.minimum), best.cost
        best = self._prune(best)
        if self.temper and best.trust.fits_data is False:
            best = self._temper(objective, points, costs, best, share)
        return replace(best, starts=objective.decode(points), start_costs=costs)

    def _run_starts(self, objective: Objective) -> tuple[Tensor, Tensor]:
        together = max(_POINT_BUDGET // objective.split, 1)
        points, costs = [], []
        for first in range(0, self.restarts, together):
            count = min(together, self.restarts - first)
            start = objective.encode(self.problem.draw(count, objective.K, self.generator))
            if self.optimizer == "adam":
                floor = _EXACT * self.problem.size
                ends = adam(objective, start, floor=floor, watch=self._watcher(objective))
            else:
                ends = self._descend(objective, start, _BRIEF if self.temper else _PATIENT)
            points.append(ends[0])
            costs.append(ends[1])
            if self.clock.expired():
                break
        if not torch.cat(costs).isfinite().any():
            raise ValueError("The cost overflows at every start; rescale the data, or sigma.")
        return torch.cat(points), torch.cat(costs)

    def _temper(
        self, objective: Objective, points: Tensor, costs: Tensor, best: Solution, share: float
    ) -> Solution:
        problem, K = self.problem, objective.K
        votes = self._agreeing(objective.decode(points), costs, best)
        if problem.count is not None and int(votes.sum()) >= max(_QUORUM, len(points) / 2):
            return best
        self.monitor.stage(f"tempering, K = {K}", unit="checks")
        order = costs.argsort()[: min(REPLICAS, int(costs.isfinite().sum()))]
        # Heat drives free weights to zero, which suits unequal classes only; so they take turns
        # with weights that are pinned.
        pins = (False, True) if objective.free else (False,)
        ladders = [Ladder(objective, points[order], self.generator, pinned) for pinned in pins]
        typical = [first := float(costs[order].median())] * len(ladders)
        # A replica votes once, and inherits the vote of the start that it began from.
        votes = votes[order][torch.arange(REPLICAS) % len(order)] & (len(order) == REPLICAS)
        work = STEPS * (K * problem.table.entries + _STEP_OVERHEAD)
        most = math.inf if self.clock.seconds and share == 1 else share * _WORK_BUDGET / work
        rounds = improved = 0
        while rounds < most and not self.clock.expired():
            turn, rounds = rounds % len(ladders), rounds + 1
            hot = ladders[turn].run(typical[turn], self.clock)
            points, costs, _ = self._descend(objective, hot, _QUENCH, quiet=True)
            # Capped, or worse minima would raise the heat, and the heat give worse minima.
            typical[turn], leader = min(float(costs.median()), first), int(costs.argmin())
            if costs[leader] < (1 - _SAME_COST) * best.cost:
                best = self._prune(self._finish(objective.decode(points[leader])))
                votes, improved = torch.zeros_like(votes), rounds
                if best.trust.fits_data is not False:
                    break
            elif self.monitor.logging:
                self.record(best)
            votes |= self._agreeing(objective.decode(points), costs, best)
            patience = _EXACT_PATIENCE if problem.count is None else 1
            if int(votes.sum()) >= _QUORUM and rounds - improved >= patience:
                break
        return best

    def _finish(self, mixture: Mixture) -> Solution:
        """Converge from one mixture, reweight, and judge the outcome."""
        problem = self.problem
        minimum, cost, converged = self._polish(problem, mixture)
        exact = cost <= _EXACT * problem.size
        mixture, final_cost, variance = minimum, cost, float(problem.residual(minimum)[1])
        if problem.count is None or (
            exact and variance * float(problem.target.noise.max()) < _EXACT
        ):
            trust = Trust(exact, 0.0 if exact else None)
            return Solution(mixture, variance, cost, minimum, converged, trust)
        if self.reweight and variance > 0 and not exact:
            problem = problem.weighted_by_variance(minimum)
            mixture, final_cost, converged = self._polish(problem, minimum, quiet=True)
        trust = bootstrap(problem, mixture, final_cost, self.generator, self._watcher(None, True))
        trust = replace(trust, fits_data=exact or trust.fits_data)
        variance = float(problem.residual(mixture)[1])
        return Solution(mixture, variance, cost, minimum, converged, trust)

    def _prune(self, best: Solution) -> Solution:
        """The fit with the fewest signals that still explains the data, if there is one."""
        mixture, cost = best.minimum, best.cost
        while self.problem.weights is None and mixture.K > 1 and not self.clock.expired():
            objective = Objective(self.problem, mixture.K - 1)
            starts = objective.encode(self._one_fewer(mixture))
            points, costs, _ = self._descend(objective, starts, _QUENCH, quiet=True)
            if not costs.min() < _SPARE_COST * cost + math.sqrt(_EXACT) * self.problem.size:
                break
            smaller = self._finish(objective.decode(points[int(costs.argmin())]))
            if smaller.trust.fits_data:
                best = smaller
            elif self.problem.count is not None:
                break
            mixture, cost = smaller.minimum, min(smaller.cost, cost)
        return best

    def _one_fewer(self, mixture: Mixture) -> Mixture:
        """Two starts: without the lightest signal, and with the two most alike made one."""
        K, weights = mixture.K, mixture.weights
        spectra = mixture.coefficients.abs()
        distances = torch.cdist(spectra, spectra).fill_diagonal_(torch.inf)
        twin = min(divmod(int(distances.argmin()), K), key=lambda k: float(weights[k]))
        dropped = torch.tensor([int(weights.argmin()), twin], device=weights.device)
        merged = weights.repeat(2, 1).scatter_add(
            1, distances[dropped].argmin(1, keepdim=True), weights[dropped, None]
        )
        others = torch.arange(K - 1, device=weights.device)
        kept = others + (others >= dropped[:, None])
        return Mixture(mixture.coefficients[kept], merged.gather(1, kept))

    def _agreeing(self, minima: Mixture, costs: Tensor, best: Solution) -> Tensor:
        """Which of ``minima`` are the best one again, by their spectra, which ignore shifts."""

        def spectra(mixture: Mixture) -> Tensor:
            return (mixture.weights[:, None] * squared(mixture.coefficients)).sqrt()

        same, reference = costs <= (1 + _SAME_COST) * best.cost, spectra(best.minimum)
        for start in same.nonzero()[:, 0].tolist():
            distances = torch.cdist(reference, spectra(minima[start])).square()
            total = distances[best_order(distances)].sum()
            same[start] = total <= _SAME_SPECTRA**2 * reference.square().sum()
        return same

    def _polish(
        self, problem: Problem, mixture: Mixture, quiet: bool = False
    ) -> tuple[Mixture, float, bool]:
        objective = Objective(problem, mixture.K, mixture)
        watch = self._watcher(None if quiet else objective, grace=True)
        iterations, tolerance = _FINISH
        start = objective.encode(mixture[None])
        points, costs, converged = lbfgs(
            objective, start, iterations=iterations, floor=0.0, tolerance=tolerance, watch=watch
        )
        return objective.decode(points[0]), float(costs[0]), bool(converged[0])

    def _descend(
        self, objective: Objective, points: Tensor, effort: tuple[int, float], quiet: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        watch, floor = self._watcher(None if quiet else objective), _FLOOR * self.problem.size
        iterations, tolerance = effort
        return lbfgs(
            objective, points, iterations=iterations, floor=floor, tolerance=tolerance, watch=watch
        )

    def _watcher(self, logged: Objective | None, grace: bool = False) -> Watcher:
        """Shows progress, logs the leading start of ``logged``, and stops when time is up."""
        extra = max(_GRACE_SECONDS, 0.1 * (self.clock.seconds or 0)) if grace else 0.0

        lowest = math.inf

        def watch(points: Tensor, costs: Tensor, gradients: Tensor) -> bool:
            nonlocal lowest
            self.monitor.advance()
            if logged is not None and self.monitor.logging:
                leader = int(costs.nan_to_num(torch.inf).argmin())
                # Once the best start has converged and left the batch, the rest are not news.
                if costs[leader] <= lowest:
                    lowest, slope = float(costs[leader]), float(gradients[leader].norm())
                    self._log(logged.decode(points[leader]), {"gradient_norm": slope})
            return self.clock.expired(extra)

        return watch

    def record(self, solution: Solution, last: bool = False) -> None:
        self._log(solution.mixture, {}, last)

    def _log(self, mixture: Mixture, scalars: dict[str, float], last: bool = False) -> None:
        assert self.render is not None
        terms = self.problem.terms(mixture).tolist()
        names = ("cost/mean", "cost/power_spectrum", "cost/bispectrum")
        scalars |= {"cost/total": sum(terms), **dict(zip(names, terms, strict=True))}
        scalars["cost/log10_total"] = math.log10(max(sum(terms), 1e-300))
        scalars["sigma"] = math.sqrt(self.problem.residual(mixture)[1])
        self.monitor.record(scalars, self.render(mixture), mixture.weights, last=last)
