"""Riemannian L-BFGS, batched over starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor
from torch.linalg import vecdot

from .._kernels.objective import two_loop
from ._options import SolverSettings, StoppingRule

Watcher: TypeAlias = Callable[[Tensor, Tensor, Tensor], bool]
"""Sees the running starts' points, costs and gradients now and then; returns whether to stop."""

_ARMIJO = 1e-4


class BatchedCost(Protocol):
    @property
    def compiled(self) -> bool:
        """Whether the points may go through the CPU's kernels."""

    def __call__(self, points: Tensor, starts: Tensor, /) -> tuple[Tensor, Tensor]:
        """The costs and gradients of the starts with these numbers."""

    def retract(self, points: Tensor) -> Tensor: ...


class Minima(NamedTuple):
    """Where each start ended."""

    points: Tensor
    costs: Tensor
    converged: Tensor


@dataclass(eq=False)
class History:
    """The last steps and gradient changes of each start, in one ring buffer for all of them."""

    steps: Tensor
    """``(memory, S, n)``, as is ``changes``."""
    changes: Tensor
    inverses: Tensor
    """``(memory, S)``: one over the product of a step and its change, or zero if it is not used."""
    gammas: Tensor
    """``(S,)`` or ``(S, n)``: the diagonal that the inverse Hessian starts from."""
    newest: int = 0

    @classmethod
    def empty(cls, points: Tensor, memory: int) -> "History":
        steps, changes = points.new_zeros(2, memory, *points.shape)
        inverses = points.new_zeros(memory, len(points))
        return cls(steps, changes, inverses, points.new_full((len(points),), 0.1))

    def push(self, points: Tensor, moved: Tensor, gradients: Tensor, updated: Tensor) -> Tensor:
        """Remember a step where the cost bends upward along it, and return where it does."""
        self.newest = (self.newest + 1) % len(self.steps)
        step = torch.sub(moved, points, out=self.steps[self.newest])
        change = torch.sub(updated, gradients, out=self.changes[self.newest])
        curvature = vecdot(step, change)
        convex: Tensor = curvature > 1e-280
        self.inverses[self.newest] = torch.where(convex, curvature.reciprocal(), 0.0)
        self.gammas = torch.where(convex, curvature / vecdot(change, change), self.gammas)
        return convex

    def direction(
        self, gradients: Tensor, compiled: bool, metric: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """``-H g`` by the two-loop recursion. ``H`` starts from ``gammas`` and any ``metric``."""
        if compiled and metric is None:
            result = torch.empty_like(gradients)
            memory = self.steps.numpy(), self.changes.numpy(), self.inverses.numpy()
            two_loop(gradients.numpy(), *memory, self.gammas.numpy(), self.newest, result.numpy())
            return result
        order = [(self.newest - age) % len(self.steps) for age in range(len(self.steps))]
        result, alphas = -gradients, {}
        for i in order:
            alphas[i] = self.inverses[i] * vecdot(self.steps[i], result)
            result = result - alphas[i][:, None] * self.changes[i]
        result = result if metric is None else metric(result)
        result = result * self.gammas.reshape(len(gradients), -1)
        for i in reversed(order):
            beta = self.inverses[i] * vecdot(self.changes[i], result)
            result = result + (alphas[i] - beta)[:, None] * self.steps[i]
        return result

    def keep(self, rows: Tensor) -> None:
        self.steps = self.steps.index_select(1, rows)
        self.changes = self.changes.index_select(1, rows)
        self.inverses, self.gammas = self.inverses.index_select(1, rows), self.gammas[rows]


def lbfgs(
    objective: BatchedCost,
    points: Tensor,
    rule: StoppingRule,
    settings: SolverSettings,
    *,
    floor: float,
    watch: Watcher,
) -> Minima:
    """Descend from each row of ``points``.

    Each iteration evaluates every running start once: a start whose step is refused backtracks
    while the others move on. A start converges when its cost is under ``floor`` or stops falling,
    and then leaves the batch. Steps are retracted onto the sphere, and remembered vectors are
    carried over unchanged in the embedding space.
    """
    iterations, tolerance, patience = rule
    starts = torch.arange(len(points), device=points.device)
    costs, gradients = objective(points, starts)
    costs, gradients = costs.nan_to_num(torch.inf, torch.inf), gradients.nan_to_num(0, 0, 0)
    ends, end_costs = points.clone(), costs.clone()
    converged = torch.zeros_like(starts, dtype=torch.bool)
    history = History.empty(points, settings.memory)
    lengths, checked = torch.ones_like(costs), costs
    for iteration in range(1, iterations + 1):
        direction = history.direction(gradients, objective.compiled)
        trial = objective.retract(torch.addcmul(points, lengths[:, None], direction))
        trial_costs, trial_gradients = objective(trial, starts)
        promised = vecdot(gradients, direction).mul_(lengths)
        rise = trial_costs - costs
        # NaN compares false, so a start that diverges only backtracks.
        accepted = rise < (_ARMIJO * promised).clamp_max_(0)
        if everyone := objective.compiled and bool(accepted.all()):
            costs = trial_costs
        else:
            trial = torch.where(accepted[:, None], trial, points)
            trial_gradients = torch.where(accepted[:, None], trial_gradients, gradients)
            costs = torch.where(accepted, trial_costs, costs)
        convex = history.push(points, trial, gradients, trial_gradients)
        points, gradients = trial, trial_gradients
        longer = torch.where(convex, 1.0, 3 * lengths)
        if everyone:
            lengths = longer
        else:
            vertex = (promised / (2 * (promised - rise))).nan_to_num_(0).clamp_(0.05, 0.5)
            lengths = torch.where(accepted, longer, lengths * vertex)
        if iteration % settings.check_every and iteration < iterations:
            continue
        done = (costs <= floor) | ~(checked - costs > tolerance * costs)
        ends[starts], end_costs[starts], converged[starts] = points, costs, done & costs.isfinite()
        if iteration >= patience:
            done |= checked - costs < settings.fast_fall * costs
        if watch(points, costs, gradients) or done.all():
            break
        if done.any():
            rows = (~done).nonzero()[:, 0]
            starts, points, costs, gradients, lengths = (
                state[rows] for state in (starts, points, costs, gradients, lengths)
            )
            history.keep(rows)
        checked = costs
    return Minima(ends, end_costs, converged)
