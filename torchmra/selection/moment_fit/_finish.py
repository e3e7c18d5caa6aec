"""From one mixture to a solution: converge, reweight, and judge."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ...loss import EXACT, Mixture, Problem, Reading
from ...optim import Effort, Objective, Run, lbfgs
from .._checks import Check
from ._bootstrap import Trust, judge

_FINISH = Effort(iterations=10_000, tolerance=2e-4)


@dataclass(frozen=True, eq=False)
class Solution:
    mixture: Mixture
    """The estimate. It has fewer signals than were asked for if some were spare."""
    reading: Reading
    """What the estimate stands for, once the nuisances are undone."""
    minimum: Mixture
    """Where the search ended, before the entries were weighted by their variances."""
    cost: float
    """At ``minimum``."""
    converged: bool
    trust: Trust

    @property
    def is_rejected(self) -> bool:
        return self.trust.fits_data is False


class _Polished(NamedTuple):
    mixture: Mixture
    cost: float
    converged: bool


def finish(run: Run, start: Mixture) -> Solution:
    problem = run.problem
    first = last = _polish(run, problem, start, quiet=False)
    exactness = Check("moments", first.cost, EXACT * problem.size)
    exact = not exactness.failed
    noise = float(problem.read(first.mixture).noise.max())
    if problem.count is None or (exact and noise < EXACT):
        trust = Trust((exactness,), 0.0 if exact else None)
    else:
        if problem.reweight and noise > 0 and not exact:
            added = None if run.resampler is None else run.resampler.added_variances(problem)
            problem = problem.weighted_by_variance(first.mixture, added)
            last = _polish(run, problem, first.mixture, quiet=True)
        trust = judge(replace(run, problem=problem), last.mixture, last.cost)
        trust = replace(trust, checks=(exactness,)) if exact else trust
    reading = problem.read(last.mixture)
    return Solution(last.mixture, reading, first.mixture, first.cost, last.converged, trust)


def _polish(run: Run, problem: Problem, mixture: Mixture, quiet: bool) -> _Polished:
    objective = Objective(problem, mixture.K, mixture)
    watch = run.watcher(None if quiet else objective, grace=True)
    ends = lbfgs(
        objective, objective.encode(mixture[None]), run.allowing(_FINISH), floor=0.0, watch=watch
    )
    return _Polished(
        objective.decode(ends.points[0]), float(ends.costs[0]), bool(ends.converged[0])
    )
