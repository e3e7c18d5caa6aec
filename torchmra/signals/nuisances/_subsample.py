"""Shifts by a fraction of a sample."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import MomentModel, Recovered, squared
from ...mixture import Parameters
from ...moments import Space
from ...selection import Effect
from ..diagnostics import Residuals
from ..likelihood import Fourier, Likelihood
from ._base import Finding, SignalNuisance, excess

# Fractions are taken to be uniform, so this is their root mean square distance from the grid.
SPREAD = 12**-0.5
# The grid is made so fine that its error is this share of the noise along the signal's slope.
_GRID_ERROR, _MOST_STEPS = 0.5, 8
# Fractions whose mean phase has this length are those of whole shifts.
_BUNCHED = 0.3


class Subsample(SignalNuisance):
    """Its size is the root mean square distance of the shifts from whole ones.

    Such shifts average away every moment whose frequencies cancel only modulo ``L``. They also
    turn the Nyquist coefficient ``z`` of a real signal, of which a row keeps the real part: the
    triples then hold ``z / 2``, or more if the shifts keep near whole ones, and its power is
    dropped. The likelihood tries a finer grid.
    """

    name = "subsample"
    in_moments = of_shifts = True

    def describe(self, size: float) -> str:
        return "shifts fall between samples"

    def allow(self, moment_model: MomentModel) -> MomentModel:
        nyquist = _nyquist(moment_model.space, moment_model.real)
        _, b, c = moment_model.space.table.spread(nyquist, False)
        used = moment_model.used & ~_wrapping(moment_model) & ~(b & c)
        return replace(moment_model, used=used, real=moment_model.real & ~nyquist)

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        coefficients, nyquist = (
            recovered.coefficients,
            _nyquist(moment_model.space, moment_model.real),
        )
        if nyquist.any():
            factor = 2 / (1 + _nearness(moment_model, recovered))
            coefficients = torch.where(nyquist, coefficients * factor, coefficients)
        size = recovered.noise.new_full(recovered.noise.shape[:-1], SPREAD)
        return replace(
            recovered, coefficients=coefficients, sizes={**recovered.sizes, self.name: size}
        )

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return (modelled * _wrapping(moment_model))[None]

    def disturb(
        self, space: Space, clean: Tensor, size: float, generator: torch.Generator
    ) -> Tensor:
        shifts = torch.rand(len(clean), 1, generator=generator, dtype=torch.float64)
        turns = torch.exp(-2j * math.pi / space.shape[-1] * shifts * space.frequencies)
        moved = clean * turns.to(clean.device)
        return torch.where(on(space.table.real, moved), moved.real, moved)

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        if residuals.likelihood.steps == 1:
            return Finding(SPREAD), excess(residuals.slide, residuals)[1]
        # The fine grid has taken up the fractions. They count unless those of a class bunch.
        phases = torch.zeros(len(residuals.signals), dtype=torch.cdouble)
        phases.index_add_(0, residuals.classes, torch.exp(2j * math.pi * residuals.shifts))
        counts = torch.bincount(residuals.classes, minlength=len(phases)).clamp_min(1)
        nearness = float(((phases.abs() - 3 * counts.sqrt()) / counts).max())
        return Finding(SPREAD), Effect(float(nearness < _BUNCHED))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        fourier = likelihood.fourier
        slopes = _slopes(fourier, parameters) / (parameters.variance * likelihood.spectrum)
        information = float(parameters.weights @ (slopes @ fourier.counts).sum(1))
        steps = math.sqrt(information / (12 * _GRID_ERROR))
        return replace(likelihood, steps=max(math.ceil(min(steps, _MOST_STEPS)), 2))


def grid_variance(fourier: Fourier, parameters: Parameters) -> float:
    """What rounding shifts to the finest grid adds to each sample's variance."""
    slopes = (_slopes(fourier, parameters) @ fourier.counts).sum(1) / fourier.reals
    return float(slopes.max()) / (12 * _MOST_STEPS**2)


def _slopes(fourier: Fourier, parameters: Parameters) -> Tensor:
    """``(K, C, H)``: the power of the signals' derivatives."""
    return squared(parameters.signals.unflatten(1, (fourier.channels, -1)) * fourier.angles)


def _nearness(moment_model: MomentModel, recovered: Recovered) -> Tensor:
    """``|E exp(2 pi i shift)|``, by how much of the first mixture's wrapping triples is left."""
    table, wrapping = moment_model.space.table, _wrapping(moment_model)
    coefficients = recovered.coefficients.flatten(0, -2)[: recovered.coefficients.shape[-2]]
    by_class = torch.stack(
        [table.contract(c[None], c.real.new_ones(1))[wrapping] for c in coefficients]
    )
    gram = by_class.conj() @ by_class.T
    ridge = (1e-3 * gram.diagonal().real.mean() + 1e-300) * torch.eye(
        len(by_class), device=by_class.device
    )
    shares = torch.linalg.solve(
        gram + ridge, by_class.conj() @ moment_model.target.values[wrapping]
    )
    nearness: Tensor = shares.abs().sum().clamp_max(1)
    return nearness


def _nyquist(space: Space, like: Tensor) -> Tensor:
    return on(space.table.real & (space.frequencies != 0), like)


def _wrapping(moment_model: MomentModel) -> Tensor:
    """``(T,)``: the entries whose frequencies do not cancel exactly."""
    space = moment_model.space
    signed = torch.cat([space.frequencies.new_zeros(1), space.frequencies, -space.frequencies])
    return on(signed[space.table.terms].sum(0) != 0, moment_model.used)
