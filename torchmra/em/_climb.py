"""EM's iteration: plain steps, guarded extrapolations, and repairs of idle classes."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch

from ..model import squared
from ._anderson import Anderson
from ._posterior import Parameters
from ._step import OutOfBudget, Step, Stepper

# The paper stops when a step moves the signals by less than K times this, for unit variance.
_TOLERANCE = 1e-5
# A class is idle with fewer observations than this, or this share of them.
_IDLE_COUNT, _IDLE_SHARE = 2.0, 1e-4
# Two signals are twins if their squared distance is under this share of their energy.
_TWINS = 0.02
# A repair takes three passes, so they are rationed.
_FAILED_REPAIRS, _REPAIRS_PER_CLASS = 2, 3


@dataclass(eq=False)
class Climb:
    """Every move is kept only if it raises the objective, so ``best`` never gets worse."""

    stepper: Stepper
    generator: torch.Generator
    accelerate: bool
    unit: float | None
    """The signals' size in the stopping rule; their current one by default."""
    best: Step | None = None
    objectives: list[float] = field(default_factory=list)
    converged: bool = False
    _repairs: int = 0
    _failures: int = 0

    def run(self, start: Parameters, most_steps: int) -> Parameters:
        """Climb for at most ``most_steps`` plain steps, or until the stepper's budget ends."""
        with suppress(OutOfBudget):
            self._converge(self._keep(self.stepper(start)), most_steps - 1)
        return start if self.best is None else self.best.end

    def _converge(self, step: Step, steps_left: int) -> None:
        stepper, anderson = self.stepper, Anderson(step)
        while steps_left:
            steps_left -= 1
            if (repaired := self._repair(step)) is not None:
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
        signals = step.end.signals
        unit = self.unit or float(squared(signals).mean().sqrt())
        return float((signals - step.start.signals).norm()) <= len(signals) * _TOLERANCE * unit

    def _repair(self, step: Step) -> Step | None:
        """Restart an idle or twin class from a poorly explained observation, if that pays."""
        if self._failures >= _FAILED_REPAIRS or self._repairs >= _REPAIRS_PER_CLASS * len(
            step.masses
        ):
            return None
        spare = self._spare(step)
        if (
            start := self._reordered(step) if spare is None else self._revived(step, spare)
        ) is None:
            return None
        trial = self.stepper(self.stepper(start).end)
        better = trial.objective > step.objective
        self._repairs += 1
        # If the same class is idle again, the gain came from the two further steps alone.
        self._failures += not better or (spare is not None and self._spare(trial) == spare)
        return trial if better else None

    def _spare(self, step: Step) -> int | None:
        masses, signals = step.masses, step.end.signals
        if len(masses) == 1:
            return None
        if masses.min() < max(_IDLE_COUNT, _IDLE_SHARE * float(masses.sum())):
            return int(masses.argmin())
        spectra, energies = torch.fft.fft(signals), squared(signals).sum(1)
        overlaps = torch.fft.ifft(spectra[:, None] * spectra.conj()).real.amax(-1)
        distances = (1 - 2 * overlaps / (energies[:, None] + energies)).fill_diagonal_(1)
        if not distances.min() < _TWINS / 2:
            return None
        return min(divmod(int(distances.argmin()), len(masses)), key=lambda k: float(masses[k]))

    def _revived(self, step: Step, spare: int) -> Parameters:
        end, stepper = step.end, self.stepper
        row = stepper.poorly_explained(end, self.generator)
        signals, weights = end.signals.clone(), end.weights.clone()
        signals[spare] = row * stepper.prior_variance / (stepper.prior_variance + end.variance)
        if stepper.free_weights:
            weights[spare] = 1 / len(weights)
        return Parameters(signals, weights / weights.sum(), end.variance)

    def _reordered(self, step: Step) -> Parameters | None:
        """With fixed weights, the signals ordered so that larger classes get larger weights."""
        if self.stepper.free_weights or not self._settled(step):
            return None
        weights = step.end.weights
        order = step.masses.argsort()[weights.argsort().argsort()]
        if torch.equal(weights[order], weights):
            return None
        return replace(step.end, signals=step.end.signals[order])

    def _keep(self, step: Step) -> Step:
        self.best = step
        self.objectives.append(step.objective)
        self.record()
        return step

    def record(self, last: bool = False) -> None:
        if self.stepper.monitor.logging and (step := self.best) is not None:
            scalars = {
                "em/log_posterior": step.objective,
                "em/step_norm": float((step.end.signals - step.start.signals).norm()),
                "sigma": step.end.variance**0.5,
            }
            signals = step.end.signals + self.stepper.survey.level
            self.stepper.monitor.record(scalars, signals, step.end.weights, last=last)
