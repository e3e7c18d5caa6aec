"""A straight drift of its own across each row."""

import math
from collections.abc import Mapping
from dataclasses import replace

from ...mixture import Parameters
from ...selection import Effect
from ..diagnostics import Component, Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance, excess


class Ramp(SignalNuisance):
    """Its size is the standard deviation of the rise over a row.

    It does not move with the signal, so the moments see only red noise. In the likelihood it is
    more noise in one direction.
    """

    name = "ramp"

    def describe(self, size: float) -> str:
        return f"rows drift by {size:.3g} from end to end"

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        squares, unit = residuals.ramp
        colour = others.get("coloured")
        if colour is not None and colour.profile is not None:
            unit = unit.maximum(colour.profile[:, 1].mean())
        variance, effect = excess(Component(squares, unit), residuals)
        # Red noise that is cut from a longer recording drifts as well.
        effect = effect._replace(size=effect.size - (colour is not None))
        return Finding(math.sqrt(variance / ramp_energy(residuals.likelihood.fourier.L))), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        variance = finding.size**2 * ramp_energy(likelihood.fourier.L) / parameters.variance
        variances = variance * likelihood.channel_levels
        if likelihood.ramp_variance is not None:
            variances = variances + likelihood.ramp_variance
        return replace(likelihood, ramp_variance=variances)

    def bias(self, size: float) -> float:
        return math.inf

    def resized(self, finding: Finding, before: Likelihood, after: Likelihood) -> Finding:
        return Finding(finding.size * math.sqrt(before.fourier.L / after.fourier.L))


def ramp_energy(L: int) -> float:
    """Of a centred ramp that rises by one in ``L`` samples."""
    return (L * L - 1) / (12 * L)
