"""The sample, laid out on rings and shared among the ranks, and EM's steps on any part of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Source
from ...mixture import EMLoop, Passes
from .._pictures import Pictures
from ._band import first_rings, next_rings
from ._classes import Classes
from ._diameter import measure_extent
from ._model import Model
from ._particles import Rows, Whitening
from ._rings import Rings
from ._sample import Drawn, Draws, Streams
from ._step import ImageUpdate, Known


@dataclass(eq=False)
class Trainer:
    """All ranks call its methods together. ``rows`` are places in the sample."""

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
        side = self.whitening.side
        self.rows = torch.arange(len(self.drawn.particles.spectra))
        self.extent = self.source.decide(
            lambda: measure_extent(self.drawn.particles, self.whitening, self.centre)
        )
        self._rings = first_rings(side, self.centre, self.known, self.whitening.band)
        self._held = self._on_rings()
        passes = self.draws(self.rows[:0], self._rings)
        self.update = ImageUpdate(
            Pictures((side, side)), passes, True, True, self.known, self.backend
        )

    def is_late(self) -> bool:
        return any(self.source.gather(self.clock.expired()))

    def model(self, classes: Classes) -> Model:
        return Model(classes, self.whitening, self.known.shift_range(classes))

    def first(self) -> Classes:
        """The mean of the particles as they lie."""
        rows, side = Rows.of(self._held, self._rings), self.whitening.side
        mean, gains, noise = (self._mean(tensor) for tensor in rows)
        signals, one = (
            (mean / (gains[:, None, None] + 1e-30)).flatten()[None],
            torch.ones(1).double(),
        )
        spread, radius = self.known.first_spread(side), self.known.radius or self.extent.radius
        return Classes(signals, one, 1.0, self._rings, noise, spread, radius, gains)

    def on_best_rings(self, classes: Classes, outer_share: float | None) -> Classes:
        rings = next_rings(classes, self.known, self.whitening.band, outer_share)
        return classes if rings == classes.rings else self.with_gains(classes.on(rings))

    def with_gains(self, classes: Classes) -> Classes:
        self._use(classes.rings)
        return replace(classes, gains=self._mean(Rows.of(self._held, self._rings).gains))

    def holds(self, rows: Tensor) -> Tensor:
        """Which of these particles are this rank's."""
        rank, ranks = self.source.rank_among
        return rows % ranks == rank

    def draws(self, rows: Tensor, rings: Rings) -> Draws:
        self._use(rings)
        ranks = self.source.rank_among[1]
        budget = self.source, len(rows), self.clock, self.monitor
        return Draws(*budget, rows=self._held, places=rows[self.holds(rows)] // ranks)

    def streams(self, rings: Rings) -> Streams:
        budget = self.source, self.drawn.total, self.clock, self.monitor
        return Streams(*budget, whitening=self.whitening, rings=rings)

    def run_em(
        self,
        start: Classes,
        passes: Passes,
        steps: int,
        inverse_temperature: float = 1.0,
        *,
        slack: float = 0.0,
        free_weights: bool = True,
        labels: Tensor | None = None,
    ) -> tuple[Classes, bool]:
        """The classes after at most so many steps, and whether they have converged."""
        update = self.update
        update.passes, update.inverse_temperature, update.free_weights = (
            passes,
            inverse_temperature,
            free_weights,
        )
        update.labels = labels
        loop = EMLoop(update, torch.Generator(), accelerate=False, slack=slack, reseed=False)
        # Ranks on different processors may have rounded a split differently.
        end = loop.run(replace(self.source.decide(lambda: start), rings=start.rings), steps)
        assert isinstance(end, Classes)
        self.objective = loop.objectives[-1] if loop.objectives else self.objective
        return end, loop.converged

    def each(
        self, rows: Tensor, rings: Rings, width: int, measure: Callable[[Rows], Tensor]
    ) -> Tensor:
        """``(n, width)``: what ``measure`` gives for each of these particles, on all ranks."""
        parts = [measure(Rows.of(block, rings)).cpu() for block in self.draws(rows, rings).blocks()]
        values = torch.zeros(len(rows), width)
        values[self.holds(rows)] = torch.cat([values[:0], *parts])
        return self.source.reduce(values)

    def _mean(self, values: Tensor) -> Tensor:
        return self.source.reduce(values.sum(0).cpu().double()) / len(self.rows)

    def _use(self, rings: Rings) -> None:
        if rings != self._rings:
            # Never the old and the new in memory.
            self._held = torch.empty(0)
            self.update.passes = self.draws(self.rows[:0], self._rings)
            self._rings = rings
            self._held = self._on_rings()

    def _on_rings(self) -> Tensor:
        rank, ranks = self.source.rank_among
        mine = self.drawn.particles.take(slice(rank, None, ranks))
        mine = mine._replace(backgrounds=mine.backgrounds.float())  # A GPU may have no doubles.
        return self.whitening.rows(mine, self._rings, self.drawn.device)
