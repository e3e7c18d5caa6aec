"""Simulated particles: projections of volumes in random directions."""

import torch
from torch import Tensor

from .._util.checks import TensorLike
from .._util.devices import whatever_the_default
from ..images import recorded
from ..images.optics import fourier as image_fourier
from ..io import CTF
from . import _fourier as fourier
from ._metrics import check_volumes
from ._rotations import random_rotations
from ._slices import extract

# Finer than EM's grids, so that a fit does not share the simulation's errors.
_FINENESS = 3


@whatever_the_default
def simulate_particles(
    volumes: TensorLike,
    n: int,
    sigma: float,
    weights: TensorLike | None = None,
    seed: int | None = None,
    *,
    shift: float = 0.0,
    ctf: CTF | None = None,
    noise_spectrum: TensorLike | None = None,
) -> Tensor:
    """``(n, D, D)`` projections of ``volumes`` ``(K, D, D, D)`` in random poses, plus noise.

    A projection is a sum over voxels, about the middle of the pixel grid, and all directions are
    equally likely. The arguments are as for :func:`simulate_images`.
    """
    volumes = check_volumes(volumes, "volumes")
    side, device = volumes.shape[1], volumes.device
    grids = fourier.analyse(volumes.float(), fineness=_FINENESS)
    plane, centring = (own.to(device) for own in fourier.image_plane(side, torch.float32))

    def project(classes: Tensor, generator: torch.Generator) -> Tensor:
        rotations = random_rotations(len(classes), generator).to(device)
        slices = extract(grids, classes.to(device), rotations, _FINENESS * plane, "auto")
        return image_fourier.to_images(slices.view(-1, *centring.shape) * centring).to(volumes)

    return recorded(project, volumes[:, 0], n, sigma, weights, seed, shift, ctf, noise_spectrum)
