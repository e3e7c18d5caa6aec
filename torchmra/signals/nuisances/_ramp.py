"""A straight drift of its own across each row."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ...refine import Parameters
from ..diagnosis import Component, Residuals
from ..likelihood import Likelihood
from ._base import LEAST_EXCESS, Finding, SignalNuisance, excess


class Ramp(SignalNuisance):
    """Its size is the standard deviation of the rise over a row.

    It does not move with the signal, so the moments see only red noise. In the likelihood it is
    more noise in one direction.
    """

    name = "ramp"

    def describe(self, size: float) -> str:
        return f"rows drift by {size:.3g} from end to end"

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        component, least = residuals.ramp, LEAST_EXCESS
        if (colour := others.get("coloured")) is not None and colour.profile is not None:
            # Red noise that is cut from a longer recording drifts as well.
            unit = component.unit.maximum(colour.profile[1])
            component, least = Component(component.squares, unit), 1.0
        variance, evident = excess(component, residuals, least)
        return Finding(math.sqrt(variance / _energy(residuals.likelihood.space.L)), evident)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        variance = finding.size**2 * _energy(likelihood.space.L)
        return replace(
            likelihood, ramp_variance=likelihood.ramp_variance + variance / parameters.variance
        )


def _energy(L: int) -> float:
    """Of a centred ramp that rises by one in ``L`` samples."""
    return (L * L - 1) / (12 * L)
