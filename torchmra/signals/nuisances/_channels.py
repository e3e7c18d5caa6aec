"""Channels that differ in their noise, as they do if they differ in their units."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import MomentModel, Recovered
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect
from ..diagnostics import EMPTY, Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance


class ChannelNoise(SignalNuisance):
    """Its size is the ratio of the noisiest channel's sigma to the quietest's.

    It adds to each channel's power spectrum alone. Baselines and ramps go with the channel's noise.
    """

    name = "channel_noise"
    in_moments = True
    neutral = 1.0
    slight = 1.04

    def describe(self, size: float) -> str:
        return f"the channels' noise differs by a factor of {size:.2g}"

    def applies(self, space: Space) -> bool:
        return super().applies(space) and space.table.means > 1

    def allow(self, moment_model: MomentModel) -> MomentModel:
        table = moment_model.space.table
        after = table.low_entries - table.means - table.coefficients
        directions = torch.nn.functional.pad(_shapes(moment_model), (table.means, after)) + 0j
        return replace(moment_model, directions={**moment_model.directions, self.name: directions})

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        target, table = moment_model.target, moment_model.space.table
        floor = EMPTY * table.power(target.values) * (target.noise > 0)
        noise = (recovered.noise + amounts @ _shapes(moment_model)).maximum(floor)
        levels = (noise * target.amplitude.square()).unflatten(-1, (-1, table.means)).mean(-2)
        size = (levels.amax(-1) / levels.amin(-1)).sqrt()
        return replace(recovered, noise=noise, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return (
            torch.nn.functional.pad(_shapes(moment_model), (moment_model.space.table.means, 0)) + 0j
        )

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        levels, logs = residuals.channel_levels, residuals.channel_levels.log()
        # A level rests on some ``precisions`` degrees of freedom, and so does its logarithm.
        error = float(len(levels) / residuals.precisions.sum())
        return channel_noise(levels), Effect(float(logs.var(correction=0)), 2 * error)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        return replace(likelihood, spectrum=likelihood.spectrum * finding.profile[:, None])


def channel_noise(levels: Tensor) -> Finding:
    return Finding(float(levels.max() / levels.min()) ** 0.5, levels / levels.mean())


def relative_levels(variances: Tensor) -> Tensor:
    """``(C,)``, with a mean of one. A channel that is constant must not outweigh the rest."""
    levels = variances.where(variances > 1e-24 * variances.max(), variances.max()).clamp_min(1e-300)
    return levels / levels.mean()


def _shapes(moment_model: MomentModel) -> Tensor:
    """``(C, H)``: more noise in one channel, in the target's coordinates, at the same mean."""
    C, noise = moment_model.space.table.means, moment_model.target.noise
    channels = torch.arange(len(noise), device=noise.device) % C
    members = channels == torch.arange(C, device=noise.device)[:, None]
    return (members.to(noise.dtype) - 1 / C) * noise
