"""EM in any space: its loop, its acceleration and its reseeding. A space supplies the step."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._util.clock import Clock
from .._util.monitor import Monitor, Subject
from ..io import Batch, Source
from ..loss import squared

# Directions with less than this share of the largest singular value are rounding error.
_RANK_CUT = 1e-7


# One step, which is one pass over a source.


@dataclass(frozen=True)
class EMSettings:
    """Of EM's loop, in any space."""

    tolerance: float = 1e-5
    """The paper stops when a step moves signals of unit variance by less than K times this."""
    scoring_tolerance: float = 0.05
    """Scoring stops when its next step would be under this share of the sampling error."""
    scoring_steps: int = 12
    failed_scorings: int = 3
    """EM takes over after so many steps, or when so many have not raised the objective."""
    memory: int = 24
    """The steps from which the fixed point is extrapolated."""
    first_reach: float = 30.0
    """An extrapolation is shortened to this many plain steps at first. The reach then adapts."""
    idle_count: float = 2.0
    idle_share: float = 1e-4
    """A class is reseeded if it has fewer observations than ``idle_count``, or than this share."""
    duplicates: float = 0.01
    """It is also reseeded if its squared distance from another is this share of their energy."""
    reseedings_per_class: int = 3
    failed_reseedings: int = 2
    """A reseeding takes three passes, so both their number and their failures are limited."""


class OutOfBudget(Exception):
    """No time or passes are left."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """``(K, L)`` signals less the data's mean, ``(K,)`` weights and sigma^2; on the CPU."""

    signals: Tensor
    weights: Tensor
    variance: float

    @property
    def precision(self) -> float:
        """The inverse variance of each real number in an observation."""
        return (1 + self.signals.is_complex()) / self.variance


@dataclass(frozen=True, eq=False)
class Step:
    start: Parameters
    objective: float
    """The log posterior per observation at ``start``."""
    end: Parameters
    masses: Tensor
    """``(K,)``: how many observations each class holds at ``start``."""
    outliers: int = 0
    """How many are more probably in no class."""
    length: float = math.inf
    """Of the largest signal's move, in units of its sampling error, if that is known."""

    def without_empty(self, share: float, reals: int) -> "Step":
        """For rows of so many real numbers, this ``share`` of which hold no noise to count."""
        objective = self.objective + share * reals / 2 * math.log(self.start.variance)
        end = replace(self.end, variance=self.end.variance / (1 - share))
        return replace(self, objective=objective, end=end)

    def holding(self, *, weights: bool, variance: bool) -> "Step":
        """The same step, with those parameters left as they were."""
        start, end = self.start, self.end
        end = replace(end, weights=start.weights) if weights else end
        return replace(self, end=replace(end, variance=start.variance) if variance else end)


@dataclass(eq=False)
class Passes:
    """Passes over a source of ``count`` observations, for as long as the budget lasts."""

    source: Source
    count: int
    clock: Clock
    monitor: Monitor
    most: float = math.inf
    made: int = 0

    def __iter__(self) -> Iterator[Tensor]:
        return (batch.values for batch in self.batches())

    def begin(self) -> None:
        """The ranks of a sharded source stop together, and so only between passes."""
        if self.made >= self.most or any(self.source.gather(self.clock.expired())):
            raise OutOfBudget

    def batches(self) -> Iterator[Batch]:
        """One pass."""
        self.begin()
        seen = 0
        for batch in self.source.batches(check=False):
            if self.clock.expired() and not self.source.sharded:
                raise OutOfBudget
            if len(batch.values):
                seen += len(batch.values)
                yield batch
        if (seen := sum(self.source.gather(seen))) != self.count:
            raise ValueError(
                f"The source gave {self.count:,} observations and then {seen:,}. EM needs "
                "the same ones in every pass: give a tensor, a list, a Dataset or paths."
            )
        self.made += 1
        self.monitor.advance()


