"""Shifts that are not all equally likely, as in windows cut around a rough trigger."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...refine import Parameters
from ..diagnosis import DEVIATIONS, Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance

# Unevenness is looked for in this many harmonics, and matters from this amplitude on.
_HARMONICS, _LEAST_AMPLITUDE = 4, 0.1
# This share of the probability is spread evenly, so that no shift is ruled out.
_FLOOR = 1e-3
_NARROWEST = 0.5


class UnevenShifts(SignalNuisance):
    """Its size is the shifts' circular standard deviation, in samples.

    The moments ignore it. In the likelihood it is a prior that all classes share.
    """

    name = "uneven_shifts"

    def describe(self, size: float) -> str:
        return f"shifts are bunched, with a spread of {size:.2g} samples"

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        L = residuals.likelihood.space.L
        histograms, count = _histograms(residuals), len(residuals.shifts)
        harmonics = torch.fft.fft(histograms)[:, 1 : 1 + min(_HARMONICS, L // 2)]
        rayleigh = harmonics.abs().square() / histograms.sum(1, keepdim=True).clamp_min(1)
        surplus = float(rayleigh.sum()) - rayleigh.numel()
        chance = DEVIATIONS * math.sqrt(rayleigh.numel()) + DEVIATIONS**2 / 2
        pooled = sum(
            own.roll(-int(move)) for own, move in zip(histograms, offsets(residuals), strict=True)
        )
        spectrum = torch.fft.rfft(pooled) / count
        spread = math.sqrt(-2 * math.log(min(max(float(spectrum[1].abs()), 0.05), 1)))
        spread *= L / (2 * math.pi)
        # Silverman's rule, halved since these distributions have edges.
        width = max(0.5 * spread * count**-0.2, _NARROWEST)
        distances = torch.arange(L).minimum(L - torch.arange(L)).double()
        kernel = torch.exp(-0.5 * (distances / width) ** 2)
        smooth = torch.fft.irfft(spectrum * torch.fft.rfft(kernel / kernel.sum()), L).clamp_min(0)
        profile = (1 - _FLOOR) * smooth / smooth.sum() + _FLOOR / L
        return Finding(spread, surplus > max(chance, _LEAST_AMPLITUDE**2 * count), profile)

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, shift_distribution=finding.profile)


def offsets(residuals: Residuals) -> Tensor:
    """``(K,)``: the rolls of the signals that make their shifts agree, and centre those on zero."""
    L, spectra = residuals.likelihood.space.L, torch.fft.rfft(_histograms(residuals))
    # Only the broad shape counts, or a rare class would be aligned by its noise.
    spectra = spectra * torch.exp(-0.5 * (torch.arange(spectra.shape[1]) / (L / 8)) ** 2)
    largest = spectra[int(spectra[:, 0].real.argmax())]
    centre = round(-float(largest[1].angle()) * L / (2 * math.pi))
    lags: Tensor = torch.fft.irfft(spectra * largest.conj(), L).argmax(1)
    return lags + centre


def _histograms(residuals: Residuals) -> Tensor:
    """``(K, L)``: how often each class has each shift."""
    K, L = residuals.parameters.signals.shape
    places = residuals.classes * L + (residuals.shifts + 0.5).long() % L
    return torch.bincount(places, minlength=K * L).view(K, L).double()
