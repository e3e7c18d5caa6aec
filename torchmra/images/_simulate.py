"""Simulated images: rotated, and if asked shifted, blurred by CTFs and in coloured noise."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from .._util.checks import (
    TensorLike,
    allocate,
    as_tensor,
    check_count,
    check_number,
    check_seed,
    check_weights,
)
from .._util.devices import whatever_the_default
from ..io import CTF, CTFTerms
from . import fourier
from ._metrics import check_images

_TOGETHER = 256


@whatever_the_default
def simulate_images(
    images: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
    *,
    shift: float = 0.0,
    ctf: CTF | None = None,
    noise_spectrum: TensorLike | None = None,
) -> Tensor:
    """Draw noisy, randomly rotated copies of some images.

    Rotations are bicubic, about the middle of the pixel grid.

    Parameters
    ----------
    images : Tensor or array
        ``(K, H, W)``, square.
    n, sigma, weights, seed
        As for :func:`simulate`.
    shift : float
        The standard deviation of Gaussian shifts along each axis, in pixels. They wrap around.
    ctf : CTF, optional
        One for all, or one for each of the ``n``. It acts on the images, and not on the noise.
    noise_spectrum : array, optional
        The noise's relative power at evenly spaced frequencies from zero to Nyquist's. Each
        pixel's deviation is still ``sigma``. By default the noise is white.

    Returns
    -------
    Tensor
        ``(n, H, W)``.

    Examples
    --------
    >>> mra.simulate_images(torch.randn(2, 16, 16), 100, sigma=0.5, seed=0, shift=1.0).shape
    torch.Size([100, 16, 16])
    """
    images = check_images(images, "images")

    def turn(classes: Tensor, generator: torch.Generator) -> Tensor:
        return _turned(images[classes], generator)

    return recorded(turn, images, n, sigma, weights, seed, shift, ctf, noise_spectrum)


def recorded(
    render: Callable[[Tensor, torch.Generator], Tensor],
    images: Tensor,
    n: int,
    sigma: float,
    weights: TensorLike | None,
    seed: int | None,
    shift: float,
    ctf: CTF | None,
    noise_spectrum: TensorLike | None,
) -> Tensor:
    """``render`` gives some classes in random poses. ``images`` has a picture like each class's."""
    n = check_count(n, "n")
    sigma, probabilities = check_number(sigma, "sigma"), check_weights(weights, len(images)).cpu()
    shift, side = check_number(shift, "shift"), images.shape[1]
    colour = None if noise_spectrum is None else _colour(noise_spectrum, side).to(images.device)
    observations = allocate(images, (n, side, side), "simulate them in parts, each with its seed")
    terms = CTFTerms.none(n) if ctf is None else CTFTerms.table(ctf, n)
    generator = torch.Generator().manual_seed(check_seed(seed))
    for block, optics in zip(observations.split(_TOGETHER), terms.split(_TOGETHER), strict=True):
        turned = render(
            torch.multinomial(probabilities, len(block), True, generator=generator), generator
        )
        noise = sigma * torch.randn(block.shape, generator=generator, dtype=torch.float32).to(block)
        if not shift and ctf is None and colour is None:
            block.copy_(turned + noise)
            continue
        moves = shift * torch.randn(len(block), 2, generator=generator).to(images.device)
        optics = optics.to(images)
        ctfs = fourier.transfer(optics, side, side)
        clean = (
            torch.fft.rfft2(turned, norm="ortho") * fourier.shift_phases(moves, side, side) * ctfs
        )
        noise = torch.fft.rfft2(noise, norm="ortho") * (1 if colour is None else colour)
        block.copy_(fourier.to_images((clean + noise) * fourier.applied(optics, ctfs)))
    return observations


def _turned(images: Tensor, generator: torch.Generator) -> Tensor:
    angles = 2 * math.pi * torch.rand(len(images), generator=generator, dtype=torch.float64)
    cos, sin, zero = angles.cos(), angles.sin(), 0 * angles
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    turns = turns.to(images.dtype).to(images.device)
    grid = affine_grid(turns, [len(images), 1, *images.shape[1:]], align_corners=False)
    return grid_sample(images[:, None], grid, "bicubic", "border", align_corners=False)[:, 0]


def _colour(spectrum: TensorLike, side: int) -> Tensor:
    """The filter that gives white noise this spectrum, and keeps its variance."""
    power = as_tensor(spectrum, "noise_spectrum").detach().cpu()
    is_list = power.ndim == 1 and len(power) > 1 and not power.is_complex()
    if not (is_list and power.isfinite().all() and power.min() >= 0 and power.any()):
        raise ValueError("noise_spectrum must be two or more powers, none negative and not all 0.")
    power = fourier.between_shells(
        power.float(), fourier.shells(side) * (2 * (len(power) - 1) / side)
    )
    return (power * side**2 / (power * fourier.copies(side)).sum()).sqrt()
