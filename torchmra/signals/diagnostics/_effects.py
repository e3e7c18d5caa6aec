"""Signs in the residuals that the model is wrong in a way that no nuisance mends."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...selection import Effect, thresholds
from ._residuals import Residuals


class Shapes(NamedTuple):
    effects: list[Effect]
    """For each class: the residuals' largest variance in any direction, less that of noise."""
    misfit: float
    """The largest ratio of those two."""
    size: float
    """Of the variation beyond the noise, relative to the signals."""


def shapes(residuals: Residuals) -> Shapes:
    """A missing class, or a shape that varies, leaves too much variance in some direction."""
    noise = as_reals(residuals.noise * (2 / squared(residuals.noise).mean(0)).sqrt())
    effects, misfit, excess, reals = [], 1.0, 0.0, noise.shape[1]
    for k in residuals.classes.unique():
        members = noise[residuals.classes == k]
        if (freedom := len(members) - 1) < 2:
            continue
        values = torch.linalg.eigvalsh(
            members.T @ members if freedom > reals else members @ members.T
        ) / len(members)
        # Marchenko and Pastur's edge, and the scale of Tracy and Widom's law about it.
        root = 1 + math.sqrt(reals / freedom)
        scale = root * (freedom**-0.5 + reals**-0.5) ** (1 / 3) / math.sqrt(freedom)
        effects.append(Effect(float(values[-1]) - root**2, scale))
        misfit = max(misfit, float(values[-1]) / root**2)
        level = float(residuals.levels[residuals.classes == k].mean())
        excess += float((values[values > root**2] - 1).sum()) * level * len(members) / len(noise)
    energy = residuals.parameters.weights @ (2 * squared(residuals.signals[..., 1:])).sum((1, 2))
    return Shapes(effects, misfit, math.sqrt(excess / max(float(energy), 1e-300)))


def saturation(residuals: Residuals) -> list[Effect]:
    """Whether the noise is weaker or stronger where the signal is high, or large."""
    signals, effects = residuals.likelihood.fourier.synthesise(residuals.signals), []
    for profile in (signals.real, squared(signals)):
        profile = (profile - profile.mean(-1, keepdim=True)).flatten(1)
        profile = profile / profile.abs().max().clamp_min(1e-300)
        profile = profile / profile.square().mean().sqrt().clamp_min(1e-300)
        slopes = (residuals.powers * profile[residuals.classes]).mean(1)
        effects.append(Effect(abs(float(slopes.mean())), float(slopes.std()) / len(slopes) ** 0.5))
    return effects


def clipping(rows: Tensor) -> Effect:
    """The share of samples that pile up at the ends of the range. Signals shrink by as much."""
    values = torch.view_as_real(rows) if rows.is_complex() else rows
    low, high = values.aminmax()
    piled = 0
    for end, others in ((high, values < high), (low, values > low)):
        count = values.numel() - int(others.count_nonzero())
        if count > 1 and others.any():
            # Coarse steps give ties too, but then the next value is no rarer.
            gaps = (values[others] - end).abs()
            piled += count if count > 2 * int((gaps == gaps.min()).sum()) else 0
    return Effect(piled / values.numel(), math.sqrt(piled) / values.numel())


def drift(residuals: Residuals, signals: Tensor, with_means: bool) -> float:
    """How far the rows' averages are from ``signals`` ``(K, C, H)``, beyond chance.

    That leaves out what a shift by a fraction of a sample would remove.
    """
    likelihood, fourier = residuals.likelihood, residuals.likelihood.fourier
    moves = residuals.signals + residuals.drift - signals
    moves[..., 0] *= with_means
    slopes = 1j * fourier.angles * signals
    along = ((moves * slopes.conj()).real @ fourier.counts).sum(1) / (1 + fourier.is_complex)
    squares = fourier.energies(moves) - along.square() / fourier.energies(slopes).clamp_min(1e-300)
    counts = torch.bincount(residuals.classes, minlength=len(signals)) + 1
    size, deviations = math.prod(fourier.shape), thresholds.DEVIATIONS
    spread = math.sqrt(2 * float(residuals.spectrum.square().mean()) / size)
    noise = size * float(residuals.levels.mean()) * (1 + deviations * spread)
    gains = deviations**2 * likelihood.gain_variance * fourier.energies(signals)
    return math.sqrt((squares - (noise + gains) / counts).clamp_min(0).sum())
