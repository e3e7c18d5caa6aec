"""The two moves by which a fitted mixture, of signals or of images, loses or gains classes."""

from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..selection import principal_axes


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
