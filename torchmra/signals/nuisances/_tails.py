"""Noise that is now and then far larger than usual."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from ...mixture import Parameters
from ...selection import Effect
from ..diagnostics import Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance

_MOST_DEGREES = 1000.0


class HeavyTails(SignalNuisance):
    """Its size is the degrees of freedom of a Student's t that gives each row its noise level.

    The moment fit sets the worst rows aside, and the likelihood weighs each row by its level.
    """

    name = "heavy_tails"
    sets_aside = redefines_sigma = True
    neutral = math.inf

    def describe(self, size: float) -> str:
        return "the noise has heavy tails"

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        logs = residuals.levels.log()
        low, high = logs.quantile(logs.new_tensor([0.1, 0.9])).tolist()
        # The variance of a Gaussian with these deciles, which outliers leave alone.
        variance = ((high - low) / 2.563) ** 2
        gaussian = float(torch.special.polygamma(1, logs.new_tensor(residuals.freedom / 2)))
        degrees = 1 + 2 / max(variance - gaussian, 2 / _MOST_DEGREES)
        return Finding(degrees), Effect(variance / gaussian - 1, 2 / math.sqrt(len(logs)))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, degrees=finding.size)
