"""A constant of its own in each row, and in each channel."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import MomentModel, Recovered
from ...mixture import Parameters
from ...selection import Effect
from ..diagnostics import Component, Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance, excess


class Baseline(SignalNuisance):
    """Its size is the baselines' standard deviation.

    It spoils every moment that has frequency zero in it, so the moment fit drops those and gives
    each signal the mean of the data. In the likelihood it is more noise at frequency zero.
    """

    name = "baseline"
    in_moments = True

    def describe(self, size: float) -> str:
        return f"baselines vary by {size:.3g}"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        target = moment_model.target
        is_mean = torch.arange(len(target.noise), device=target.noise.device)
        is_mean = is_mean < moment_model.space.table.means
        return replace(
            moment_model,
            target=target._replace(noise=target.noise * ~is_mean),
            used=moment_model.used & ~moment_model.touching(is_mean),
            unknown=moment_model.unknown | is_mean,
        )

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        target, space = moment_model.target, moment_model.space
        C, squares = space.table.means, target.amplitude.square()
        power = (space.table.power(target.values) * squares)[:C]
        noise = (recovered.noise * squares)[..., C : 2 * C]
        size = ((power - noise).mean(-1).clamp_min(0) / space.shape[-1]).sqrt()
        return replace(recovered, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        C = moment_model.space.table.means
        return modelled.new_tensor([[0] * C + [1] * C])

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        squares, unit = residuals.mean
        colour = others.get("coloured")
        if colour is not None and colour.profile is not None:
            unit = unit - 1 + colour.profile[:, 0].mean()
        variance, effect = excess(Component(squares, unit), residuals)
        # Coloured noise at frequency zero is only a guess from its neighbours.
        effect = effect._replace(size=effect.size - (colour is not None))
        return Finding(math.sqrt(variance / residuals.likelihood.fourier.L)), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        spectrum, variance = likelihood.spectrum.clone(), likelihood.fourier.L * finding.size**2
        spectrum[:, 0] += variance / parameters.variance * likelihood.channel_levels
        return replace(likelihood, spectrum=spectrum)

    def resized(self, finding: Finding, before: Likelihood, after: Likelihood) -> Finding:
        return Finding(finding.size * math.sqrt(before.fourier.L / after.fourier.L))
