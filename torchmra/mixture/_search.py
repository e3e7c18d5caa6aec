"""The search for classes in a sample of the rows: seed, fit, then merge, split and reseed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from .._util.clock import Clock
from ..selection import STABLE, Classifier, agreement, is_better, principal_axes

# The two moves by which a search changes the number of classes, of signals or of images.


class Divisible(Protocol):
    """What the moves need of a mixture."""

    @property
    def means(self) -> Tensor:
        """``(K, D)``."""

    @property
    def weights(self) -> Tensor:
        """``(K,)``."""

    def with_classes(self, means: Tensor, weights: Tensor) -> Self:
        """The same nuisances with other classes."""

    def deviations(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """``(n, D)``: aligned rows, less their class and the nuisances; and their classes."""

    def distances(self, rows: Tensor) -> Tensor:
        """``(n, K)``: squared distances in the best pose, in which an outlier counts little."""


_Divisible = TypeVar("_Divisible", bound=Divisible)


def merge(fit: _Divisible, rows: Tensor, count: int = 1) -> _Divisible:
    """Without the ``count`` classes that their rows miss least."""
    distances, kept = fit.distances(rows), torch.arange(len(fit.weights))
    for _ in range(count):
        nearest, classes = distances[:, kept].topk(2, largest=False)
        losses = nearest.new_zeros(len(kept)).index_add_(0, classes[:, 0], nearest.diff()[:, 0])
        kept = kept[kept != kept[losses.argmin()]]
    counts = torch.bincount(distances[:, kept].argmin(1), minlength=len(kept)).double() + 0.5
    return fit.with_classes(fit.means[kept], counts / counts.sum())


def split(fit: _Divisible, rows: Tensor, count: int = 1) -> _Divisible:
    """With the ``count`` classes that vary most cut in two, across their first principal axes."""
    deviations, classes = fit.deviations(rows)
    cuts = torch.zeros_like(fit.means)
    for k in classes.unique():
        members = deviations[classes == k]
        axis = principal_axes(members, 1)[1][0]
        # A median, since an outlier would otherwise be the one that is split off.
        cuts[k] = axis * (members @ axis).abs().median()
    chosen = (fit.weights * cuts.square().sum(1)).topk(count).indices
    means, weights = fit.means.clone(), fit.weights.clone()
    means[chosen], weights[chosen] = means[chosen] + cuts[chosen], weights[chosen] / 2
    means = torch.cat([means, fit.means[chosen] - cuts[chosen]])
    return fit.with_classes(means, torch.cat([weights, weights[chosen]]))


# The search itself.


@dataclass(frozen=True)
class ClassSearchSettings:
    """Of the search for classes, and of the score by which it compares them."""

    classes_per_candidate: int = 3
    """A seed is the best of one row for every so many classes. The best of many tends to cut a
    large class in two, and a single one is likelier to find a small class."""
    steps: int = 4
    """Of EM, after a start or a move. Long runs drift toward cutting off the tail of a class."""
    few_steps: int = 2
    """The same for a fit that only meets more rows."""
    gain_of_class: float = 0.75
    """What one more class must gain in log likelihood, for each row."""
    gain_of_other_half: float = 0.3
    """What the classes of one half of the rows must gain in the other half, to replace its own."""
    components: int = 16
    """Classes are scored in so many principal components of the aligned rows."""
    pooled_rows: float = 10.0
    """A class's covariance is drawn toward the pooled one, as if by so many more rows."""
    least_variance: float = 0.5
    """No direction counts as having less than this share of the noise's variance."""


