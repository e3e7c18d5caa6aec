"""A nuisance of signals: beside its effect on the moments, that on the likelihood."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from ...model import Nuisance
from ...moments import Space
from ...refine import Parameters
from ..diagnosis import DEVIATIONS, Component, Residuals
from ..likelihood import Likelihood

# Shorter signals have too few moments to spare any for a nuisance.
SHORTEST = 12
# Variance in one direction is harmless while it is under this share of the noise's.
LEAST_EXCESS = 0.1


class Finding(NamedTuple):
    size: float
    evident: bool = True
    """Whether the residuals call for it."""
    profile: Tensor | None = None
    """``(L,)``, where one number does not say all."""


class SignalNuisance(Nuisance):
    in_moments = False
    """Whether the moment fit can allow for it."""

    def applies(self, space: Space) -> bool:
        return self.in_moments and space.shape[0] >= SHORTEST

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        """Its size in the residuals. ``others`` holds the nuisances that come before it."""
        raise NotImplementedError

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        """The likelihood that allows for it."""
        return likelihood


def excess(
    component: Component, residuals: Residuals, least: float = LEAST_EXCESS
) -> tuple[float, bool]:
    """A component's variance beyond the noise's, and whether that is over ``least`` times it."""
    noise = component.unit * residuals.levels
    extra = component.squares - noise
    # Rows count by how well they show it: a faint class says little about its gains.
    variance = 0.0
    for _ in range(3):
        weights = (component.unit * residuals.variance + variance).pow(-2)
        weights = weights / weights.sum()
        variance = max(float(weights @ extra), 0.0)
    error = math.sqrt(weights.square() @ (extra - variance).square())
    return variance, variance > max(DEVIATIONS * error, least * float(weights @ noise))
