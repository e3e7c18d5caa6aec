"""Shifts by a fraction of a sample."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...model import Allowance, Reading, squared
from ...moments import Space, on
from ...refine import Parameters
from .._space import SignalSpace
from ..diagnosis import Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance, excess

# Fractions are taken to be uniform, so this is their root mean square distance from the grid.
SPREAD = 12**-0.5
# The grid is made so fine that its error is this share of the noise along the signal's slope.
_GRID_ERROR, _MOST_STEPS = 0.5, 8


class Subsample(SignalNuisance):
    """Its size is the root mean square distance of the shifts from whole ones.

    Such shifts average away every moment whose frequencies cancel only modulo ``L``. They also
    turn the Nyquist coefficient ``z`` of a real signal, of which a row keeps the real part: the
    triples then hold ``z / 2``, and its power is dropped. The likelihood tries a finer grid.
    """

    name = "subsample"
    in_moments = True

    def describe(self, size: float) -> str:
        return "shifts fall between samples"

    def allow(self, allowance: Allowance) -> Allowance:
        nyquist = _nyquist(allowance.space, allowance.real)
        _, b, c = allowance.space.table.spread(nyquist, False)
        used = allowance.used & ~_wrapping(allowance) & ~(b & c)
        return replace(allowance, used=used, real=allowance.real & ~nyquist)

    def read(self, allowance: Allowance, reading: Reading, amounts: Tensor | None) -> Reading:
        coefficients = reading.coefficients * (1 + _nyquist(allowance.space, allowance.real))
        size = reading.noise.new_full(reading.noise.shape[:-1], SPREAD)
        return Reading(coefficients, reading.noise, {**reading.sizes, self.name: size})

    def symptoms(self, allowance: Allowance, modelled: Tensor) -> Tensor:
        return (modelled * _wrapping(allowance))[None]

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        shifts = torch.rand(len(clean), 1, generator=generator, dtype=torch.float64)
        turns = torch.exp(-2j * math.pi / space.shape[0] * shifts * space.frequencies)
        moved = clean * turns.to(clean.device)
        return torch.where(on(space.table.real, moved), moved.real, moved)

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        # Once the fine grid has taken up the fractions, the residuals no longer show them.
        in_use = residuals.likelihood.steps > 1
        return Finding(SPREAD, in_use or excess(residuals.slide, residuals)[1])

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        angles = 2 * math.pi * torch.fft.fftfreq(likelihood.space.L, dtype=torch.float64)
        slopes = squared(torch.fft.fft(parameters.signals, norm="ortho") * angles)
        information = parameters.weights @ (slopes / likelihood.spectrum).sum(1)
        steps = math.sqrt(float(information) * parameters.precision / (12 * _GRID_ERROR))
        return replace(likelihood, steps=max(math.ceil(min(steps, _MOST_STEPS)), 2))


def fractions_are_spread(residuals: Residuals) -> bool:
    """Whether shifts fall anywhere between samples, and do not merely jitter about whole ones."""
    return residuals.likelihood.steps > 1 or excess(residuals.slide, residuals)[0] > SPREAD**2 / 2


def _nyquist(space: Space, like: Tensor) -> Tensor:
    assert isinstance(space, SignalSpace)
    return on(space.table.real & (space.frequencies != 0), like)


def _wrapping(allowance: Allowance) -> Tensor:
    """``(T,)``: the entries whose frequencies do not cancel exactly."""
    space = allowance.space
    signed = torch.cat([space.frequencies.new_zeros(1), space.frequencies, -space.frequencies])
    return on(signed[space.table.terms].sum(0) != 0, allowance.used)
