"""Noise that is stronger at some frequencies than at others."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._util.devices import on
from ...loss import MomentModel, Recovered
from ...mixture import Parameters
from ...selection import Effect, check, thresholds
from ..diagnostics import EMPTY, Residuals
from ..likelihood import Fourier, Likelihood
from ._base import Finding, SignalNuisance

# The smooth functions are finest where the power is: their frequency axis is warped by an all-pass
# filter whose pole is this share of the correlation between neighbouring samples.
_WARP = 0.75
# A spectrum may have one smooth function for this many frequencies.
_FREQUENCIES_PER_TERM = 3
_ENVELOPE_TERMS, _EM_TERMS = 3, 8
# The likelihood's spectrum spans at most this ratio. Filtered noise is nearly empty at high
# frequencies, and whitening those in full would erase the classes.
_WIDEST_RANGE = 300.0
# Fitted noise under this share of the power is no sampling error: it cancels a false signal.
_NEGATIVE = -0.15
# The correlation of neighbouring samples from which the noise is very red.
_VERY_RED = 0.8


@dataclass(frozen=True)
class Colour(SignalNuisance):
    """Its size is the ratio of the noise's highest spectral density to its lowest.

    It adds to the power spectrum alone. There it must be smooth, or else a signal's weight could
    not be told from its size: it is white noise plus the data's envelope times ``terms`` cosines.
    The likelihood takes it to be circular, and may follow sharp lines.
    """

    terms: int = 8

    name = "coloured"
    in_moments = True
    hides_classes = redefines_sigma = holds_sigma = True
    neutral = 1.0
    slight = 1.08

    def describe(self, size: float) -> str:
        return f"the noise is coloured, over a range of {10 * math.log10(size):.1f} dB"

    def simpler(self) -> "Colour | None":
        return Colour(self.terms // 2) if self.terms > 2 else None

    def allow(self, moment_model: MomentModel) -> MomentModel:
        table, shapes = moment_model.space.table, _shapes(moment_model, self.terms)
        after = table.low_entries - table.means - table.coefficients
        directions = torch.nn.functional.pad(shapes, (table.means, after)) + 0j
        return replace(moment_model, directions={**moment_model.directions, self.name: directions})

    def recover(
        self, moment_model: MomentModel, recovered: Recovered, amounts: Tensor | None
    ) -> Recovered:
        assert amounts is not None
        target = moment_model.target
        floor = EMPTY * moment_model.space.table.power(target.values) * (target.noise > 0)
        fitted = recovered.noise + amounts @ _shapes(moment_model, self.terms)
        noise = fitted.maximum(floor)
        spectrum = (noise * target.amplitude.square()).unflatten(
            -1, (-1, moment_model.space.table.means)
        )
        live = (target.noise > 0).view(spectrum.shape[-2:])
        ranges = (spectrum * live).amax(-2) / spectrum.where(live, torch.inf).amin(-2)
        size = ranges.amax(-1).clamp_min(1)
        size = torch.where(fitted.amin(-1) < _NEGATIVE, torch.nan, size)
        return replace(recovered, noise=noise, sizes={**recovered.sizes, self.name: size})

    def score_directions(self, moment_model: MomentModel, modelled: Tensor) -> Tensor:
        return (
            torch.nn.functional.pad(_shapes(moment_model, 2), (moment_model.space.table.means, 0))
            + 0j
        )

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        fourier, body = residuals.likelihood.fourier, residuals.body
        profiles, deviations, ranges = torch.ones_like(body, dtype=torch.float64), [], []
        sizes = body.sum(1).tolist()
        parts = zip(
            residuals.spectrum.log().split(sizes), residuals.precisions.split(sizes), strict=True
        )
        for channel, (logs, precisions) in enumerate(parts):
            if len(logs):
                profiles[channel] = _profile(fourier, body[channel], logs, precisions)
                deviations.append(logs - logs @ precisions / precisions.sum())
                ranges.append(profiles[channel, body[channel]])
        size = max(float(values.max() / values.min()) for values in ranges)
        return Finding(size, profiles), unflatness(torch.cat(deviations), residuals.precisions)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        fourier = likelihood.fourier
        spectrum = finding.profile.maximum(finding.profile.amax(1, keepdim=True) / _WIDEST_RANGE)
        spectrum = spectrum * likelihood.spectrum
        # Very red noise that is not circular jumps between a row's ends, as a ramp does.
        lagged = spectrum @ (fourier.counts * fourier.angles.cos())
        jumps = lagged > _VERY_RED * (spectrum @ fourier.counts)
        ramps = lagged * jumps / (12 * (1 + fourier.is_complex)) if jumps.any() else None
        return replace(likelihood, spectrum=spectrum, ramp_variance=ramps)


def unflatness(deviations: Tensor, precisions: Tensor) -> Effect:
    """The mean square of a log spectrum's ``deviations``, beyond chance."""
    surplus, total = float(deviations.square() @ precisions) - len(deviations), precisions.sum()
    error = math.sqrt(2 * len(deviations)) + thresholds.DEVIATIONS
    return Effect(surplus / float(total), error / float(total))


