"""A factor of its own on the signal in each row."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import MomentModel, Recovered
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect
from ..diagnostics import Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance, excess

# A fitted variance outside these bounds is no gain's: the fit has found some other use for it.
_LEAST_VARIANCE, _MOST_VARIANCE = -0.25, 2.0
# A Gaussian gain that is wider than this is often negative, and matches rows that are upside down.
_WIDEST = 0.5


class Gain(SignalNuisance):
    """Its size is the gains' standard deviation ``t``; their mean is one.

    Log-normal gains multiply the means, pairs and triples by ``1``, ``q`` and ``q^3``, where
    ``q = 1 + t^2``. So signals ``q`` times too large give the measured triples, and ``q`` times
    the measured means and pairs. In the likelihood the gains are Gaussian.
    """

    name = "gain"
    in_moments = True
    slight = 0.04

    def describe(self, size: float) -> str:
        return f"rows vary in gain by {size:.0%}"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        target, low = moment_model.target, moment_model.space.table.low_entries
        measured = target.values - (moment_model.variance or 0.0) * target.bias
        return replace(
            moment_model, directions={**moment_model.directions, self.name: -measured[None, :low]}
        )

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        variance = amounts.clamp(_LEAST_VARIANCE, _MOST_VARIANCE)
        known = variance * (moment_model.variance or 0.0) * moment_model.target.noise
        size = torch.where(variance == amounts, variance.clamp_min(0).sqrt(), torch.nan)
        return Recovered(
            recovered.coefficients / (1 + variance.unsqueeze(-1)),
            (recovered.noise + known) / (1 + variance),
            {**recovered.sizes, self.name: size[..., 0]},
        )

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return modelled[None, : moment_model.space.table.low_entries]

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        spread = math.log1p(size**2)
        logs = torch.randn(len(clean), 1, generator=generator) * math.sqrt(spread) - spread / 2
        return clean * logs.exp().to(clean.device)

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        variance, effect = excess(residuals.gain, residuals)
        return Finding(math.sqrt(variance)), effect

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, gain_variance=min(finding.size, _WIDEST) ** 2)

    def bias(self, size: float) -> float:
        return 2 * size**2
