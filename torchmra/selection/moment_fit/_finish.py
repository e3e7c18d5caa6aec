"""From one mixture to a solution: converge, reweight, and judge."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ...loss import EXACT, Mixture, Problem, Recovered
from ...optim import Objective, Run, StoppingRule, lbfgs
from .._checks import Check
from ._bootstrap import GoodnessOfFit, bootstrap_test

_FINISH = StoppingRule(iterations=10_000, tolerance=2e-4)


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

    @property
    def is_rejected(self) -> bool:
        return self.goodness.fits_data is False


class _Polished(NamedTuple):
    mixture: Mixture
    cost: float
    converged: bool


def finish(run: Run, start: Mixture) -> Solution:
    problem = run.problem
    first = last = _polish(run, problem, start, quiet=False)
    exactness = Check("moments", first.cost, EXACT * problem.size)
    exact = not exactness.failed
    noise = float(problem.recover(first.mixture).noise.max())
    if problem.count is None or (exact and noise < EXACT):
        goodness = GoodnessOfFit((exactness,), 0.0 if exact else None)
    else:
        if problem.reweight and noise > 0 and not exact:
            added = None if run.resampler is None else run.resampler.added_variances(problem)
            problem = problem.weighted_by_variance(first.mixture, added)
            last = _polish(run, problem, first.mixture, quiet=True)
        goodness = bootstrap_test(replace(run, problem=problem), last.mixture, last.cost)
        goodness = replace(goodness, checks=(exactness,)) if exact else goodness
    recovered = problem.recover(last.mixture)
    return Solution(last.mixture, recovered, first.mixture, first.cost, last.converged, goodness)


def _polish(run: Run, problem: Problem, mixture: Mixture, quiet: bool) -> _Polished:
    objective = Objective(problem, mixture.K, mixture)
    watch = run.watcher(None if quiet else objective, grace=True)
    ends = lbfgs(
        objective, objective.encode(mixture[None]), run.allowing(_FINISH), floor=0.0, watch=watch
    )
    return _Polished(
        objective.decode(ends.points[0]), float(ends.costs[0]), bool(ends.converged[0])
    )