def _profile(fourier: Fourier, analysed: Tensor, logs: Tensor, precisions: Tensor) -> Tensor:
    """``(H,)``: one channel's spectrum, of mean one. It is smooth, or else has every line."""
    pole = _pole(fourier.angles[analysed], logs.exp(), fourier.is_complex)
    waves = _waves(fourier.angles, fourier.L, _EM_TERMS, pole)
    amounts = _regress(waves[analysed], logs, precisions)
    profile = (waves @ amounts).clamp(logs.min(), logs.max())
    if check("coloured", unflatness(logs - profile[analysed], precisions)).failed:
        profile[analysed] = logs
    profile = (profile - profile.max()).exp()
    profile[~analysed & (fourier.angles != 0) & (fourier.counts == 2)] = EMPTY
    return profile / profile[analysed].mean()


def _shapes(moment_model: MomentModel, terms: int) -> Tensor:
    """``(J, H)``: changes to the noise that keep each channel's mean, as the target sees them."""
    space, target = moment_model.space, moment_model.target
    C, L, is_complex = space.table.means, space.shape[-1], not space.table.real.any()
    power, counts = target.amplitude.square(), space.counts(target.amplitude)
    angles, parts = on(space.frequencies, power).double() * (2 * math.pi / L), []
    for channel in range(C):
        in_channel = torch.arange(len(power), device=power.device) % C == channel
        live, level = in_channel & (target.noise > 0), power[in_channel].mean()
        weights = (live & (angles != 0)).to(power.dtype)
        pole = _pole(angles, power * weights, is_complex)
        waves = _waves(angles, L, _ENVELOPE_TERMS, pole)
        envelope = (waves @ _regress(waves, power.log(), weights)).exp() / level
        shapes = envelope * _waves(angles, L, terms, pole).T
        means = shapes @ (counts * live) / (counts * live).sum().clamp_min(1)
        parts.append((shapes - means[:, None]) * level * target.noise * in_channel)
    return torch.cat(parts)


def _pole(angles: Tensor, power: Tensor, is_complex: bool) -> Tensor:
    lagged = (torch.exp(1j * angles) * power).sum() / power.sum().clamp_min(1e-300)
    return _WARP * (lagged if is_complex else lagged.real)


def _waves(angles: Tensor, L: int, terms: int, pole: Tensor) -> Tensor:
    """``(len(angles), J)``: a constant and smooth waves; sines too for a complex ``pole``."""
    warped = angles + 2 * (1 - pole * torch.exp(-1j * angles)).angle()
    terms = max(min(terms, L // (2 * _FREQUENCIES_PER_TERM)), 1)
    phases = warped[:, None] * torch.arange(terms + 1, device=angles.device)
    return torch.cat([phases.cos(), phases[:, 1:].sin()], 1) if pole.is_complex() else phases.cos()


def _regress(waves: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    gram = waves.T @ (waves * weights[:, None])
    ridge = (1e-6 * weights.sum() + 1e-30) * torch.eye(len(gram), device=gram.device)
    ridge[0, 0] *= 1e-9
    amounts: Tensor = torch.linalg.solve(gram + ridge, waves.T @ (values * weights))
    return amounts
