"""EM's iteration: plain steps, guarded extrapolations, and repairs of idle classes."""

from contextlib import suppress
from dataclasses import dataclass, field

import torch

from ..loss import squared
from ._anderson import Anderson
from ._reseed import Repairs
from ._step import OutOfBudget, Parameters, Step, Stepper

# The paper stops when a step moves the signals by less than K times this, for unit variance.
_TOLERANCE = 1e-5


@dataclass(eq=False)
class EMLoop:
    """Every move is kept only if it raises the objective, so ``best`` never gets worse."""

    stepper: Stepper
    generator: torch.Generator
    accelerate: bool
    unit: float | None = None
    """The signals' size in the paper's stopping rule; their current one by default."""
    slack: float = 0.0
    """It also stops when a step is under this share of the signals' sampling error."""
    repair: bool = True
    best: Step | None = None
    objectives: list[float] = field(default_factory=list)
    converged: bool = False

    def run(self, start: Parameters, most_steps: int) -> Parameters:
        """EMLoop for at most ``most_steps`` plain steps, or until the stepper's budget ends."""
        with suppress(OutOfBudget):
            self._converge(self._keep(self.stepper(start)), most_steps - 1)
        return start if self.best is None else self.best.end

    def _converge(self, step: Step, steps_left: int) -> None:
        stepper, anderson = self.stepper, Anderson(step)
        repairs = Repairs(stepper, self.generator)
        while steps_left:
            steps_left -= 1
            if self.repair and (repaired := repairs(step, self._settled(step))) is not None:
                step, anderson = self._keep(repaired), Anderson(repaired)
                continue
            if self._settled(step):
                break
            step = self._keep(stepper(step.end))
            anderson.remember(step)
            if self.accelerate and steps_left and not self._settled(step):
                # Plain steps and leaps alternate, so each leap is held against the objective that
                # the plain step really reached. Both kinds of pass add to Anderson's memory.
                leap = stepper(anderson.propose(step, stepper.free_weights, stepper.free_sigma))
                anderson.judge(leap.objective >= step.objective)
                if leap.objective >= step.objective:
                    step = self._keep(leap)
                    anderson.remember(leap)
        self.converged = self._settled(step)

    def _settled(self, step: Step) -> bool:
        signals, moves = step.end.signals, step.end.signals - step.start.signals
        unit = self.unit or float(squared(signals).mean().sqrt())
        return step.length < self.slack or float(moves.norm()) <= len(signals) * _TOLERANCE * unit

    def _keep(self, step: Step) -> Step:
        self.best = step
        self.objectives.append(step.objective)
        self.record()
        return step

    def record(self, last: bool = False) -> None:
        stepper, monitor = self.stepper, self.stepper.passes.monitor
        if monitor.logging and (step := self.best) is not None:
            scalars = {
                "em/log_posterior": step.objective,
                "em/step_norm": float((step.end.signals - step.start.signals).norm()),
                "sigma": step.end.variance**0.5,
            }
            signals = stepper.render(step.end.signals)
            monitor.record(scalars, stepper.space, signals, step.end.weights, last=last)
