"""EM's iteration: plain steps, guarded extrapolations, and the reseeding of empty classes."""

from contextlib import suppress
from dataclasses import dataclass, field

import torch

from ..loss import squared
from ._anderson import Anderson
from ._reseed import Reseeding
from ._step import EMUpdate, OutOfBudget, Parameters, Step

# The paper stops when a step moves the signals by less than K times this, for unit variance.
_TOLERANCE = 1e-5


@dataclass(eq=False)
class EMLoop:
    """Every move is kept only if it raises the objective, so ``best`` never gets worse."""

    update: EMUpdate
    generator: torch.Generator
    accelerate: bool
    unit: float | None = None
    """The signals' size in the paper's stopping rule; their current one by default."""
    slack: float = 0.0
    """It also stops when a step is under this share of the signals' sampling error."""
    reseed: bool = True
    best: Step | None = None
    objectives: list[float] = field(default_factory=list)
    converged: bool = False

    def run(self, start: Parameters, most_steps: int) -> Parameters:
        """Make at most ``most_steps`` plain steps, and stop sooner if time or passes run out."""
        with suppress(OutOfBudget):
            self._converge(self._keep(self.update(start)), most_steps - 1)
        return start if self.best is None else self.best.end

    def _converge(self, step: Step, steps_left: int) -> None:
        update, anderson = self.update, Anderson(step)
        reseeding = Reseeding(update, self.generator)
        while steps_left:
            steps_left -= 1
            if self.reseed and (reseeded := reseeding(step, self._has_converged(step))) is not None:
                step, anderson = self._keep(reseeded), Anderson(reseeded)
                continue
            if self._has_converged(step):
                break
            step = self._keep(update(step.end))
            anderson.remember(step)
            if self.accelerate and steps_left and not self._has_converged(step):
                # Each extrapolation follows a plain step, and is kept only if it does as well.
                extrapolated = update(
                    anderson.propose(step, update.free_weights, update.free_sigma)
                )
                anderson.judge(extrapolated.objective >= step.objective)
                if extrapolated.objective >= step.objective:
                    step = self._keep(extrapolated)
                    anderson.remember(extrapolated)
        self.converged = self._has_converged(step)

    def _has_converged(self, step: Step) -> bool:
        signals, moves = step.end.signals, step.end.signals - step.start.signals
        unit = self.unit or float(squared(signals).mean().sqrt())
        return step.length < self.slack or float(moves.norm()) <= len(signals) * _TOLERANCE * unit

    def _keep(self, step: Step) -> Step:
        self.best = step
        self.objectives.append(step.objective)
        self.record()
        return step

    def record(self, last: bool = False) -> None:
        update, monitor = self.update, self.update.passes.monitor
        if monitor.logging and (step := self.best) is not None:
            scalars = {
                "em/log_posterior": step.objective,
                "em/step_norm": float((step.end.signals - step.start.signals).norm()),
                "sigma": step.end.variance**0.5,
            }
            signals = update.render(step.end.signals)
            monitor.record(scalars, update.space, signals, step.end.weights, last=last)
