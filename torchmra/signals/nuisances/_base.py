"""A nuisance of signals: beside its effect on the moments, that on the likelihood."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from torch import Tensor

from ...loss import Nuisance
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect
from ..diagnostics import Component, Residuals
from ..likelihood import Likelihood

# Shorter signals have too few numbers to spare any for a nuisance.
SHORTEST = 12


class Finding(NamedTuple):
    size: float
    profile: Tensor | None = None
    """Where one number does not say all."""


class SignalNuisance(Nuisance):
    in_moments: ClassVar[bool] = False
    """Whether the moment fit can allow for it in full."""
    biases: ClassVar[bool] = True
    """Whether a fit that lacks it goes wrong, and is not merely less precise."""
    in_residuals: ClassVar[bool] = True
    """Whether :meth:`measure` finds it. The others come from the search."""
    redefines_sigma: ClassVar[bool] = False
    """Whether the likelihood's sigma is then no longer that of the noise, and so is never known."""
    holds_sigma: ClassVar[bool] = False
    """Whether its bound overstates the noise, which EM would undo by lowering sigma."""
    of_shifts: ClassVar[bool] = False
    """Whether it means nothing where rows are not shifted."""
    shortest: ClassVar[int] = SHORTEST
    """The fewest samples in which it can be told from a signal."""
    neutral: ClassVar[float] = 0.0
    """Its size where it is absent."""

    def applies(self, space: Space) -> bool:
        return self.in_moments and space.shape[-1] >= self.shortest

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        """Its size in the residuals, and its effect there. ``others`` came before it."""
        raise NotImplementedError

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        """The likelihood that allows for it."""
        return likelihood

    def bias(self, size: float) -> float:
        """Roughly how far off it leaves a moment fit that explains the data without it."""
        return 0.0

    def resized(self, finding: Finding, before: Likelihood, after: Likelihood) -> Finding:
        """For the same rows with more samples, whose coefficients keep their values."""
        return finding


def excess(component: Component, residuals: Residuals) -> tuple[float, Effect]:
    """A component's variance beyond the noise's, and the same as a share of the noise's."""
    noise = component.unit * residuals.levels
    extra = component.squares - noise
    # Rows count by how well they show it: a faint class says little about its gains.
    variance = 0.0
    for _ in range(3):
        spreads = component.unit * residuals.variance + variance
        weights = (spreads.min() / spreads).square()
        weights = weights / weights.sum()
        variance = max(float(weights @ extra), 0.0)
    level = float(weights @ noise)
    error = math.sqrt(weights.square() @ ((extra - variance) / level).square())
    return variance, Effect(variance / level, error)
