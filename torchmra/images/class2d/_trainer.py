"""The sample on rings, shared among the ranks, and the classes as a mixture fitted to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Source
from ...mixture import EMLoop, Passes
from .._metrics import ImageSubject
from .._settings import ImageClassSearchSettings
from ._classes import Classes, ClassModel
from ._expect import PosePosterior, ProjectionMatching
from ._particles import Drawn, Extent, Rows, SamplePasses, SourcePasses, Whitening
from ._pose_refinement import InPlanePoses, InPlaneRefinement
from ._rings import Rings, as_complex, as_parts
from ._search_space import SearchLimits
from ._step import ImageUpdate


@dataclass(eq=False)
class Trainer:
    """All ranks call its methods together. ``rows`` are places in the sample."""

    source: Source
    drawn: Drawn
    whitening: Whitening
    centre: float
    extent: Extent
    limits: SearchLimits
    settings: ImageClassSearchSettings
    backend: Backend
    clock: Clock
    monitor: Monitor
    objective: float = field(default=math.nan, init=False)
    """Of the latest step."""

    def __post_init__(self) -> None:
        side = self.whitening.side
        self.rows = torch.arange(len(self.drawn.particles.spectra))
        self._rings = self.limits.first_rings(side, self.centre, self.whitening.band)
        self._held = self._on_rings()
        passes = self.draws(self.rows[:0], self._rings)
        self.update = ImageUpdate(
            ImageSubject((side, side)), passes, True, True, self.limits, self.backend
        )

    def is_late(self) -> bool:
        return any(self.source.gather(self.clock.expired()))

    def model(self, classes: Classes) -> ClassModel:
        return ClassModel(classes, self.whitening, self.limits.shift_range(classes))

    def first(self) -> Classes:
        """The mean of the particles as they lie."""
        rows, side = Rows.of(self._held, self._rings), self.whitening.side
        mean, gains, noise = (self._mean(tensor) for tensor in rows)
        signals = (mean / (gains[:, None, None] + 1e-30)).flatten()[None]
        weights = torch.ones(1).double()
        spread, radius = self.limits.first_spread(side), self.limits.radius or self.extent.radius
        return Classes(signals, weights, 1.0, self._rings, noise, spread, radius, gains)

    def on_best_rings(self, classes: Classes, outer_share: float | None) -> Classes:
        rings = self.limits.next_rings(classes, self.whitening.band, outer_share)
        return classes if rings == classes.rings else self.with_gains(classes.on(rings))

    def with_gains(self, classes: Classes) -> Classes:
        self._use(classes.rings)
        return replace(classes, gains=self._mean(Rows.of(self._held, self._rings).gains))

    def holds(self, rows: Tensor) -> Tensor:
        """Which of these particles are this rank's."""
        rank, ranks = self.source.rank_among
        return rows % ranks == rank

    def draws(self, rows: Tensor, rings: Rings) -> SamplePasses:
        self._use(rings)
        ranks = self.source.rank_among[1]
        budget = self.source, len(rows), self.clock, self.monitor
        return SamplePasses(*budget, rows=self._held, places=rows[self.holds(rows)] // ranks)

    def streams(self, rings: Rings) -> SourcePasses:
        budget = self.source, self.drawn.total, self.clock, self.monitor
        return SourcePasses(*budget, whitening=self.whitening, rings=rings)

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
        update.passes, update.labels = passes, labels
        update.inverse_temperature, update.free_weights = inverse_temperature, free_weights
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
            # The old rows are freed first, so that both are never in memory at once.
            self._held = torch.empty(0)
            self.update.passes = self.draws(self.rows[:0], self._rings)
            self._rings = rings
            self._held = self._on_rings()

    def _on_rings(self) -> Tensor:
        rank, ranks = self.source.rank_among
        mine = self.drawn.particles.take(slice(rank, None, ranks))
        mine = mine._replace(backgrounds=mine.backgrounds.float())  # A GPU may have no doubles.
        return self.whitening.rows(mine, self._rings, self.drawn.device)


@dataclass(frozen=True, eq=False)
class ImageMixture:
    """The classes, as the shared moves and comparisons see a mixture.

    ``rows`` are places in the trainer's sample. All ranks call its methods together.
    """

    trainer: Trainer
    classes: Classes

    @property
    def weights(self) -> Tensor:
        return self.classes.weights

    @property
    def means(self) -> Tensor:
        """``(K, D)``, in units of a typical particle's noise."""
        return (self.classes.coefficients * self.classes.roots).flatten(1)

    def with_classes(self, means: Tensor, weights: Tensor) -> Self:
        classes = self.classes
        coefficients = means.view(-1, *classes.rings.shape) / classes.roots
        return replace(self, classes=classes.with_coefficients(coefficients, weights))

    def on_best_rings(self, outer_share: float | None) -> Self:
        return replace(self, classes=self.trainer.on_best_rings(self.classes, outer_share))

    def iterate(self, rows: Tensor, steps: int, inverse_temperature: float = 1.0) -> Self:
        passes = self.trainer.draws(rows, self.classes.rings)
        classes, _ = self.trainer.run_em(self.classes, passes, steps, inverse_temperature)
        return replace(self, classes=classes)

    def log_likelihood(self, rows: Tensor) -> Tensor:
        return self._each(rows, 1, lambda found: found.log_likelihood[:, None])[:, 0]

    def evidence(self, rows: Tensor) -> Tensor:
        return self._each(rows, 1, lambda found: found.evidence[:, None])[:, 0]

    def posterior(self, rows: Tensor) -> Tensor:
        return self._each(rows, self.classes.K, lambda found: found.probabilities)

    def members(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which ``rows`` are particles; their classes; and which of them are unaligned."""

        def measure(found: PosePosterior) -> Tensor:
            unaligned = found.unaligned(self.trainer.limits.settings)
            columns = found.outliers, found.probabilities.argmax(1), unaligned
            return torch.stack([column.float() for column in columns], 1)

        outliers, labels, unaligned = self._each(rows, 3, measure).long().unbind(1)
        return rows[outliers == 0], labels[outliers == 0], unaligned[outliers == 0] > 0

    def deviations(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """How the particles among the ``rows`` still differ once aligned, and their classes."""
        classes, trainer = self.classes, self.trainer
        model, poses = trainer.model(classes), trainer.update.poses(classes)
        refinement = InPlaneRefinement(model, poses.settings, trainer.backend, poses)

        def measure(block: Rows) -> Tensor:
            found = refinement.of_rows(block)
            labels = found.classes.where(~found.outliers, -1).cpu()
            return torch.column_stack([labels, _residuals(classes, block, found).flatten(1)])

        table = trainer.each(rows, classes.rings, 1 + classes.signals.shape[1], measure)
        table = table[table[:, 0] >= 0]
        labels, left = table[:, 0].long(), table[:, 1:].unflatten(1, classes.rings.shape)
        return _deviations(classes, left, labels, trainer.settings), labels

    def distances(self, rows: Tensor) -> Tensor:
        """As if each particle were its class, which has far less noise."""
        self.trainer.update.poses(self.classes)
        energies = self.means.square().sum(1)
        between = self.trainer.update.distances(self.means) * (energies + energies[:, None])
        return between.repeat_interleave((self.weights * len(rows)).round().long(), 0)

    def _each(self, rows: Tensor, width: int, measure: Callable[[PosePosterior], Tensor]) -> Tensor:
        classes, trainer = self.classes, self.trainer
        poses = trainer.update.poses(classes)
        matching = ProjectionMatching(classes, poses, trainer.drawn.device, trainer.backend)
        return trainer.each(
            rows, classes.rings, width, lambda block: measure(matching(block))
        ).double()


def _residuals(classes: Classes, rows: Rows, found: InPlanePoses) -> Tensor:
    """``(n, Q, 2, M)``: what the classes leave of the aligned particles, with white unit noise."""
    centred = classes.rings.move(rows.coefficients.cpu(), -found.shifts.cpu())
    phases = torch.exp(1j * found.angles.cpu()[:, None, None] * torch.arange(classes.rings.M))
    gains = rows.gains.cpu()[..., None, None]
    left = as_parts(as_complex(centred) * phases)
    left -= gains * classes.coefficients.float()[found.classes.cpu()]
    return left / (gains * classes.noise.float()[:, None, None] + 1e-30).sqrt()


def _deviations(
    classes: Classes, left: Tensor, labels: Tensor, settings: ImageClassSearchSettings
) -> Tensor:
    """``(n, D)``: the part of the residuals ``left`` in which two views could differ."""
    rings, whitened = classes.rings, classes.coefficients * classes.roots
    signal = classes.weights @ whitened.square().sum((2, 3)) / rings.areas
    emphasis = (signal / signal.max().clamp_min(1e-30)) ** settings.split_emphasis
    window = (emphasis[:, None] * rings.mask(classes.radius)).float()
    rows = torch.einsum("mpq,nqim->npim", window, left).flatten(1)
    trivial = (_trivial_changes(classes) * classes.roots).float()
    bases = torch.linalg.qr(torch.einsum("mpq,ktqim->kpimt", window, trivial).flatten(1, 3)).Q
    for k in labels.unique():
        members = rows[labels == k]
        members = members - members.mean(0)
        members = members - members @ bases[k] @ bases[k].T
        lengths = members.norm(dim=1, keepdim=True) + 1e-12
        longest = settings.longest_deviation * lengths.median()
        rows[labels == k] = members * (longest / lengths).clamp_max(1)
    return rows


def _trivial_changes(classes: Classes) -> Tensor:
    """``(K, 4, Q, 2, M)``: of contrast, angle and position. They are no reason for a split."""
    coefficients, rings = classes.coefficients, classes.rings
    turned = as_parts(as_complex(coefficients) * (1j * torch.arange(rings.M)))
    moved = [
        rings.move(coefficients, step.expand(len(coefficients), 2)) - coefficients
        for step in 0.01 * torch.eye(2)
    ]
    return torch.stack([coefficients, turned, *moved], 1)
