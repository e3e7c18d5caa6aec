"""Classes of images as the shared moves and comparisons see a mixture."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ._class_pca import deviations, residuals
from ._classes import Classes
from ._expect import Posterior, ProjectionMatching
from ._particles import Rows
from ._pose_refinement import PoseRefinement
from ._trainer import Trainer


@dataclass(frozen=True, eq=False)
class ImageMixture:
    """``rows`` are places in the trainer's sample. All ranks call its methods together."""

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
        return replace(
            self, classes=self.trainer.run_em(self.classes, passes, steps, inverse_temperature)[0]
        )

    def log_likelihood(self, rows: Tensor) -> Tensor:
        return self._each(rows, 1, lambda found: found.log_likelihood[:, None])[:, 0]

    def evidence(self, rows: Tensor) -> Tensor:
        return self._each(rows, 1, lambda found: found.evidence[:, None])[:, 0]

    def posterior(self, rows: Tensor) -> Tensor:
        return self._each(rows, self.classes.K, lambda found: found.probabilities)

    def members(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which ``rows`` are particles; their classes; and which of them are unaligned."""

        def measure(found: Posterior) -> Tensor:
            columns = found.outliers, found.probabilities.argmax(1), found.unaligned
            return torch.stack([column.float() for column in columns], 1)

        outliers, labels, unaligned = self._each(rows, 3, measure).long().unbind(1)
        return rows[outliers == 0], labels[outliers == 0], unaligned[outliers == 0] > 0

    def deviations(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Of the particles among the ``rows``."""
        classes, trainer = self.classes, self.trainer
        refinement = PoseRefinement(
            trainer.model(classes), trainer.backend, trainer.update.poses(classes)
        )

        def measure(block: Rows) -> Tensor:
            found = refinement.of_rows(block)
            labels = found.classes.where(~found.outliers, -1).cpu()
            return torch.column_stack([labels, residuals(classes, block, found).flatten(1)])

        table = trainer.each(rows, classes.rings, 1 + classes.signals.shape[1], measure)
        table = table[table[:, 0] >= 0]
        labels, left = table[:, 0].long(), table[:, 1:].unflatten(1, classes.rings.shape)
        return deviations(classes, left, labels), labels

    def distances(self, rows: Tensor) -> Tensor:
        """As if each particle were its class, which has far less noise."""
        self.trainer.update.poses(self.classes)
        energies = self.means.square().sum(1)
        between = self.trainer.update.distances(self.means) * (energies + energies[:, None])
        return between.repeat_interleave((self.weights * len(rows)).round().long(), 0)

    def _each(self, rows: Tensor, width: int, measure: Callable[[Posterior], Tensor]) -> Tensor:
        classes, trainer = self.classes, self.trainer
        poses = trainer.update.poses(classes)
        matching = ProjectionMatching(classes, poses, trainer.drawn.device, trainer.backend)
        return trainer.each(
            rows, classes.rings, width, lambda block: measure(matching(block))
        ).double()
