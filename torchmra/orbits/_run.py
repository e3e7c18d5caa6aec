"""One fit of K signals under an action: its settings, its descents, its clock and its log."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from .._util.clock import Clock
from .._util.monitor import Monitor, Subject
from ..io import SampleSettings
from ..optim import Minima, SolverSettings, StoppingRule, lbfgs
from ._flat import FlatModel
from ._symmetry import Symmetry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Evaluation: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From points and the numbers of their starts, to costs and gradients."""


@dataclass(frozen=True)
class ActionSettings:
    start: StoppingRule = StoppingRule(iterations=1000, tolerance=1e-3)
    """For each random start. A looser rule is faster, and ranks the starts less surely."""
    finish: StoppingRule = StoppingRule(iterations=240, tolerance=1e-7)
    """For the best one, in coordinates that its curvature whitens."""
    quorum: int = 4
    rounds: int = 6
    """With ``temper``, batches of starts go on until so many agree, or there are so many."""
    adam_steps: int = 2000
    m_step: StoppingRule = StoppingRule(iterations=6, tolerance=0.0)
    plain_steps: int = 3
    random_plain_steps: int = 12
    """Of EM before L-BFGS takes over: from a fit of the moments, and from random starts."""
    start_work: int = 1 << 20
    start_passes: int = 72
    """Rows times atoms, and passes, for each random start of EM. More tell in stronger noise."""
    blind_rounds: int = 4
    """The most batches of those starts, until two find the best maximum."""
    finalists: int = 4
    """So many maxima that are about as likely go on with more rows."""
    passes: int = 200
    tolerance: float = 0.05
    """The likelihood's ascent ends when its next step is this share of the sampling error."""
    information_rows: int = 3000
    """Simulated for the Fisher information. More give a steadier expected error."""
    accelerate: bool = True
    sample: SampleSettings = SampleSettings(most_rows=1 << 19)
    solver: SolverSettings = SolverSettings(memory=20)


@dataclass(frozen=True, eq=False)
class _Whitened:
    """A cost in the coordinates ``z`` of ``origins + z @ root.T``, as ``lbfgs`` takes one."""

    evaluate: Evaluation
    origins: Tensor
    root: Tensor
    compiled: bool = True

    def __call__(self, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        costs, gradients = self.evaluate(self.origins[starts] + points @ self.root.T, starts)
        return costs, gradients @ self.root

    def retract(self, points: Tensor) -> Tensor:
        return points


@dataclass(frozen=True, eq=False)
class ActionRun:
    flat: FlatModel
    count: float | None
    settings: ActionSettings
    generator: torch.Generator
    clock: Clock
    monitor: Monitor

    def descend(
        self,
        evaluate: Evaluation,
        origins: Tensor,
        root: Tensor,
        rule: StoppingRule,
        floor: float = 0.0,
        is_done: Callable[[Tensor], bool] | None = None,
    ) -> Minima:
        """By L-BFGS, in coordinates that ``root`` whitens. ``is_done`` sees every gradient."""

        def watch(points: Tensor, costs: Tensor, gradients: Tensor) -> bool:
            return self.clock.expired() or (is_done is not None and is_done(gradients))

        solver, cost = self.settings.solver, _Whitened(evaluate, origins, root)
        solver = solver if is_done is None else replace(solver, check_every=1)
        zeros = origins.new_zeros(len(origins), root.shape[1])
        ends = lbfgs(cost, zeros, rule, solver, floor=floor, watch=watch)
        return ends._replace(points=origins + ends.points @ root.T)

    def log(self, point: Tensor, tag: str, value: float, last: bool = False) -> None:
        if self.monitor.logging and math.isfinite(value):
            flat = self.flat
            scalars = {tag: value, "sigma": float(flat.variance(point).relu().sqrt())}
            pictures, signals = _Pictures(flat.action.shape, flat.symmetry), flat.signals(point)
            self.monitor.record(scalars, pictures, signals, flat.weights(point), last=last)


def inverse_root(matrix: Tensor) -> Tensor:
    """``root @ root.T`` inverts it, but takes no long step where it is nearly singular."""
    diagonal = matrix.diag()
    scales = diagonal.rsqrt().where(diagonal > 1e-24 * diagonal.max(), 0.0)
    values, vectors = torch.linalg.eigh(matrix * scales * scales[:, None])
    root: Tensor = scales[:, None] * vectors * values.clamp_min(1e-6).rsqrt()
    return root


@dataclass(frozen=True, eq=False)
class _Pictures(Subject):
    symmetry: Symmetry

    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return self.symmetry.distance(truth, estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from .._util.plots import panel_grid

        figure, panels = panel_grid(len(estimates), 4, 2.5)
        if truth is not None and len(truth) == len(estimates):
            moved = self.symmetry.align(estimates, truth).signals
            for panel, signal in zip(panels, moved, strict=True):
                panel.plot(signal.flatten(), color="gold", lw=4.5)
        for k, panel in enumerate(panels):
            panel.plot(estimates[k].flatten())
            panel.set_title(f"signal {k}, weight {float(weights[k]):.3f}")
        return figure
