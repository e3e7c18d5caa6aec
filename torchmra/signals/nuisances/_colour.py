"""Noise that is stronger at some frequencies than at others."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._devices import on
from ...model import Allowance, Reading
from ...moments import Space
from ...refine import Parameters
from .._space import SignalSpace
from ..diagnosis import DEVIATIONS, EMPTY, Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance

# The smooth functions are finest where the power is: their frequency axis is warped by an all-pass
# filter whose pole is this share of the correlation between neighbouring samples.
_WARP = 0.75
# A spectrum may have one smooth function for this many frequencies.
_FREQUENCIES_PER_TERM = 3
_ENVELOPE_TERMS, _EM_TERMS = 3, 8
# A log spectrum that is flat to within this, in root mean square, is white.
_FLAT = 0.05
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
    hides_classes = True
    slight = 1.08

    def describe(self, size: float) -> str:
        return f"the noise is coloured, over a range of {10 * math.log10(size):.1f} dB"

    def simpler(self) -> "Colour | None":
        return Colour(self.terms // 2) if self.terms > 2 else None

    def allow(self, allowance: Allowance) -> Allowance:
        table, shapes = allowance.space.table, _shapes(allowance, self.terms)
        after = table.low_entries - table.means - table.coefficients
        directions = torch.nn.functional.pad(shapes, (table.means, after)) + 0j
        return replace(allowance, directions={**allowance.directions, self.name: directions})

    def read(self, allowance: Allowance, reading: Reading, amounts: Tensor | None) -> Reading:
        assert amounts is not None
        target = allowance.target
        floor = EMPTY * allowance.space.table.power(target.values) * (target.noise > 0)
        fitted = reading.noise + amounts @ _shapes(allowance, self.terms)
        noise = fitted.maximum(floor)
        spectrum = (noise * target.amplitude.square())[..., target.noise > 0]
        size = spectrum.amax(-1) / spectrum.amin(-1) if spectrum.numel() else noise.sum(-1) + 1
        size = torch.where(fitted.amin(-1) < _NEGATIVE, torch.nan, size)
        return replace(reading, noise=noise, sizes={**reading.sizes, self.name: size})

    def symptoms(self, allowance: Allowance, modelled: Tensor) -> Tensor:
        return torch.nn.functional.pad(_shapes(allowance, 2), (1, 0)) + 0j

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        space, frequencies = residuals.likelihood.space, residuals.frequencies
        logs, evidence = residuals.spectrum.log(), residuals.evidence
        pole, everywhere = _pole(space, frequencies, residuals.spectrum), _all_frequencies(space)
        waves = _waves(space, frequencies, _EM_TERMS, pole)
        amounts = _regress(waves, logs, evidence)
        profile = (_waves(space, everywhere, _EM_TERMS, pole) @ amounts).clamp(
            logs.min(), logs.max()
        )
        if _stands_out(logs - waves @ amounts, evidence):
            profile[frequencies] = logs
            if not space.is_complex:
                profile[-frequencies] = logs
        analysed = torch.isin(everywhere, frequencies)
        size = float((profile[analysed].max() - profile[analysed].min()).exp())
        profile = profile.exp() / profile[analysed].exp().mean()
        filtered = ~analysed & (everywhere != 0) & (2 * everywhere.abs() != space.L)
        profile[filtered] = EMPTY
        level = logs @ evidence / evidence.sum()
        return Finding(size, _stands_out(logs - level, evidence), profile)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        if finding.profile is None:
            return likelihood
        spectrum = finding.profile.clamp_min(EMPTY)
        # Very red noise that is not circular jumps between a row's ends, as a ramp does.
        lagged = float(torch.fft.ifft(spectrum)[1].real)
        jumps = lagged > _VERY_RED * float(spectrum.mean())
        ramp = lagged * len(spectrum) / 12 if jumps else 0.0
        return replace(likelihood, spectrum=spectrum, ramp_variance=ramp)


def _shapes(allowance: Allowance, terms: int) -> Tensor:
    """``(J, H)``: changes to the noise, in the target's coordinates, that keep its mean."""
    space, target = allowance.space, allowance.target
    power, live = target.amplitude.square(), target.noise > 0
    weights = (live & on(space.frequencies != 0, live)).to(power.dtype)
    frequencies = on(space.frequencies, live)
    pole = _pole(space, frequencies, power * weights)
    waves = _waves(space, frequencies, _ENVELOPE_TERMS, pole)
    envelope = (waves @ _regress(waves, power.log(), weights)).exp() / power.mean()
    shapes = envelope * _waves(space, frequencies, terms, pole).T
    counts = space.counts(power) * live
    means = shapes @ counts / counts.sum().clamp_min(1)
    return (shapes - means[:, None]) * power.mean() * target.noise


def _all_frequencies(space: SignalSpace) -> Tensor:
    """``(L,)``, in the order of the DFT; without their signs for real signals."""
    k = torch.arange(space.L)
    return space.frequencies if space.is_complex else k.minimum(space.L - k)


def _pole(space: Space, frequencies: Tensor, power: Tensor) -> Tensor:
    assert isinstance(space, SignalSpace)
    turns = torch.exp(2j * math.pi / space.L * frequencies.double())
    lagged = (turns * power).sum() / power.sum().clamp_min(1e-300)
    return _WARP * (lagged if space.is_complex else lagged.real)


def _waves(space: Space, frequencies: Tensor, terms: int, pole: Tensor) -> Tensor:
    """``(len(frequencies), J)``: a constant and smooth waves; sines too for complex signals."""
    assert isinstance(space, SignalSpace)
    angles = 2 * math.pi / space.L * frequencies.double()
    warped = angles + 2 * (1 - pole * torch.exp(-1j * angles)).angle()
    terms = max(min(terms, space.L // (2 * _FREQUENCIES_PER_TERM)), 1)
    phases = warped[:, None] * torch.arange(terms + 1, device=frequencies.device)
    return torch.cat([phases.cos(), phases[:, 1:].sin()], 1) if space.is_complex else phases.cos()


def _regress(waves: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    gram = waves.T @ (waves * weights[:, None])
    ridge = (1e-6 * weights.sum() + 1e-30) * torch.eye(len(gram), device=gram.device)
    ridge[0, 0] *= 1e-9
    amounts: Tensor = torch.linalg.solve(gram + ridge, waves.T @ (values * weights))
    return amounts


def _stands_out(logs: Tensor, evidence: Tensor) -> bool:
    """Whether these deviations of a log spectrum are neither chance nor too small to matter."""
    surplus = float(logs.square() @ evidence) - len(logs)
    chance = DEVIATIONS * math.sqrt(2 * len(logs)) + DEVIATIONS**2
    return surplus > max(chance, _FLAT**2 * float(evidence.sum()))
