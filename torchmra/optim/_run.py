"""A run of the solver: its random starts, and their descent under a clock and a log."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._util.checks import MAX_START_NUMBERS, check_count
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..loss import EXACT, Mixture, Problem
from ._adam import adam
from ._lbfgs import Minima, Watcher, lbfgs
from ._objective import Objective
from ._options import FitOptions, SolverSettings, StoppingRule

# A start stops at this share of Problem.size.
_FLOOR = 1e-24

# Coordinates of all the starts that descend together; each takes about 200 bytes.
_POINT_BUDGET = 1 << 21


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    options: FitOptions
    settings: SolverSettings
    generator: torch.Generator
    clock: Clock
    monitor: Monitor
    quick: bool = False
    """Whether to cut descents short, because EM will take over if the fit fails."""

    def descend(
        self, objective: Objective, points: Tensor, rule: StoppingRule, quiet: bool = False
    ) -> Minima:
        """By L-BFGS, until the time is up."""
        watch = self.watcher(None if quiet else objective)
        return self.lbfgs(objective, points, rule, watch, _FLOOR * self.problem.size)

    def lbfgs(
        self,
        objective: Objective,
        points: Tensor,
        rule: StoppingRule,
        watch: Watcher,
        floor: float = 0.0,
    ) -> Minima:
        if self.quick:
            rule = rule._replace(patience=self.settings.quick_iterations)
        return lbfgs(objective, points, rule, self.settings, floor=floor, watch=watch)

    def watcher(self, logged: Objective | None, grace: bool = False) -> Watcher:
        """Shows progress, logs the leading start of ``logged``, and stops when time is up."""
        extra = max(self.settings.grace_seconds, 0.1 * (self.clock.seconds or 0)) if grace else 0.0
        lowest = math.inf

        def watch(points: Tensor, costs: Tensor, gradients: Tensor) -> bool:
            nonlocal lowest
            self.monitor.advance()
            if logged is not None and self.monitor.logging:
                leader = int(costs.nan_to_num(torch.inf).argmin())
                # Once the best start has converged and left the batch, the rest are not news.
                if costs[leader] <= lowest:
                    lowest, gradient_norm = float(costs[leader]), float(gradients[leader].norm())
                    self.record(logged.decode(points[leader]), gradient_norm)
            return self.clock.expired(extra)

        return watch

    def record(
        self, mixture: Mixture, gradient_norm: float | None = None, last: bool = False
    ) -> None:
        if self.monitor.logging:
            with self.monitor.off_the_clock():
                self._record(mixture, gradient_norm, last)

    def _record(self, mixture: Mixture, gradient_norm: float | None, last: bool) -> None:
        problem, space = self.problem, self.problem.moment_model.space
        mean, power, triples = problem.terms(mixture).tolist()
        total, projected = mean + power + triples, problem.project(mixture)
        scalars = {
            "cost/total": total,
            "cost/mean": mean,
            "cost/power_spectrum": power,
            "cost/bispectrum": triples,
            "cost/log10_total": math.log10(max(total, 1e-300)),
            "sigma": math.sqrt(projected.variance),
        }
        if gradient_norm is not None:
            scalars["gradient_norm"] = gradient_norm
        estimates = space.render(
            problem.target.colour(problem.recover(mixture, projected).coefficients)
        )
        self.monitor.record(scalars, space, estimates, mixture.weights, last=last)


@dataclass(eq=False)
class Restarts:
    """The costs of the starts so far, and whether another is due. Every fit restarts by it."""

    most: int
    clock: Clock = field(default_factory=Clock)
    costs: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def best(self) -> int:
        return int(np.argmin(self.costs))

    @property
    def is_over(self) -> bool:
        """The first start runs even if the time is up, so that there is an answer."""
        return len(self) >= self.most or (len(self) > 0 and self.clock.expired())


@dataclass(frozen=True, eq=False)
class Starts:
    """Where each start ended."""

    objective: Objective
    points: Tensor
    costs: Tensor

    @property
    def mixtures(self) -> Mixture:
        return self.objective.decode(self.points)


def run_starts(run: Run, K: int) -> Starts:
    """The solver moves many starts at once, so they are drawn in batches."""
    problem, options, settings = run.problem, run.options, run.settings
    most = MAX_START_NUMBERS // (2 * K * problem.table.coefficients)
    most = check_count(options.restarts, "restarts", 1, most)
    restarts = Restarts(most, run.clock)
    objective = Objective(problem, K)
    together, parts = max(_POINT_BUDGET // objective.split, 1), []
    while not restarts.is_over:
        count = min(together, restarts.most - len(restarts))
        points = objective.encode(problem.draw(count, K, run.generator))
        if options.optimizer == "adam":
            watch = run.watcher(objective)
            ends = adam(objective, points, settings, floor=EXACT * problem.size, watch=watch)
        else:
            rule = settings.brief_start if options.temper else settings.start
            ends = run.descend(objective, points, rule)
        parts.append(ends)
        restarts.costs += ends.costs.tolist()
    if not any(map(math.isfinite, restarts.costs)):
        raise ValueError("The cost overflows at every start; rescale the data, or sigma.")
    points, costs, _ = map(torch.cat, zip(*parts, strict=True))
    return Starts(objective, points, costs)
