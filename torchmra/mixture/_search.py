"""The search for classes in a sample of the rows: seed, fit, then merge, split and reseed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._util.clock import Clock
from ..selection import Fitted, agreement, best_of, class_log_likelihoods, is_better, thresholds
from ._moves import Divisible, merge, split

# A seed is the best of one row for every so many classes. The best of many tends to cut a large
# class in two, and a single one is likelier to find a small class.
_CLASSES_PER_CANDIDATE = 3
# EM's steps for a start or a move, and for a fit that only meets more rows. EM that goes on for
# long drifts toward cutting off the tail of a class.
_STEPS, _FEW_STEPS = 4, 2


class Mixture(Fitted, Divisible, Protocol):
    """What the search needs of a model. Its means are in the coordinates of ``align``."""

    def align(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """``(n, D)`` real numbers for each row, in its likeliest pose; and its ``(n,)`` class."""

    def as_means(self, rows: Tensor) -> Tensor:
        """``(n, D)``: the rows as they lie."""

    def with_classes(self, means: Tensor, weights: Tensor, variance: float | None = None) -> Self:
        """The same nuisances with other classes, and another ``variance`` if that is given."""

    def iterate(self, rows: Tensor, steps: int) -> Self:
        """After at most so many steps of EM on ``rows``."""

    def with_variation(self) -> Self:
        """Ready to learn how the rows vary within a class, if it may."""


_Mixture = TypeVar("_Mixture", bound=Mixture)


@dataclass(frozen=True, eq=False)
class Search:
    generator: torch.Generator
    clock: Clock

    def run(
        self, models: Sequence[_Mixture], rows: Tensor, K: int
    ) -> tuple[_Mixture, float | None]:
        """The best fit of any of these ``models``, which have no classes yet, and its stability.

        Two halves of the rows are fitted apart, which shows how stable the classes are. The fit
        that describes all the rows better goes on.
        """
        if K == 1 or len(rows) < 2 * K:
            return self.start(models, rows, K), None
        halves = []
        for half in (rows[0::2], rows[1::2]):
            halves.append(self.improve(self.start(models, half, K), half))
            if self.clock.expired():
                return halves[0], None
        best = best_of(halves, rows)
        other, half = (halves[1], rows[1::2]) if best is halves[0] else (halves[0], rows[0::2])
        # A half whose search has merely missed better classes says nothing against them.
        candidates = best.iterate(half, _STEPS), other
        new, old = (class_log_likelihoods(fit, half, best.variance) for fit in candidates)
        if is_better(new, old, thresholds.LEAST_EFFECTS["other_classes"]):
            other = candidates[0]
        return best.iterate(rows, _FEW_STEPS), agreement(best, other, rows)

    def start(self, models: Sequence[_Mixture], rows: Tensor, K: int) -> _Mixture:
        """The best of the ``models``. The first is fitted even if time is up, for a real answer."""
        finalists: list[_Mixture] = []
        for model in models:
            if finalists and self.clock.expired():
                break
            fits = [self.seeded(model, rows, K)]
            if K > 1:
                fits += [self.seeded(model, rows, K), self.grown(model, rows, K)]
            # Variation comes last, or it would absorb the classes.
            finalists.append(best_of(fits, rows).with_variation().iterate(rows, _STEPS))
        return best_of(finalists, rows)

    def seeded(self, model: _Mixture, rows: Tensor, K: int, steps: int = _STEPS) -> _Mixture:
        """``K`` classes by greedy k-means++ (Arthur and Vassilvitskii, 2007), and a few steps."""
        nearest = torch.full((len(rows),), torch.inf, dtype=torch.float64)
        for _ in range(K):
            seeds = model.as_means(self._far_rows(rows, nearest, K))
            model, nearest = _with_best_seed(model, seeds, rows, nearest)
        # A seed has as much noise as a row, which doubles the distance.
        model = model.with_classes(model.means, model.weights, float(nearest.mean()) / 2)
        return model.iterate(rows, steps)

    def grown(self, model: _Mixture, rows: Tensor, K: int) -> _Mixture:
        """Half of the ``K`` classes from seeds, and the others by splitting those."""
        fit = self.seeded(model, rows, K - K // 2, _FEW_STEPS)
        return split(fit, rows, K // 2).iterate(rows, _STEPS)

    def improve(self, best: _Mixture, rows: Tensor) -> _Mixture:
        """Give up a class for a new one, from a seed and then from a split, if that is better."""
        variance = best.variance
        scores = class_log_likelihoods(best, rows, variance)
        for add_class in (self.reseed, split):
            if self.clock.expired():
                break
            trial = add_class(merge(best, rows).iterate(rows, 1), rows).iterate(rows, _STEPS)
            trial_scores = class_log_likelihoods(trial, rows, variance)
            if is_better(trial_scores, scores):
                best, scores = trial, trial_scores
        return best

    def reseed(self, fit: _Mixture, rows: Tensor) -> _Mixture:
        """With one more class. Its seed is aligned, since shifts may be bunched by now."""
        nearest = fit.distances(rows).amin(1)
        seeds, _ = fit.align(
            self._far_rows(rows, nearest, len(fit.weights) + _CLASSES_PER_CANDIDATE)
        )
        return _with_best_seed(fit, seeds, rows, nearest)[0]

    def _far_rows(self, rows: Tensor, nearest: Tensor, K: int) -> Tensor:
        """Candidates for a seed, drawn in proportion to their distances from the classes."""
        chances, count = nearest.nan_to_num(posinf=1.0) + 1e-300, -(-K // _CLASSES_PER_CANDIDATE)
        return rows[torch.multinomial(chances, count, True, generator=self.generator)]


def _with_best_seed(
    fit: _Mixture, seeds: Tensor, rows: Tensor, nearest: Tensor
) -> tuple[_Mixture, Tensor]:
    """With the seed that brings the rows nearest to a class; and those new distances."""
    distances = fit.with_classes(seeds, seeds.new_ones(len(seeds))).distances(rows)
    distances, K = distances.minimum(nearest[:, None]), len(fit.weights)
    best = int(distances.sum(0).argmin())
    weights = torch.cat([fit.weights * K, fit.weights.new_ones(1)]) / (K + 1)
    return fit.with_classes(torch.cat([fit.means, seeds[best, None]]), weights), distances[:, best]
