"""A constant of its own in each row."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...model import Allowance, Reading
from ...refine import Parameters
from ..diagnosis import Component, Residuals
from ..likelihood import Likelihood
from ._base import LEAST_EXCESS, Finding, SignalNuisance, excess


class Baseline(SignalNuisance):
    """Its size is the baselines' standard deviation.

    It spoils every moment that has frequency zero in it, so the moment fit drops those and gives
    each signal the mean of the data. In the likelihood it is more noise at frequency zero.
    """

    name = "baseline"
    in_moments = True

    def describe(self, size: float) -> str:
        return f"baselines vary by {size:.3g}"

    def allow(self, allowance: Allowance) -> Allowance:
        target = allowance.target
        is_mean = torch.arange(len(target.noise), device=target.noise.device) == 0
        return replace(
            allowance,
            target=target._replace(noise=target.noise * ~is_mean),
            used=allowance.used & ~allowance.touching(is_mean),
            unknown=allowance.unknown | is_mean,
        )

    def read(self, allowance: Allowance, reading: Reading, amounts: Tensor | None) -> Reading:
        target, space = allowance.target, allowance.space
        power = space.table.power(target.values)[0] * target.amplitude[0] ** 2
        noise = reading.noise[..., 1] * target.amplitude[1] ** 2
        size = ((power - noise).clamp_min(0) / space.shape[0]).sqrt()
        return replace(reading, sizes={**reading.sizes, self.name: size})

    def symptoms(self, allowance: Allowance, modelled: Tensor) -> Tensor:
        return modelled.new_tensor([[0, 1]])

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        component, least = residuals.mean, LEAST_EXCESS
        if (colour := others.get("coloured")) is not None and colour.profile is not None:
            # The spectrum at zero is only a guess from its neighbours.
            component, least = (
                Component(component.squares, component.unit - 1 + colour.profile[0]),
                1.0,
            )
        variance, evident = excess(component, residuals, least)
        return Finding(math.sqrt(variance / residuals.likelihood.space.L), evident)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        spectrum = likelihood.spectrum.clone()
        spectrum[0] += len(spectrum) * finding.size**2 / parameters.variance
        return replace(likelihood, spectrum=spectrum)