@dataclass(eq=False)
class EMUpdate(ABC):
    space: Subject
    passes: Passes
    free_weights: bool
    free_sigma: bool

    @abstractmethod
    def __call__(self, start: Parameters) -> Step:
        """Make one pass."""

    @abstractmethod
    def distances(self, signals: Tensor) -> Tensor:
        """``(K, K)``: squared distances at the best alignment, over each pair's total energy."""

    @abstractmethod
    def render(self, signals: Tensor) -> Tensor:
        """The parameters' signals as the user sees them."""

    def new_class(self, parameters: Parameters, generator: torch.Generator) -> Tensor | None:
        """A signal for an idle class to start again from, if the space can find one."""
        return None


# EM's iteration: plain steps, guarded extrapolations, and the reseeding of empty classes.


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
    settings: EMSettings = EMSettings()
    scoring: Callable[[Step], Step] | None = None
    """Makes a step of Fisher scoring out of one of EM. Those come first, while they do well."""
    best: Step | None = None
    objectives: list[float] = field(default_factory=list)
    converged: bool = False

    def run(self, start: Parameters, most_steps: int) -> Parameters:
        """Make at most ``most_steps`` plain steps, and stop sooner if time or passes run out."""
        with suppress(OutOfBudget):
            step = self._keep(self.update(start))
            if self.scoring is not None:
                step = self._score(step, self.scoring, min(most_steps, self.settings.scoring_steps))
            if not self.converged:
                self._converge(step, most_steps - len(self.objectives))
        return start if self.best is None else self.best.end

    def _score(self, step: Step, scoring: Callable[[Step], Step], most_steps: int) -> Step:
        """Returns the best step of EM that it came by."""
        trial, before, failures = step, 0.0, 0
        while True:
            ahead = scoring(trial)
            # The next step would be shorter than this one by as much as this one is than the last.
            rate, before = ahead.length / max(before, ahead.length, 1e-300), ahead.length
            if trial is step and ahead.length * rate < self.settings.scoring_tolerance:
                self.best, self.converged = ahead, True
                return step
            if len(self.objectives) >= most_steps or failures >= self.settings.failed_scorings:
                return step
            if (trial := self.update(ahead.end)).objective >= step.objective:
                step = self._keep(trial)
            else:
                failures += 1

    def _converge(self, step: Step, steps_left: int) -> None:
        update, anderson = self.update, Anderson(step, self.settings)
        reseeding = Reseeding(update, self.generator, self.settings)
        while steps_left:
            steps_left -= 1
            if self.reseed and (reseeded := reseeding(step, self._has_converged(step))) is not None:
                step, anderson = self._keep(reseeded), Anderson(reseeded, self.settings)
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
        least_move = len(signals) * self.settings.tolerance * unit
        return step.length < self.slack or float(moves.norm()) <= least_move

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


# Anderson extrapolation of EM's fixed point from its recent steps.


