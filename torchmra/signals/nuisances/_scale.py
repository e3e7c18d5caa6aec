"""A factor of its own on all of each row, noise included, as from an unknown amplifier."""

import math
from dataclasses import replace

from ...mixture import Parameters
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance


class Scale(SignalNuisance):
    """Its size is the standard deviation of the factors' logarithms.

    The likelihood is that of the rows scaled to one norm, which the finding's profile holds.
    """

    name = "scale"
    in_residuals = False
    redefines_sigma = True

    def describe(self, size: float) -> str:
        return f"rows and their noise vary in scale by a factor of {math.exp(min(size, 700)):.2g}"

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, row_norm=float(finding.profile), norm_spread=finding.size)
