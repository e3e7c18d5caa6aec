"""Going on from starts that all failed: rounds of heating by Langevin dynamics, and quenching.

Past about K = sqrt(L), descent from a random start ends in one of very many poor minima. At the
right temperature the dynamics wander among those, yet stay in the true minimum once they find it.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._kernels.native import LANES
from .._util.align import best_order
from .._util.clock import Clock
from ..loss import Mixture, squared
from ._objective import Objective
from ._options import TemperingSettings
from ._run import Run, Starts

REPLICAS = LANES
_POWER_ITERATIONS = 20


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
    settings = run.settings.tempering
    votes = _agreeing(starts.mixtures, starts.costs, best, settings)
    if problem.count is not None and int(votes.sum()) >= max(settings.quorum, len(votes) / 2):
        return best
    work = settings.steps * (K * problem.table.entries + settings.step_overhead)
    most = math.inf if run.clock.seconds and share == 1 else share * settings.work / work
    if share < 1 and most < 1:
        return best
    run.monitor.stage(f"tempering, K = {K}", unit="checks")
    order = starts.costs.argsort()[: min(REPLICAS, int(starts.costs.isfinite().sum()))]
    # Heat drives free weights to zero, which suits unequal classes only; so they take turns
    # with weights that are pinned.
    pins = (False, True) if objective.free else (False,)
    ladders = [LangevinLadder(run, objective, starts.points[order], pinned) for pinned in pins]
    typical = [first := float(starts.costs[order].median())] * len(ladders)
    # A replica votes once, and inherits the vote of the start that it began from.
    votes = votes[order][torch.arange(REPLICAS) % len(order)] & (len(order) == REPLICAS)
    rounds = improved = 0
    while rounds < most and not run.clock.expired():
        turn, rounds = rounds % len(ladders), rounds + 1
        hot = ladders[turn].run(typical[turn], run.clock)
        points, costs, _ = run.descend(objective, hot, run.settings.quench, quiet=True)
        # Capped, or worse minima would raise the heat, and the heat give worse minima.
        typical[turn], leader = min(float(costs.median()), first), int(costs.argmin())
        if costs[leader] < (1 - settings.same_cost) * best.cost:
            best = test(objective.decode(points[leader]))
            votes, improved = torch.zeros_like(votes), rounds
            if not best.is_rejected:
                break
        else:
            run.record(best.minimum)
        votes |= _agreeing(objective.decode(points), costs, best, settings)
        patience = settings.exact_patience if problem.count is None else 1
        if int(votes.sum()) >= settings.quorum and rounds - improved >= patience:
            break
    return best


def _agreeing(minima: Mixture, costs: Tensor, best: Tested, settings: TemperingSettings) -> Tensor:
    """Which of ``minima`` are the best one again, by their spectra, which ignore shifts."""

    def spectra(mixture: Mixture) -> Tensor:
        return (mixture.weights[:, None] * squared(mixture.coefficients)).sqrt()

    same, reference = costs <= (1 + settings.same_cost) * best.cost, spectra(best.minimum)
    for start in same.nonzero()[:, 0].tolist():
        distances = torch.cdist(reference, spectra(minima[start])).square()
        total = distances[best_order(distances)].sum()
        same[start] = total <= settings.same_spectra**2 * reference.square().sum()
    return same


# Underdamped Langevin dynamics on the cost, at a ladder of temperatures.


class LangevinLadder:
    def __init__(self, run: Run, objective: Objective, minima: Tensor, pinned: bool) -> None:
        """With ``pinned``, free weights are held at uniform while the signals move."""
        self._objective, self._generator = objective, run.generator
        self._settings = settings = run.settings.tempering
        self._points = minima[torch.arange(REPLICAS) % len(minima)]
        self._moving = objective.moving
        are_free = objective.free and not pinned
        self._coldest = settings.coldest_with_free_weights if are_free else settings.coldest
        if pinned:
            self._points[:, objective.split :] = 1.0
            self._moving[objective.split :] = 0.0
            objective.retract(self._points)
        self._velocities = torch.zeros_like(self._points)
        self._longest = settings.step_size / math.sqrt(self._top_curvature())
        self._steps = minima.new_full((REPLICAS, 1), self._longest)

    def run(self, typical_cost: float, clock: Clock) -> Tensor:
        """Advance each replica by one round, and return where they are, ``(REPLICAS, n)``."""
        objective, points, velocities = self._objective, self._points, self._velocities
        before, settings = points.clone(), self._settings
        coldest, steps = self._coldest, self._steps * self._moving
        # The rungs slide from round to round, so that no temperature between them is left out.
        rungs = (torch.arange(REPLICAS) + torch.rand((), generator=self._generator)) / REPLICAS
        ratios = (settings.hottest / coldest) ** rungs.double()
        energies = (typical_cost * coldest * ratios).to(points)
        kept = math.exp(-settings.friction * settings.thermostat_every)
        kicks = (energies[:, None] / self._moving.sum() * (1 - kept**2)).sqrt() * self._moving
        for step in range(settings.steps):
            if step % settings.thermostat_every == 0:
                velocities.mul_(kept).addcmul_(kicks, self._noise())
                objective.retract(points)
                if step and clock.expired():
                    break
            costs, gradients = objective(points)
            velocities.addcmul_(gradients, steps, value=-1)
            points.addcmul_(velocities, steps)
        sound = (costs < 1e3 * energies)[:, None]
        self._points = objective.retract(points.where(sound, before))
        self._velocities = velocities.where(sound, 0.0)
        self._steps = (self._steps * torch.where(sound, 1.05, 0.7)).clamp_max(self._longest)
        return self._points.clone()

    def _noise(self) -> Tensor:
        noise = torch.randn(self._points.shape, generator=self._generator, dtype=torch.float32)
        return noise.to(self._points.device)

    def _top_curvature(self) -> float:
        """The Hessian's largest eigenvalue, by power iteration on differences of gradients."""
        spacing = 1e-6 * vector_norm(self._points, dim=1, keepdim=True)
        base, vectors = self._objective(self._points)[1], self._noise() * self._moving
        for _ in range(_POWER_ITERATIONS):
            moved = self._points + spacing * vectors / vector_norm(vectors, dim=1, keepdim=True)
            vectors = (self._objective(moved)[1] - base) / spacing
        return float(vector_norm(vectors, dim=1).nanmedian()) or 1.0
