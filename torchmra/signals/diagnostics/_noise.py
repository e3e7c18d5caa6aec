"""Whether there is any signal at all."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...loss import as_reals, squared
from ...mixture import Parameters
from ...selection import Effect, thresholds
from ..likelihood import Hypotheses, blocks
from ._residuals import EMPTY, Residuals

# Rows for each number, for their whole covariance to be estimated.
_ROWS_PER_NUMBER = 10


def lead_of_noise(rows: Tensor, residuals: Residuals, count: float) -> Effect:
    """By how much log likelihood noise alone explains ``count`` such rows better, for each row.

    EM finds signals in pure noise too, by aligning it, but gains only what its unknowns buy.
    """
    likelihood, draws = residuals.likelihood, residuals.draws
    rows, fitted = rows[~draws.outliers], draws.log_likelihoods[~draws.outliers]
    # A coefficient within its sampling error cannot buy more than half its squared score.
    scores = squared(residuals.signals) / (residuals.parameters.variance * likelihood.spectrum)
    gains = (count * residuals.parameters.weights[:, None, None] * scores / 2).nan_to_num()
    overfit = float((gains.clamp_max(thresholds.OVERFIT) @ likelihood.fourier.counts).sum()) / count

    # In white noise, a power spectrum that is not flat is itself a sign of signals.
    is_white = bool((likelihood.spectrum[:, 1:] == likelihood.spectrum[:, 1:2]).all())
    nulls = [_as_stationary_noise(rows, residuals, flat=is_white) + overfit]
    is_even = likelihood.shift_distribution is None and likelihood.max_shift is None
    if len(rows) > _ROWS_PER_NUMBER * likelihood.fourier.reals and not is_white:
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
    noise = (white @ (axes * variances.clamp_min(0).sqrt()).T).view(rows.dtype).view_as(
        rows
    ) + level
    fit = Hypotheses.of(residuals.parameters, residuals.likelihood)
    gains = _log_likelihoods(fit, noise) - _as_stationary_noise(noise, residuals, flat=False)
    return float(gains.mean() + thresholds.DEVIATIONS * gains.std() / math.sqrt(len(gains)))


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
