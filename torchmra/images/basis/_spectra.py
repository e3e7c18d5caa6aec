"""The eigenvalues of the images' covariance at each angular frequency, and what they imply."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# The margin over the Marchenko-Pastur edge of pure noise, in units of 1 / sqrt(N), for a component
# to be used, and for it to be beyond doubt.
_EDGE_MARGIN, _SURE_MARGIN = 1.0, 5.0
# Components under this share of the strongest cost much time and change the images little.
_WEAKEST = 1e-5
# Components that hold less than this share of the energy together do not count against a K.
_NEGLIGIBLE = 1e-3
# Noise is white if no more than this share of the eigenvalues is well below what it gives.
_MOST_LOW, _LOW = 0.05, 0.9


@dataclass(frozen=True, eq=False)
class Spectra:
    values: list[Tensor]
    """By frequency, largest first. Those of frequency zero are about the mean."""
    count: int
    """How many images they are of."""
    quiet_variance: float
    """The noise's, where there is next to no signal: in the corners or in the finest detail."""

    def variance(self, K: int | None = None) -> float:
        """The noise's: the mean of the eigenvalues that ``K`` classes, or any, leave over."""
        ranks = self.ranks(float(torch.cat(self.values).median()), K)
        rest = torch.cat(
            [eigenvalues[rank:] for eigenvalues, rank in zip(self.values, ranks, strict=True)]
        )
        return max(float(rest.mean()), 0.0) if len(rest) else 0.0

    def ranks(
        self, variance: float, K: int | None = None, margin: float = _EDGE_MARGIN
    ) -> list[int]:
        """How many components of each frequency stand above noise of this ``variance``.

        ``K`` classes span at most ``K`` of them, and about their mean one fewer.
        """
        least = _WEAKEST * float(torch.cat(self.values).max())
        edges = [
            max(variance * self._edge(eigenvalues, margin), least) for eigenvalues in self.values
        ]
        above = [
            int((eigenvalues > edge).sum())
            for eigenvalues, edge in zip(self.values, edges, strict=True)
        ]
        return above if K is None else [min(rank, K - (k == 0)) for k, rank in enumerate(above)]

    def least_classes(self, variance: float) -> int:
        """The fewest that span the components which are beyond doubt."""
        ranks = self.ranks(variance, margin=_SURE_MARGIN)
        sure = [
            eigenvalues[:rank] - variance
            for eigenvalues, rank in zip(self.values, ranks, strict=True)
        ]
        negligible = _NEGLIGIBLE * float(torch.cat(sure).sum())
        K = 1
        while (
            sum(float(excess[K - (k == 0) :].sum()) for k, excess in enumerate(sure)) > negligible
        ):
            K += 1
        return K

    def is_white(self) -> bool:
        """Signals only raise eigenvalues, so many low ones mean that the noise has a colour."""
        everything, variance = torch.cat(self.values), self.variance()
        if variance < _WEAKEST * float(everything.max()):
            return True
        floors = [
            _LOW * variance * self._edge(eigenvalues, _EDGE_MARGIN, -1)
            for eigenvalues in self.values
        ]
        low = sum(
            int((eigenvalues < floor).sum())
            for eigenvalues, floor in zip(self.values, floors, strict=True)
        )
        return low <= _MOST_LOW * len(everything)

    def missed_energy(self, ranks: list[int]) -> float:
        """The mean energy of an image that lies outside the leading ``ranks`` of eigenimages."""
        variance, blurred, dropped = self.quiet_variance, 0.0, 0.0
        if variance <= 0:
            return 0.0
        for k, (eigenvalues, rank) in enumerate(zip(self.values, ranks, strict=True)):
            # In the spiked model, a strength s gives the eigenvalue (1 + s) (1 + ratio / s), and
            # an eigenvector that misses the share ratio (1 + s) / (s (s + ratio)) of it.
            ratio, copies = len(eigenvalues) / self.count, 1 if k == 0 else 2
            middle = (eigenvalues[:rank] / variance - 1 - ratio).clamp_min(2 * math.sqrt(ratio)) / 2
            strengths = middle + (middle.square() - ratio).clamp_min(0).sqrt()
            blurred += copies * float((ratio * (1 + strengths) / (strengths + ratio)).sum())
            # The others hold the weak components, less the noise that the leading ones drew off.
            drawn = float((ratio * (1 + strengths) / strengths).sum())
            dropped += copies * (float((eigenvalues[rank:] / variance - 1).sum()) + drawn)
        return variance * (blurred + max(dropped, 0.0))

    def _edge(self, values: Tensor, margin: float, side: int = 1) -> float:
        return max(1 + side * (math.sqrt(len(values)) + margin) / math.sqrt(self.count), 0) ** 2
