"""Signs in the residuals that the model is wrong in a way that no nuisance mends."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...model import as_reals, squared
from ._residuals import Residuals

# Deviations at which a test objects. Chance alone goes that far about once in a million.
DEVIATIONS = 5.0
# Less than these shares of the noise's variance does no harm, however sure the test is of it.
_LEAST_STRUCTURE, _LEAST_DEPENDENCE = 0.03, 0.03
# A class needs this many rows for its residuals' covariance to be tested.
_LEAST_ROWS = 12
_LEAST_CLIPPED = 1e-3

_SHAPES_VARY = "Within a class the rows differ in shape, by {:.0%} of the signal beyond the noise."
_LEVEL_MATTERS = "The noise depends on the signal's level, as it does when a recording saturates."
_CLIPPED = "{:.1%} of the samples are at the end of the range: the recording is clipped."


class Doubt(NamedTuple):
    reason: str
    error: float = 0.0
    """A rough size of what is amiss, relative to the signals."""


class Structure(NamedTuple):
    misfit: float
    """The residuals' largest variance in any direction, over the largest that noise gives."""
    doubt: Doubt | None


def structure(residuals: Residuals) -> Structure:
    """A missing class, or a shape that varies, leaves too much variance in some direction."""
    noise = residuals.noise * (2 / squared(residuals.noise).mean(0)).sqrt()
    noise, signals = as_reals(noise), residuals.parameters.signals
    misfit, excess, reals = 1.0, 0.0, noise.shape[1]
    for k in range(len(signals)):
        members = (residuals.classes == k) & residuals.calm
        own = noise[members]
        if (count := len(own)) < _LEAST_ROWS:
            continue
        values = torch.linalg.eigvalsh(own.T @ own if count > reals else own @ own.T) / count
        # Marchenko and Pastur's edge, and the scale of Tracy and Widom's law about it.
        root = 1 + math.sqrt(reals / count)
        scale = root * (count**-0.5 + reals**-0.5) ** (1 / 3) / math.sqrt(count)
        limit = root**2 + DEVIATIONS * scale + _LEAST_STRUCTURE
        misfit = max(misfit, float(values[-1]) / root**2)
        level = float(residuals.levels[members].mean())
        excess += float((values[values > limit] - 1).sum()) * level * count / len(noise)
    if not excess:
        return Structure(misfit, None)
    energy = float(residuals.parameters.weights @ squared(signals - signals.mean(1, True)).sum(1))
    size = math.sqrt(excess / (1 + signals.is_complex()) / max(energy, 1e-300))
    return Structure(misfit, Doubt(_SHAPES_VARY.format(size), size))


def dependence(residuals: Residuals) -> Doubt | None:
    """Whether the noise is weaker or stronger where the signal is large."""
    signals, calm = residuals.parameters.signals, residuals.calm
    powers, classes = residuals.powers[calm], residuals.classes[calm]
    if len(powers) < _LEAST_ROWS:
        return None
    for profile in (signals.real, squared(signals)):
        profile = profile - profile.mean(1, keepdim=True)
        profile = profile / profile.square().mean().sqrt().clamp_min(1e-300)
        slopes = (powers * profile[classes]).mean(1)
        slope, error = abs(float(slopes.mean())), float(slopes.std()) / math.sqrt(len(slopes))
        if slope > max(DEVIATIONS * error, _LEAST_DEPENDENCE):
            return Doubt(_LEVEL_MATTERS, slope)
    return None


def clipping(rows: Tensor, harmless: float) -> Doubt | None:
    """Whether samples pile up at an end of their range, which shrinks signals by their share."""
    values = torch.view_as_real(rows) if rows.is_complex() else rows
    low, high = values.aminmax()
    share = 0.0
    for end, others in ((high, values < high), (low, values > low)):
        count = values.numel() - int(others.count_nonzero())
        if count > _LEAST_CLIPPED * values.numel() and others.any():
            # Coarse steps give ties too, but then the next value is no rarer.
            gaps = (values[others] - end).abs()
            if count > max(2 * int((gaps == gaps.min()).sum()), 10):
                share += count / values.numel()
    return Doubt(_CLIPPED.format(share), share) if share > max(harmless, _LEAST_CLIPPED) else None
