"""The spectrum of the noise, from the images' corners."""

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from ..._util.checks import Array
from . import _fourier as fourier

# The log spectrum is expected to bend by this much at the first shell, and less further out.
_CURVATURE, _LEAST_CURVATURE = 2.0, 0.05
# No shell counts as having less than this share of the mean power, lest whitening raise what a
# filter has left.
_LEAST_POWER = 0.01


def noise_power(images: Tensor) -> Tensor:
    """By shell, with a mean of one over the plane.

    To cut out the corners smears their spectrum in a known way. So this is the smooth spectrum
    that, smeared alike, comes closest to theirs.
    """
    side, mask = images.shape[1], fourier.outside(images.shape[1])
    band = fourier.below_nyquist(side)
    corners = fourier.filtered(images - images.mean(0), band) * mask
    measured = fourier.shell_means(torch.fft.rfft2(corners).abs().square().mean(0))
    modes = fourier.shells(side).round().long().flatten().bincount()[: len(measured)]
    precision = (len(images) * modes * mask.double().mean()).sqrt()
    logs = _deconvolved(_smearing(mask, band), measured / measured.mean(), precision)
    power = torch.from_numpy(logs).exp()
    plane = fourier.between_shells(power, fourier.shells(side))
    return (power * side**2 / (plane * fourier.copies(side)).sum()).clamp_min(_LEAST_POWER)


def _smearing(mask: Tensor, band: Tensor) -> Tensor:
    """``(shells, shells)``: the masked images' power from a unit of power at each shell."""
    side = len(mask)
    overlaps = fourier.to_images(torch.fft.rfft2(mask.double()).abs().square())
    columns = []
    for unit in torch.eye(side // 2 + 1, dtype=torch.float64):
        lags = fourier.to_images(fourier.between_shells(unit, fourier.shells(side)) * band)
        columns.append(fourier.shell_means(torch.fft.rfft2(lags * overlaps).real))
    matrix = torch.stack(columns, 1).clamp_min(0)
    return matrix / matrix.sum(1).mean()


def _deconvolved(smearing: Tensor, measured: Tensor, precision: Tensor) -> Array:
    """The log spectrum."""
    matrix, logs, weights = smearing.numpy(), measured.double().log().numpy(), precision.numpy()
    usual = np.maximum(_CURVATURE / np.arange(1, len(logs) - 1), _LEAST_CURVATURE)
    curvatures = np.diff(np.eye(len(logs)), 2, axis=0) / usual[:, None]

    def residuals(guess: Array) -> Array:
        return np.concatenate(
            [weights * (np.log(matrix @ np.exp(guess)) - logs), curvatures @ guess]
        )

    def jacobian(guess: Array) -> Array:
        parts = matrix * np.exp(guess)
        return np.concatenate([weights[:, None] * parts / parts.sum(1, keepdims=True), curvatures])

    return np.asarray(least_squares(residuals, logs, jacobian, bounds=(-50, 50), max_nfev=100).x)