class Anderson:
    def __init__(self, first: Step, settings: EMSettings) -> None:
        self._reference = reference = first.end
        self._starts: deque[Tensor] = deque(maxlen=settings.memory)
        self._ends: deque[Tensor] = deque(maxlen=settings.memory)
        self._reach, self._length = settings.first_reach, 0.0
        # In the metric of the complete data's information, EM's Jacobian is symmetric.
        self._roots = reference.weights.clamp_min(1e-4).sqrt()
        self._reals = reference.signals.shape[1] * (1 + reference.signals.is_complex())
        self.remember(first)

    def remember(self, step: Step) -> None:
        self._starts.append(self._encode(step.start))
        self._ends.append(self._encode(step.end))

    def judge(self, accepted: bool) -> None:
        """Reach further after a success, and less far after a failure."""
        self._reach = max(self._reach, 3 * self._length) if accepted else max(self._length / 3, 1.0)

    def propose(self, step: Step, free_weights: bool, free_sigma: bool) -> Parameters:
        """A guess at the fixed point, where ``step`` is the latest and at least one came before."""
        starts, ends = torch.stack(list(self._starts)), torch.stack(list(self._ends))
        moves = ends - starts
        responses, changes = (moves[:-1] - moves[-1]).T, (ends[:-1] - ends[-1]).T
        sizes = torch.linalg.vector_norm(responses, dim=0).clamp_min(1e-300)
        amounts = torch.linalg.pinv(responses / sizes, rtol=_RANK_CUT) @ -moves[-1]
        extrapolated = changes @ (amounts / sizes)
        if extrapolated @ moves[-1] < 0:
            # That fixed point lies downhill, so it is a saddle: go on the way EM is going instead.
            extrapolated = moves[-1] * self._reach
        length = float(extrapolated.norm() / moves[-1].norm().clamp_min(1e-300))
        self._length = min(length, self._reach)
        guess = self._decode(ends[-1] + extrapolated * (self._length / max(length, 1e-300)))
        return Parameters(
            guess.signals,
            guess.weights if free_weights else step.end.weights,
            guess.variance if free_sigma else step.end.variance,
        )

    def _encode(self, parameters: Parameters) -> Tensor:
        signals = parameters.signals * self._roots[:, None] * math.sqrt(self._reference.precision)
        weights = parameters.weights / self._roots
        variance = weights.new_tensor([parameters.variance / self._reference.variance])
        parts = torch.view_as_real(signals) if signals.is_complex() else signals
        return torch.cat([parts.flatten(), weights, variance * math.sqrt(self._reals / 2)])

    def _decode(self, point: Tensor) -> Parameters:
        like, K = self._reference.signals, len(self._roots)
        parts, weights, variance = point.split([K * self._reals, K, 1])
        signals = parts.clone().view(like.dtype).view_as(like) / math.sqrt(
            self._reference.precision
        )
        weights = (weights * self._roots).clamp_min(1e-12)
        ratio = max(float(variance) / math.sqrt(self._reals / 2), 1e-3)
        return Parameters(
            signals / self._roots[:, None],
            weights / weights.sum(),
            ratio * self._reference.variance,
        )


# Getting EM out of poor local maxima: empty or duplicate classes, or weights out of order.


@dataclass(eq=False)
class Reseeding:
    update: EMUpdate
    generator: torch.Generator
    settings: EMSettings
    _tried: int = 0
    _failed: int = 0

    def __call__(self, step: Step, has_converged: bool) -> Step | None:
        """A better step than this one, if something is amiss and mending it pays."""
        most = self.settings.reseedings_per_class * len(step.masses)
        if self._failed >= self.settings.failed_reseedings or self._tried >= most:
            return None
        if (spare := self._spare(step)) is not None:
            start = self._reseeded(step.end, spare)
        else:
            start = self._reordered(step) if has_converged else None
        if start is None:
            return None
        trial = self.update(self.update(start).end)
        better = trial.objective > step.objective
        self._tried += 1
        # If the same class is idle again, the gain came from the two further steps alone.
        if not better or (spare is not None and self._spare(trial) == spare):
            self._failed += 1
        return trial if better else None

    def _spare(self, step: Step) -> int | None:
        masses, settings = step.masses, self.settings
        if len(masses) == 1:
            return None
        if masses.min() < max(settings.idle_count, settings.idle_share * float(masses.sum())):
            return int(masses.argmin())
        distances = self.update.distances(step.end.signals).fill_diagonal_(1)
        if not distances.min() < settings.duplicates:
            return None
        return min(divmod(int(distances.argmin()), len(masses)), key=lambda k: float(masses[k]))

    def _reseeded(self, end: Parameters, spare: int) -> Parameters | None:
        if (new_class := self.update.new_class(end, self.generator)) is None:
            return None
        signals, weights = end.signals.clone(), end.weights.clone()
        signals[spare] = new_class
        if self.update.free_weights:
            weights[spare] = 1 / len(weights)
        return replace(end, signals=signals, weights=weights / weights.sum())

    def _reordered(self, step: Step) -> Parameters | None:
        """With fixed weights, the signals ordered so that larger classes get larger weights."""
        weights = step.end.weights
        order = step.masses.argsort()[weights.argsort().argsort()]
        if self.update.free_weights or torch.equal(weights[order], weights):
            return None
        return replace(step.end, signals=step.end.signals[order])
