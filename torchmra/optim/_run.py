"""What the stages of one search share: the problem, the clock, the log, and descent under them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._util.clock import Clock
from .._util.monitor import Monitor
from ..loss import Mixture, Nuisance, Problem, Resampler
from ._lbfgs import Minima, StoppingRule, Watcher, lbfgs
from ._objective import Objective
from ._options import FitOptions

QUENCH = StoppingRule(iterations=300, tolerance=2e-3)
# Fits of a model that is right seldom take more, unless the signals are very smooth.
_QUICK_ITERATIONS = 180
# A start stops at this share of Problem.size.
_FLOOR = 1e-24
# The best start may be finished and judged for this long after the time is up.
_GRACE_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    options: FitOptions
    generator: torch.Generator
    clock: Clock
    monitor: Monitor
    suspects: tuple[Nuisance, ...] = ()
    """Nuisances that a score test looks for in the residual."""
    resampler: Resampler | None = None
    """Gives the verdict real sampling errors; without it they are simulated."""
    quick: bool = False
    """Whether to cut descents short, because EM stands behind a fit that fails."""

    def allowing(self, rule: StoppingRule) -> StoppingRule:
        return rule._replace(patience=_QUICK_ITERATIONS) if self.quick else rule

    def descend(
        self, objective: Objective, points: Tensor, rule: StoppingRule, quiet: bool = False
    ) -> Minima:
        watch = self.watcher(None if quiet else objective)
        return lbfgs(
            objective, points, self.allowing(rule), floor=_FLOOR * self.problem.size, watch=watch
        )

    def watcher(self, logged: Objective | None, grace: bool = False) -> Watcher:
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
                    lowest, gradient_norm = float(costs[leader]), float(gradients[leader].norm())
                    self.record(logged.decode(points[leader]), gradient_norm)
            return self.clock.expired(extra)

        return watch

    def record(
        self, mixture: Mixture, gradient_norm: float | None = None, last: bool = False
    ) -> None:
        if not self.monitor.logging:
            return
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
