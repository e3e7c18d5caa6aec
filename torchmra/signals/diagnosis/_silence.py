"""Whether there is any signal at all."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._checks import Backend
from ...model import as_reals, squared
from ...refine import Parameters
from ..likelihood import Hypotheses, draw
from ._doubts import DEVIATIONS
from ._residuals import EMPTY, Residuals

# A signal that is not there gains up to this much log likelihood in all for each of its numbers.
OVERFIT = 2.5
# Rows for each number, for their whole covariance to be estimated.
_ROWS_PER_NUMBER = 10


def could_be_noise(rows: Tensor, residuals: Residuals, count: float, backend: Backend) -> bool:
    """Whether noise alone explains ``count`` such rows about as well.

    EM finds signals in pure noise too, by aligning it, but gains only what its unknowns buy.
    """
    parameters, likelihood, draws = residuals.parameters, residuals.likelihood, residuals.draws
    rows, evidence = rows[~draws.outliers], draws.evidence[~draws.outliers]
    fitted = evidence + Hypotheses.of(parameters, likelihood).log_normaliser
    unknowns = len(parameters.weights) * likelihood.reals

    def loses_to(rival: Tensor, margin: float) -> bool:
        gains = fitted - rival
        chance = 3 * float(gains.std()) * math.sqrt(max(1 / len(draws.outliers) - 1 / count, 0))
        return float(gains.mean()) + chance < margin * unknowns / count

    # In white noise, a power spectrum that is not flat is itself a sign of signals.
    is_white = bool((likelihood.spectrum[1:] == 1).all())
    stationary = _as_stationary_noise(rows, residuals, False, backend)
    if loses_to(stationary, 0 if is_white else OVERFIT):
        return True
    if is_white and loses_to(_as_stationary_noise(rows, residuals, True, backend), OVERFIT):
        return True
    if len(rows) <= _ROWS_PER_NUMBER * likelihood.reals:
        return False
    # Noise in a window is not circular. With uneven shifts, signals can mimic that in full.
    if likelihood.shift_distribution is not None:
        return loses_to(_as_any_noise(rows - likelihood.level), OVERFIT)
    if is_white:
        return False
    # With even shifts they can in part, and what they gain by that does not count.
    return loses_to(stationary + max(_gain_in_noise(rows, residuals, backend), 0), OVERFIT)


def _as_stationary_noise(
    rows: Tensor, residuals: Residuals, flat: bool, backend: Backend
) -> Tensor:
    """Each row's log likelihood with the signals' power in the noise, as it is or ``flat``."""
    parameters, likelihood = residuals.parameters, residuals.likelihood
    powers = parameters.weights @ squared(torch.fft.fft(parameters.signals, norm="ortho"))
    powers = powers.mean().expand_as(powers) if flat else powers
    spectrum = likelihood.spectrum + powers * (1 + likelihood.gain_variance) / parameters.variance
    silence = Parameters(0 * parameters.signals[:1], powers.new_ones(1), parameters.variance)
    null = Hypotheses.of(silence, replace(likelihood, spectrum=spectrum, steps=1))
    return _log_likelihoods(null, rows, backend)


def _gain_in_noise(rows: Tensor, residuals: Residuals, backend: Backend) -> float:
    """The most that the fit gains over stationary noise, in Gaussian rows of this covariance."""
    parts = as_reals(rows - residuals.likelihood.level)
    variances, axes = torch.linalg.eigh(parts.T @ parts / len(parts))
    white = torch.randn(parts.shape, dtype=parts.dtype, generator=torch.Generator())
    noise = white @ (axes * variances.clamp_min(0).sqrt()).T
    noise = noise.view(rows.dtype) + residuals.likelihood.level
    fit = Hypotheses.of(residuals.parameters, residuals.likelihood)
    stationary = _as_stationary_noise(noise, residuals, False, backend)
    gains = _log_likelihoods(fit, noise, backend) - stationary
    return float(gains.mean() + DEVIATIONS * gains.std() / math.sqrt(len(gains)))


def _as_any_noise(rows: Tensor) -> Tensor:
    """Each row's log likelihood under the Gaussian about zero that suits them best."""
    parts = as_reals(rows)
    count, reals = parts.shape
    variances, axes = torch.linalg.eigh(parts.T @ parts / count)
    # An empty direction, as of centred rows, would make any density infinite.
    variances = torch.where(variances < EMPTY * variances.median(), variances.median(), variances)
    squares: Tensor = ((parts @ axes).square() / variances).sum(1)
    overfit = reals * (reals + 1) / (4 * count)
    return -(squares + (2 * math.pi * variances).log().sum()) / 2 - overfit


def _log_likelihoods(hypotheses: Hypotheses, rows: Tensor, backend: Backend) -> Tensor:
    return draw(hypotheses, rows, torch.Generator(), backend).evidence + hypotheses.log_normaliser