class Searchable(Classifier, Divisible, Protocol):
    """What the search needs of a model. Its means are in the coordinates of ``align``."""

    @property
    def variance(self) -> float:
        """Of the noise in each of the numbers that :meth:`describe` gives."""

    @property
    def handicap(self) -> float:
        """What it must gain, in log likelihood for each row, over a likelier kind of model."""

    def log_likelihood(self, rows: Tensor) -> Tensor:
        """``(n,)``."""

    def describe(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """``(n, D)`` real numbers for each aligned row, to judge classes by; and its class."""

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


_Mixture = TypeVar("_Mixture", bound=Searchable)


@dataclass(frozen=True, eq=False)
class ClassSearch:
    generator: torch.Generator
    clock: Clock
    settings: ClassSearchSettings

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
        best = self.best_of(halves, rows)
        other, half = (halves[1], rows[1::2]) if best is halves[0] else (halves[0], rows[0::2])
        # The other half's search may only have missed the better classes. That is no instability.
        candidates = best.iterate(half, self.settings.steps), other
        new, old = (
            class_log_likelihoods(fit, half, best.variance, self.settings) for fit in candidates
        )
        if is_better(new, old, self.settings.gain_of_other_half):
            other = candidates[0]
        return best.iterate(rows, self.settings.few_steps), agreement(best, other, rows)

    def choose_K(
        self,
        fit: Callable[[int], _Mixture],
        explains: Callable[[_Mixture], bool],
        rows: Tensor,
        most: int,
    ) -> tuple[_Mixture, Tensor]:
        """The fewest classes that explain the data, or past which two more gain little.

        The costs are minus the log likelihood of a row, for K = 1, 2, ... as far as it went.
        """
        fits = [best := fit(1)]
        while not explains(fits[-1]):
            extra = len(fits) + 1 - len(best.weights)
            if len(fits) == most or extra > 2 or self.clock.expired():
                break
            fits.append(latest := fit(len(fits) + 1))
            new, old = (
                class_log_likelihoods(candidate, rows, latest.variance, self.settings)
                for candidate in (latest, best)
            )
            if is_better(new, old, extra * self.settings.gain_of_class):
                best = latest
        else:
            best = fits[-1]
        return best, torch.stack([-candidate.log_likelihood(rows).mean() for candidate in fits])

    def start(self, models: Sequence[_Mixture], rows: Tensor, K: int) -> _Mixture:
        """The best of the ``models``. The first is fitted even if time is up, for a real answer."""
        finalists: list[_Mixture] = []
        for model in models:
            if finalists and self.clock.expired():
                break
            fits = [self.seeded(model, rows, K)]
            if K > 1:
                fits += [self.seeded(model, rows, K), self.grown(model, rows, K)]
            # Variation within a class is added last. Added sooner, it would absorb the classes.
            finalists.append(
                self.best_of(fits, rows).with_variation().iterate(rows, self.settings.steps)
            )
        return self.best_of(finalists, rows)

    def seeded(self, model: _Mixture, rows: Tensor, K: int, steps: int | None = None) -> _Mixture:
        """``K`` classes by greedy k-means++ (Arthur and Vassilvitskii, 2007), and a few steps."""
        nearest = torch.full((len(rows),), torch.inf, dtype=torch.float64)
        for _ in range(K):
            seeds = model.as_means(self._far_rows(rows, nearest, K))
            model, nearest = _with_best_seed(model, seeds, rows, nearest)
        # A seed has as much noise as a row, which doubles the distance.
        model = model.with_classes(model.means, model.weights, float(nearest.mean()) / 2)
        return model.iterate(rows, steps or self.settings.steps)

    def grown(self, model: _Mixture, rows: Tensor, K: int) -> _Mixture:
        """Half of the ``K`` classes from seeds, and the others by splitting those."""
        fit = self.seeded(model, rows, K - K // 2, self.settings.few_steps)
        return split(fit, rows, K // 2).iterate(rows, self.settings.steps)

    def improve(self, best: _Mixture, rows: Tensor) -> _Mixture:
        """Give up a class for a new one, from a seed and then from a split, if that is better."""
        variance = best.variance
        scores = class_log_likelihoods(best, rows, variance, self.settings)
        for add_class in (self.reseed, split):
            if self.clock.expired():
                break
            trial = add_class(merge(best, rows).iterate(rows, 1), rows).iterate(
                rows, self.settings.steps
            )
            trial_scores = class_log_likelihoods(trial, rows, variance, self.settings)
            if is_better(trial_scores, scores):
                best, scores = trial, trial_scores
        return best

    def reseed(self, fit: _Mixture, rows: Tensor) -> _Mixture:
        """With one more class. Its seed is aligned, since shifts may be bunched by now."""
        nearest = fit.distances(rows).amin(1)
        K = len(fit.weights) + self.settings.classes_per_candidate
        seeds, _ = fit.align(self._far_rows(rows, nearest, K))
        return _with_best_seed(fit, seeds, rows, nearest)[0]

    def best_of(self, fits: Sequence[_Mixture], rows: Tensor) -> _Mixture:
        """The fit whose classes describe the rows best."""
        variance = min(fit.variance for fit in fits)

        def score(fit: _Mixture) -> float:
            # The handicap applies only if the fit has other classes than the likelier models.
            likelier = (other for other in fits if other.handicap < fit.handicap)
            is_novel = all(agreement(fit, other, rows) < STABLE for other in likelier)
            scores = class_log_likelihoods(fit, rows, variance, self.settings)
            return float(scores.mean()) - fit.handicap * is_novel

        return fits[0] if len(fits) == 1 else max(fits, key=score)

    def _far_rows(self, rows: Tensor, nearest: Tensor, K: int) -> Tensor:
        """Candidates for a seed, drawn in proportion to their distances from the classes."""
        chances = nearest.nan_to_num(posinf=1.0) + 1e-300
        count = math.ceil(K / self.settings.classes_per_candidate)
        return rows[torch.multinomial(chances, count, True, generator=self.generator)]


def class_log_likelihoods(
    fit: Searchable, rows: Tensor, variance: float, settings: ClassSearchSettings
) -> Tensor:
    """``(n,)``: of each aligned row and its class, were each class a Gaussian of any covariance.

    Where shapes vary, a fit's own likelihood rewards what its nuisances absorb, and says little of
    its classes. Under this one, cutting a smooth range of shapes in two gains nothing, and a true
    class gains much. Each row is left out of its own class's mean and covariance. Fits that are
    compared must be given the same noise ``variance``.
    """
    aligned, classes = fit.describe(rows)
    aligned = (aligned - aligned.mean(0)) / math.sqrt(settings.least_variance * variance)
    points = aligned @ principal_axes(aligned, settings.components)[1].T
    scores = (points.square().sum(1) - aligned.square().sum(1)) / 2
    members = [classes == k for k in classes.unique()]
    centred = [points[mask] - points[mask].mean(0) for mask in members]
    pooled = sum(deviations.T @ deviations for deviations in centred) / len(rows)
    for places, deviations in zip(members, centred, strict=True):
        count, total = len(deviations), len(deviations) + settings.pooled_rows
        covariance = (deviations.T @ deviations + settings.pooled_rows * pooled) / total
        root = torch.linalg.cholesky(covariance + torch.eye(len(covariance)))
        squares = torch.linalg.solve_triangular(root, deviations.T, upper=False).square().sum(0)
        left = (1 - squares / total).clamp_min(1e-12)
        squares = squares / left * (count / max(count - 1, 1)) ** 2
        if count == 1:
            # Without it there is no class, so it is measured from the mean of all the rows.
            whitened = torch.linalg.solve_triangular(root, points[places].T, upper=False)
            squares = whitened.square().sum(0)
        share = math.log(max(count - 1, 1 / len(rows)) / len(rows))
        scores[places] += share - root.diagonal().log().sum() - (left.log() + squares) / 2
    return scores


def _with_best_seed(
    fit: _Mixture, seeds: Tensor, rows: Tensor, nearest: Tensor
) -> tuple[_Mixture, Tensor]:
    """With the seed that brings the rows nearest to a class; and those new distances."""
    distances = fit.with_classes(seeds, seeds.new_ones(len(seeds))).distances(rows)
    distances, K = distances.minimum(nearest[:, None]), len(fit.weights)
    best = int(distances.sum(0).argmin())
    weights = torch.cat([fit.weights * K, fit.weights.new_ones(1)]) / (K + 1)
    return fit.with_classes(torch.cat([fit.means, seeds[best, None]]), weights), distances[:, best]
