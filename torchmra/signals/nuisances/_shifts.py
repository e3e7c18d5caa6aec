"""Shifts that are not all equally likely, as in windows cut around a rough trigger."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ...mixture import Parameters
from ...selection import Effect
from ..diagnostics import Residuals
from ..likelihood import Likelihood
from ._base import Finding, SignalNuisance

# Unevenness is looked for in this many harmonics.
_HARMONICS = 4
# This share of the probability is spread evenly, so that no shift is ruled out.
_FLOOR = 1e-3
_NARROWEST = 0.5


class UnevenShifts(SignalNuisance):
    """Its size is the shifts' circular standard deviation, in samples.

    The moments ignore it. In the likelihood it is a prior that all classes share.
    """

    name = "uneven_shifts"
    biases = False
    shortest = 2
    of_shifts = True

    def describe(self, size: float) -> str:
        return f"shifts are bunched, with a spread of {size:.2g} samples"

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        K, L = len(residuals.signals), residuals.likelihood.fourier.L
        return unevenness(histograms(residuals.classes, residuals.shifts, K, L))

    def enter(self, likelihood: Likelihood, finding: Finding, parameters: Parameters) -> Likelihood:
        return replace(likelihood, shift_distribution=finding.profile)

    def resized(self, finding: Finding, before: Likelihood, after: Likelihood) -> Finding:
        if finding.profile is None:
            return finding
        ratio = after.fourier.L / before.fourier.L
        profile = finding.profile[
            (torch.arange(after.fourier.L) / ratio).round().long() % before.fourier.L
        ]
        return Finding(finding.size * ratio, profile / profile.sum())


def histograms(classes: Tensor, shifts: Tensor, K: int, L: int) -> Tensor:
    """``(K, L)``: how often each class has each shift."""
    places = classes * L + (shifts + 0.5).floor().long() % L
    return torch.bincount(places, minlength=K * L).view(K, L).double()


def unevenness(counts: Tensor) -> tuple[Finding, Effect]:
    """The distribution of the shifts once :func:`centres` are taken off, and Rayleigh's test."""
    L, total = counts.shape[1], max(float(counts.sum()), 1.0)
    harmonics = torch.fft.fft(counts)[:, 1 : 1 + min(_HARMONICS, L // 2)]
    rayleigh = harmonics.abs().square() / counts.sum(1, keepdim=True).clamp_min(1)
    surplus, error = float(rayleigh.sum()) - rayleigh.numel(), math.sqrt(rayleigh.numel()) + 2.5
    moves = zip(counts, centres(counts).tolist(), strict=True)
    spectrum = torch.fft.rfft(sum(histogram.roll(-move) for histogram, move in moves)) / total
    spread = math.sqrt(-2 * math.log(min(max(float(spectrum[1].abs()), 0.05), 1)))
    spread *= L / (2 * math.pi)
    # Silverman's rule, halved since these distributions have edges.
    kernel = torch.exp(-0.5 * (_distances(L) / max(0.5 * spread * total**-0.2, _NARROWEST)) ** 2)
    smooth = torch.fft.irfft(spectrum * torch.fft.rfft(kernel / kernel.sum()), L).clamp_min(1e-300)
    profile = (1 - _FLOOR) * smooth / smooth.sum() + _FLOOR / L
    return Finding(spread, profile), Effect(surplus / total, error / total)


def centres(counts: Tensor, max_shift: float | None = None) -> Tensor:
    """``(K,)``: the middle of each class's shifts, where its signal lies in the rows.

    With ``max_shift`` it is the nearest place that has the most of them within that reach.
    """
    L = counts.shape[1]
    kernel = torch.cos(2 * math.pi / L * _distances(L))
    if max_shift is not None:
        kernel = (_distances(L) <= max_shift).double()
    scores: Tensor = torch.fft.irfft(torch.fft.rfft(counts) * torch.fft.rfft(kernel), L)
    return (scores - 1e-6 * _distances(L)).argmax(1)


def _distances(L: int) -> Tensor:
    """Of each shift from zero, around the circle."""
    return torch.arange(L).minimum(L - torch.arange(L)).double()
