"""Comparing fits to the rows: which is better, how many classes there are, and how two agree."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from .._util.clock import Clock
from . import _thresholds as thresholds

# Classes are described in this many principal components of the aligned rows.
_COMPONENTS = 16
# A class's covariance is drawn toward the pooled one, as if by this many more rows.
_POOLED_ROWS = 10.0
# No direction counts as having less than this share of the fits' noise variance.
_FLOOR = 0.5
_POWER_ITERATIONS, _SPARE_AXES = 2, 8


class Classifier(Protocol):
    def posterior(self, rows: Tensor) -> Tensor:
        """``(n, K)``: the probability of each class."""


class Fitted(Classifier, Protocol):
    """A mixture that has been fitted, in any space."""

    @property
    def weights(self) -> Tensor:
        """``(K,)``."""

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


_Fitted = TypeVar("_Fitted", bound=Fitted)


def is_better(candidate: Tensor, current: Tensor, least_gain: float = 0.0) -> bool:
    """A paired test of two fits' ``(n,)`` log likelihoods, with a smallest gain that matters."""
    gains = candidate - current
    standard_error = float(gains.std(correction=0)) / math.sqrt(len(gains))
    return float(gains.mean()) > max(thresholds.COMPARISON_DEVIATIONS * standard_error, least_gain)


def best_of(fits: Sequence[_Fitted], rows: Tensor) -> _Fitted:
    """The fit whose classes describe the rows best."""
    variance = min(fit.variance for fit in fits)

    def score(fit: _Fitted) -> float:
        # A handicap is for other classes, and not for a better fit of the same ones.
        likelier = (other for other in fits if other.handicap < fit.handicap)
        is_novel = all(agreement(fit, other, rows) < thresholds.STABLE for other in likelier)
        return float(class_log_likelihoods(fit, rows, variance).mean()) - fit.handicap * is_novel

    return fits[0] if len(fits) == 1 else max(fits, key=score)


def class_log_likelihoods(fit: Fitted, rows: Tensor, variance: float) -> Tensor:
    """``(n,)``: of each aligned row and its class, were each class a Gaussian of any covariance.

    Where shapes vary, a fit's own likelihood rewards what its nuisances absorb, and says little of
    its classes. Under this one, cutting a smooth range of shapes in two gains nothing, and a true
    class gains much. Each row is left out of its own class's mean and covariance. Fits that are
    compared must be given the same noise ``variance``.
    """
    aligned, classes = fit.describe(rows)
    aligned = (aligned - aligned.mean(0)) / math.sqrt(_FLOOR * variance)
    points = aligned @ principal_axes(aligned, _COMPONENTS)[1].T
    scores = (points.square().sum(1) - aligned.square().sum(1)) / 2
    members = [classes == k for k in classes.unique()]
    centred = [points[mask] - points[mask].mean(0) for mask in members]
    pooled = sum(deviations.T @ deviations for deviations in centred) / len(rows)
    for places, deviations in zip(members, centred, strict=True):
        count, total = len(deviations), len(deviations) + _POOLED_ROWS
        covariance = (deviations.T @ deviations + _POOLED_ROWS * pooled) / total + torch.eye(
            deviations.shape[1]
        )
        root = torch.linalg.cholesky(covariance)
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


def choose_K(
    fit: Callable[[int], _Fitted],
    explains: Callable[[_Fitted], bool],
    rows: Tensor,
    most: int,
    clock: Clock,
) -> tuple[_Fitted, Tensor]:
    """The fewest classes that explain the data, or past which two more gain little.

    The costs are minus the log likelihood of a row, for K = 1, 2, ... as far as it went.
    """
    fits = [best := fit(1)]
    while not explains(fits[-1]):
        extra = len(fits) + 1 - len(best.weights)
        if len(fits) == most or extra > 2 or clock.expired():
            break
        fits.append(fit(len(fits) + 1))
        least_gain = extra * thresholds.LEAST_EFFECTS["more_classes"]
        new, old = (
            class_log_likelihoods(candidate, rows, fits[-1].variance)
            for candidate in (fits[-1], best)
        )
        if is_better(new, old, least_gain):
            best = fits[-1]
    else:
        best = fits[-1]
    return best, torch.stack([-candidate.log_likelihood(rows).mean() for candidate in fits])


def agreement(first: Classifier, second: Classifier, rows: Tensor) -> float:
    """From 0 to 1: the adjusted Rand index between classes drawn from the two fits' posteriors.

    Rows near a border then count against it, even if both fits put the border in one place.
    """
    one, other = first.posterior(rows), second.posterior(rows)

    def pairs(shares: Tensor) -> float:
        """Of different rows that fall into the same cell."""
        return float(shares.sum(0).square().sum() - shares.square().sum())

    both = float((one.T @ other).square().sum() - one.square().sum(1) @ other.square().sum(1))
    chance = pairs(one) * pairs(other) / max(len(rows) * (len(rows) - 1), 1)
    most = (pairs(one) + pairs(other)) / 2
    return min(max((both - chance) / (most - chance), 0.0), 1.0) if most - chance > 1e-6 else 0.0


def principal_axes(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest ``count`` mean squares of ``points`` ``(n, D)``, and their unit directions.

    They are found by subspace iteration (Halko, Martinsson and Tropp, 2011), from a fixed start.
    """
    size, generator = min(count + _SPARE_AXES, *points.shape), torch.Generator().manual_seed(0)
    basis = torch.randn(points.shape[1], size, generator=generator).to(points)
    for _ in range(_POWER_ITERATIONS):
        basis = torch.linalg.qr(points.T @ (points @ basis)).Q
    along = points @ basis
    variances, axes = torch.linalg.eigh(along.T @ along / len(points))
    return variances.flip(0)[:count].clamp_min(0), (basis @ axes.flip(1)[:, :count]).T
