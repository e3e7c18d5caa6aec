"""Rotating images: to simulate observations, and to measure an error that ignores orientation."""

import math

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from .._align import Alignment, best_angles, best_order
from .._checks import (
    TensorLike,
    as_tensor,
    check_count,
    check_finite,
    check_number,
    check_seed,
    check_weights,
    in_double,
)
from ._bessel import check_side, fourier_bessel

_SIMULATED_TOGETHER = 256


def simulate_images(
    images: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
) -> Tensor:
    """``(n, H, W)`` random, randomly rotated copies of ``images`` ``(K, H, W)``, plus white noise.

    Rotations are bicubic, about the middle of the pixel grid. The rest is as in :func:`simulate`.
    """
    images, n = check_images(images, "images"), check_count(n, "n")
    sigma, odds = check_number(sigma, "sigma"), check_weights(weights, len(images)).cpu()
    generator = torch.Generator().manual_seed(check_seed(seed))
    observations = images.new_empty(n, *images.shape[1:])
    for block in observations.split(_SIMULATED_TOGETHER):
        chosen = images[torch.multinomial(odds, len(block), True, generator=generator), None]
        angles = 2 * math.pi * torch.rand(len(block), generator=generator, dtype=torch.float64)
        cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
        turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3).to(images)
        grid = affine_grid(turns, list(chosen.shape), align_corners=False)
        turned = grid_sample(chosen, grid, "bicubic", "border", align_corners=False)[:, 0]
        noise = torch.randn(block.shape, generator=generator, dtype=torch.float32)
        block.copy_(turned + sigma * noise.to(block))
    return observations


def align_images(truth: TensorLike, estimate: TensorLike) -> Alignment:
    """Reorder and rotate ``estimate`` ``(J, H, W)`` to lie closest to ``truth`` ``(K, H, W)``.

    In the result, ``signals`` holds the images, and ``shifts`` their angles in degrees as
    ``scipy.ndimage.rotate`` takes them.
    """
    truth = in_double(check_images(truth, "truth")).cpu()
    estimate = in_double(check_images(estimate, "estimate")).cpu()
    if estimate.shape[1:] != truth.shape[1:] or len(estimate) < len(truth):
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} and estimate {tuple(estimate.shape)}; "
            "the estimate needs the same size and at least as many images."
        )
    bessel, level = fourier_bessel(truth.shape[1]), truth[:, 0, 0].mean()
    first, second = (
        bessel.analyse(images - level).to(torch.cdouble) for images in (truth, estimate)
    )
    angles = -best_angles(first[:, None] * second.conj(), bessel.frequencies).rad2deg() % 360
    turned = torch.from_numpy(
        np.array(
            [
                [
                    scipy.ndimage.rotate(image, angle, reshape=False, order=5, mode="nearest")
                    for image, angle in zip(estimate.numpy(), row, strict=True)
                ]
                for row in angles.tolist()
            ]
        )
    )
    rows, order = best_order((turned - truth[:, None]).square().sum((-2, -1)))
    return Alignment(turned[rows, order], order, angles[rows, order])


def image_error(truth: TensorLike, estimate: TensorLike) -> float:
    """``|aligned estimate - truth| / |truth|`` over all pixels; see :func:`align_images`."""
    aligned, truth = align_images(truth, estimate).signals, as_tensor(truth, "truth").detach().cpu()
    if not truth.any():
        raise ValueError("truth is all zeros, so no error is relative to it.")
    return float((aligned - truth).norm() / truth.double().norm())


def check_images(images: TensorLike, name: str) -> Tensor:
    images = as_tensor(images, name).detach()
    if images.ndim != 3 or not len(images) or images.is_complex():
        raise ValueError(
            f"{name} must be real, of shape (K, H, W), not {images.dtype} {tuple(images.shape)}."
        )
    check_side(images.shape[1:])
    check_finite(images, name)
    return images
