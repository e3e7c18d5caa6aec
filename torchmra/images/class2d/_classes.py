"""What EM estimates."""

import math
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from ...mixture import Parameters
from ._rings import Rings


@dataclass(frozen=True, eq=False)
class Classes(Parameters):
    """``signals`` holds the classes' rings, flattened. ``variance`` is the noise's over all."""

    rings: Rings
    noise: Tensor
    """``(Q,)``: the noise's variance on each ring, after whitening."""
    spread: float
    """The shifts' standard deviation along one axis."""
    radius: float
    """Of the disc that holds the particle."""
    gains: Tensor
    """``(Q,)``: the particles' mean of the squared CTF over the power."""
    empty: float = 0.02
    """The share of images with no particle."""
    screens: bool = False
    """Whether junk is told from particles as in ``_junk_model.py``, or by the classes alone."""
    loudest: float = math.inf
    """An image is junk if its class leaves more energy than this."""

    @property
    def K(self) -> int:
        return len(self.weights)

    @property
    def coefficients(self) -> Tensor:
        return self.signals.reshape(-1, *self.rings.shape)

    @property
    def roots(self) -> Tensor:
        """``(Q, 1, 1)``: the factors that give a typical particle noise of unit variance."""
        return (self.gains / self.noise + 1e-30).sqrt()[:, None, None]

    @property
    def energy(self) -> float:
        """Of a typical particle's class, over the noise's variance."""
        return float(self.weights @ (self.coefficients * self.roots).square().sum((1, 2, 3)))

    def with_coefficients(self, coefficients: Tensor, weights: Tensor | None = None) -> Self:
        weights = self.weights if weights is None else weights / weights.sum()
        return replace(self, signals=coefficients.flatten(1), weights=weights)

    def take(self, index: Tensor) -> Self:
        return self.with_coefficients(self.coefficients[index], self.weights[index])

    def on(self, rings: Rings) -> Self:
        """The same classes on other rings. Those that are new start empty."""
        old = self.rings
        signals = rings.analyse(old.render(self.coefficients))
        nearest = (rings.frequencies[:, None] - old.frequencies).abs().argmin(1)
        return replace(
            self,
            signals=signals.flatten(1).double(),
            rings=rings,
            noise=self.noise[nearest],
            gains=self.gains[nearest],
            radius=min(self.radius, rings.radius),
            loudest=math.inf,
        )
