"""EM at work on the sample: a few steps at a time, and tests of whether more classes would pay."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._checks import Backend
from ..._clock import Clock
from ...data import Source
from ...mixture import EMLoop, Passes
from ...monitor import Monitor
from .._pictures import Pictures
from ._band import first_rings, next_rings
from ._classes import Classes
from ._locate import Locator
from ._model import Model
from ._particles import Rows, Whitening
from ._rings import Rings
from ._sample import Drawn, Draws, Streams
from ._step import ImageStepper, Known
from ._variation import Variation

STEPS = 3
# While classes multiply, the log likelihood is multiplied by this, and by the second while there
# are fewer than the third. Without that, the halves of a split merge again.
_SHARP, _SHARPEST, _FEW = 1.25, 2.0, 4
# A batch has this many particles for each class, or in all, or this share of the sample. Larger
# ones do worse: their luck is what leads out of local maxima.
_PER_CLASS, _LEAST_BATCH, _OF_SAMPLE = 60, 400, 0.15
# EM has settled when a step is under this share of the classes' sampling error.
_SLACK = 0.3
# The first guess of the shifts' deviation, as a share of the box.
_FIRST_SPREAD = 0.04
# More classes pay if each unseen particle gains this many nats, and this share of their energy.
_GAIN, _OF_ENERGY = 0.05, 0.005


@dataclass(eq=False)
class Trainer:
    """All ranks call its methods together."""

    source: Source
    drawn: Drawn
    whitening: Whitening
    centre: float
    known: Known
    backend: Backend
    clock: Clock
    monitor: Monitor
    objective: float = field(default=math.nan, init=False)
    """Of the latest step."""

    def __post_init__(self) -> None:
        self._count, side = len(self.drawn.particles.spectra), self.whitening.side
        self._rings = first_rings(side, self.centre, self.known)
        budget = self.source, self._count, self.clock, self.monitor
        self._draws = Draws(*budget, rows=self._rows(), size=0)
        subject = Pictures((side, side))
        self._stepper = ImageStepper(subject, self._draws, True, True, self.known, self.backend)

    def is_late(self) -> bool:
        return any(self.source.gather(self.clock.expired()))

    def model(self, classes: Classes) -> Model:
        return Model(classes, self.whitening, self.known.shift_range(classes))

    def batch(self, K: int) -> int:
        wanted = max(_PER_CLASS * K, _LEAST_BATCH, int(_OF_SAMPLE * self._count))
        return min(wanted, self._count)

    def first(self) -> Classes:
        """The mean of the particles as they lie."""
        rows, side = Rows.of(self._draws.rows, self._rings), self.whitening.side
        gains = self.source.reduce(rows.gains.sum(0).cpu()) + 1e-12
        mean = self.source.reduce(rows.coefficients.sum(0).cpu()) / gains[:, None, None]
        noise = self.source.reduce(rows.powers.sum(0).cpu().double()) / self._count
        one = torch.ones(1).double()
        spread = (self.known.max_shift or 0) / 2 or _FIRST_SPREAD * side
        radius = self.known.radius or side / 2
        return Classes(mean.flatten()[None].double(), one, 1.0, self._rings, noise, spread, radius)

    def on_best_rings(self, classes: Classes, may_grow: bool) -> Classes:
        rings = next_rings(classes, self._gains(classes), self.known, may_grow or classes.K >= _FEW)
        return classes if rings == classes.rings else classes.on(rings)

    def explore(self, classes: Classes) -> Classes:
        """Sharpened steps, each on the next batch."""
        self._use(classes.rings)
        self._draws.size = self.batch(classes.K)
        return self._climb(classes, self._draws, _sharpness(classes))[0]

    def settle(self, classes: Classes, free_weights: bool, on_all: bool) -> tuple[Classes, bool]:
        """Plain steps on the whole sample, or ``on_all`` images; and whether they converged."""
        self._use(classes.rings)
        passes: Passes = replace(self._draws, size=self._count)
        if on_all and self.drawn.total > self._count:
            budget = self.source, self.drawn.total, self.clock, self.monitor
            passes = Streams(*budget, whitening=self.whitening, rings=classes.rings)
        self.monitor.stage("refining", STEPS * passes.count, "images")
        return self._climb(classes, passes, slack=_SLACK, free_weights=free_weights)

    def variation(self, classes: Classes, per_class: int = 100) -> Variation:
        def measure() -> Variation:
            held = self._draws.rows
            count = min(max(per_class * classes.K, _LEAST_BATCH), len(held))
            first = min(self._draws.first, len(held) - count)
            rows = Rows.of(held[first : first + count], classes.rings)
            locator = Locator(self.model(classes), self.backend, self._stepper.poses(classes))
            return Variation.of(classes, rows, locator.of_rows(rows))

        self._use(classes.rings)
        return self.source.decide(measure)

    def distances(self, classes: Classes) -> Tensor:
        """``(K, K)``: squared, at the best pose, and over each pair's total energy."""
        self._stepper.poses(classes)
        return self._stepper.distances(self._whitened(classes).flatten(1))

    def energies(self, classes: Classes) -> Tensor:
        """``(K,)``, over the noise's variance."""
        return self._whitened(classes).square().sum((1, 2, 3))

    def better(self, classes: Classes, other: Classes) -> Classes | None:
        """``other`` after a few steps, if it then does clearly better on particles held back."""
        (_, score), (other, other_score) = self._tested(classes), self._tested(other)
        energy = float(classes.weights @ self.energies(classes))
        return other if other_score > score + _GAIN + _OF_ENERGY * energy else None

    def _tested(self, classes: Classes) -> tuple[Classes, float]:
        self._use(classes.rings)
        rows, third, most = self._draws.rows, self._count // 3, 2 * self.batch(classes.K)
        cut, objective = len(rows) // 3, self.objective
        unseen = replace(self._draws, rows=rows[:cut], count=third, size=third, first=0)
        seen = replace(unseen, rows=rows[cut:], count=self._count - third, size=most)
        classes = self._climb(self._climb(classes, seen, _sharpness(classes))[0], seen)[0]
        self._climb(classes, unseen, steps=1)
        score, self.objective = self.objective, objective
        return classes, -math.inf if self.is_late() else score

    def _climb(
        self,
        start: Classes,
        passes: Passes,
        sharpness: float = 1.0,
        *,
        steps: int = STEPS,
        slack: float = 0.0,
        free_weights: bool = True,
    ) -> tuple[Classes, bool]:
        stepper = self._stepper
        stepper.passes, stepper.sharpness, stepper.free_weights = passes, sharpness, free_weights
        climb = EMLoop(stepper, torch.Generator(), accelerate=False, slack=slack, repair=False)
        end = climb.run(start, steps)
        assert isinstance(end, Classes)
        self.objective = climb.objectives[-1] if climb.objectives else self.objective
        return end, climb.converged

    def _whitened(self, classes: Classes) -> Tensor:
        return classes.coefficients * (self._gains(classes) / classes.noise).sqrt()[:, None, None]

    def _gains(self, classes: Classes) -> Tensor:
        self._use(classes.rings)
        own = Rows.of(self._draws.rows, classes.rings).gains.sum(0).cpu()
        return self.source.reduce(own) / self._count

    def _use(self, rings: Rings) -> None:
        if rings != self._rings:
            self._rings, self._stepper.passes = rings, self._draws
            self._draws.rows = torch.empty(0)  # Never the old and the new in memory.
            self._draws.rows = self._rows()

    def _rows(self) -> Tensor:
        rank, ranks = self.source.rank_among
        own = self.drawn.particles.take(slice(rank, None, ranks))
        return self.whitening.rows(own, self._rings, self.drawn.device)


def _sharpness(classes: Classes) -> float:
    return _SHARPEST if classes.K < _FEW else _SHARP
