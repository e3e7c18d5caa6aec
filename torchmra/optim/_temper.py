"""Going on from starts that all failed: rounds of heating and quenching."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from .._util.align import best_order
from ..loss import Mixture, squared
from ._langevin import REPLICAS, STEPS, LangevinLadder
from ._run import QUENCH, Run
from ._starts import Starts

# Without max_seconds, tempering may compute this many products: about 30 s on one core. A budget
# in work, unlike one in time, lets a seed give one result. A step's overhead counts as some, too.
_WORK_BUDGET, _STEP_OVERHEAD = 2.5e9, 3000
# Minima are the same if their costs and their spectra differ by less than these shares.
_SAME_COST, _SAME_SPECTRA = 0.02, 0.1
_QUORUM = 3
# Exact moments can nearly always be fitted, so agreement must also outlast this many rounds.
_EXACT_PATIENCE = 20


class Tested(Protocol):
    """A minimum of the cost that the caller has tested against the data."""

    @property
    def minimum(self) -> Mixture: ...

    @property
    def cost(self) -> float: ...

    @property
    def is_rejected(self) -> bool: ...


_Tested = TypeVar("_Tested", bound=Tested)


def temper(
    run: Run, starts: Starts, best: _Tested, test: Callable[[Mixture], _Tested], share: float
) -> _Tested:
    """The best solution that this ``share`` of the budget finds, beginning from ``best``.

    Each lower minimum goes to ``test``, and the first that is not rejected ends the search.
    """
    problem, objective, K = run.problem, starts.objective, starts.objective.K
    votes = _agreeing(starts.mixtures, starts.costs, best)
    if problem.count is not None and int(votes.sum()) >= max(_QUORUM, len(votes) / 2):
        return best
    work = STEPS * (K * problem.table.entries + _STEP_OVERHEAD)
    most = math.inf if run.clock.seconds and share == 1 else share * _WORK_BUDGET / work
    if share < 1 and most < 1:
        return best
    run.monitor.stage(f"tempering, K = {K}", unit="checks")
    order = starts.costs.argsort()[: min(REPLICAS, int(starts.costs.isfinite().sum()))]
    # Heat drives free weights to zero, which suits unequal classes only; so they take turns
    # with weights that are pinned.
    pins = (False, True) if objective.free else (False,)
    ladders = [
        LangevinLadder(objective, starts.points[order], run.generator, pinned) for pinned in pins
    ]
    typical = [first := float(starts.costs[order].median())] * len(ladders)
    # A replica votes once, and inherits the vote of the start that it began from.
    votes = votes[order][torch.arange(REPLICAS) % len(order)] & (len(order) == REPLICAS)
    rounds = improved = 0
    while rounds < most and not run.clock.expired():
        turn, rounds = rounds % len(ladders), rounds + 1
        hot = ladders[turn].run(typical[turn], run.clock)
        points, costs, _ = run.descend(objective, hot, QUENCH, quiet=True)
        # Capped, or worse minima would raise the heat, and the heat give worse minima.
        typical[turn], leader = min(float(costs.median()), first), int(costs.argmin())
        if costs[leader] < (1 - _SAME_COST) * best.cost:
            best = test(objective.decode(points[leader]))
            votes, improved = torch.zeros_like(votes), rounds
            if not best.is_rejected:
                break
        else:
            run.record(best.minimum)
        votes |= _agreeing(objective.decode(points), costs, best)
        patience = _EXACT_PATIENCE if problem.count is None else 1
        if int(votes.sum()) >= _QUORUM and rounds - improved >= patience:
            break
    return best


def _agreeing(minima: Mixture, costs: Tensor, best: Tested) -> Tensor:
    """Which of ``minima`` are the best one again, by their spectra, which ignore shifts."""

    def spectra(mixture: Mixture) -> Tensor:
        return (mixture.weights[:, None] * squared(mixture.coefficients)).sqrt()

    same, reference = costs <= (1 + _SAME_COST) * best.cost, spectra(best.minimum)
    for start in same.nonzero()[:, 0].tolist():
        distances = torch.cdist(reference, spectra(minima[start])).square()
        total = distances[best_order(distances)].sum()
        same[start] = total <= _SAME_SPECTRA**2 * reference.square().sum()
    return same
