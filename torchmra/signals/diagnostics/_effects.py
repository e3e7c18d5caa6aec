"""Signs in the residuals that no nuisance can mend a fit, or that there is no signal at all."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...mixture import Parameters
from ...selection import DEVIATIONS, Effect
from ..likelihood import Hypotheses, blocks
from ._residuals import EMPTY, Residuals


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
    size = math.prod(fourier.shape)
    spread = math.sqrt(2 * float(residuals.spectrum.square().mean()) / size)
    noise = size * float(residuals.levels.mean()) * (1 + DEVIATIONS * spread)
    gains = DEVIATIONS**2 * likelihood.gain_variance * fourier.energies(signals)
    return math.sqrt((squares - (noise + gains) / counts).clamp_min(0).sum())


def lead_of_noise(rows: Tensor, residuals: Residuals, count: float) -> Effect:
    """By how much log likelihood noise alone explains ``count`` such rows better, for each row.

    EM finds signals in pure noise too, by aligning it. What that can gain is credited to the noise.
    """
    likelihood, draws, thresholds = residuals.likelihood, residuals.draws, residuals.thresholds
    rows, fitted = rows[~draws.outliers], draws.log_likelihoods[~draws.outliers]
    # A coefficient within its sampling error cannot gain more than half its squared score.
    scores = squared(residuals.signals) / (residuals.parameters.variance * likelihood.spectrum)
    gains = (count * residuals.parameters.weights[:, None, None] * scores / 2).nan_to_num()
    overfit = float((gains.clamp_max(thresholds.overfit) @ likelihood.fourier.counts).sum()) / count

    # In white noise, a power spectrum that is not flat is itself a sign of signals.
    is_white = bool((likelihood.spectrum[:, 1:] == likelihood.spectrum[:, 1:2]).all())
    nulls = [_as_stationary_noise(rows, residuals, flat=is_white) + overfit]
    is_even = likelihood.shift_distribution is None and likelihood.max_shift is None
    if len(rows) > thresholds.rows_per_number * likelihood.fourier.reals and not is_white:
        # Coloured noise in a window is not circular, and false signals can mimic that.
        mimicked = nulls[0] + max(_gain_in_noise(rows, residuals), 0)
        nulls.append(mimicked if is_even else _as_any_noise(rows, residuals) + overfit)
    gaps = max((null - fitted for null in nulls), key=lambda gaps: float(gaps.mean()))
    sampling = float(gaps.std()) * math.sqrt(max(1 / len(draws.outliers) - 1 / count, 0))
    return Effect(float(gaps.mean()), sampling)


def _as_stationary_noise(rows: Tensor, residuals: Residuals, flat: bool) -> Tensor:
    """Each row's log likelihood with the signals' power in the noise, as it is or ``flat``."""
    parameters, likelihood = residuals.parameters, residuals.likelihood
    powers = (parameters.weights[:, None, None] * squared(residuals.signals)).sum(0)
    powers = powers.mean(1, keepdim=True) if flat else powers
    spectrum = likelihood.spectrum + powers * (1 + likelihood.gain_variance) / parameters.variance
    silence = Parameters(0 * parameters.signals[:1], powers.new_ones(1), parameters.variance)
    noise = replace(likelihood, spectrum=spectrum, steps=1, max_shift=0.0, shift_distribution=None)
    return _log_likelihoods(Hypotheses.of(silence, noise), rows)


def _gain_in_noise(rows: Tensor, residuals: Residuals) -> float:
    """The most that the fit gains over stationary noise, in Gaussian rows of this covariance."""
    level, parts = _about_level(rows, residuals)
    variances, axes = torch.linalg.eigh(parts.T @ parts / len(parts))
    white = torch.randn(parts.shape, dtype=parts.dtype, generator=torch.Generator())
    coloured = white @ (axes * variances.clamp_min(0).sqrt()).T
    noise = coloured.view(rows.dtype).view_as(rows) + level
    fit = Hypotheses.of(residuals.parameters, residuals.likelihood)
    gains = _log_likelihoods(fit, noise) - _as_stationary_noise(noise, residuals, flat=False)
    return float(gains.mean() + DEVIATIONS * gains.std() / math.sqrt(len(gains)))


def _as_any_noise(rows: Tensor, residuals: Residuals) -> Tensor:
    """Each row's log likelihood under the Gaussian about the level that suits them best."""
    _, parts = _about_level(rows, residuals)
    count, reals = parts.shape
    variances, axes = torch.linalg.eigh(parts.T @ parts / count)
    # An empty direction, as of centred or filtered rows, would make any density infinite.
    fourier, noise = residuals.likelihood.fourier, residuals.likelihood.spectrum
    least = residuals.parameters.variance * float(noise.min()) / (1 + fourier.is_complex)
    variances = variances.clamp_min(max(least, EMPTY * float(variances.median())))
    squares: Tensor = ((parts @ axes).square() / variances).sum(1)
    overfit = reals * (reals + 1) / (4 * count)
    return -(squares + float((2 * math.pi * variances).log().sum())) / 2 - overfit


def _about_level(rows: Tensor, residuals: Residuals) -> tuple[Tensor, Tensor]:
    level = residuals.likelihood.level.view(*rows.shape[1:-1], 1)
    return level, as_reals((rows - level).flatten(1))


def _log_likelihoods(hypotheses: Hypotheses, rows: Tensor) -> Tensor:
    return torch.cat([block.log_likelihoods for block in blocks(hypotheses, rows)])
