"""Simulated particles: projections of volumes in random directions."""

import torch
from torch import Tensor

from .._util.checks import TensorLike
from .._util.devices import whatever_the_default
from ..images import fourier as image_fourier
from ..images import recorded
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
    """Draw noisy projections of some volumes, in random poses.

    A projection is a sum over voxels, about the middle of the pixel grid. All viewing directions
    are equally likely.

    Parameters
    ----------
    volumes : Tensor or array
        ``(K, D, D, D)``, indexed ``(z, y, x)``.
    n, sigma, weights, seed, shift, ctf, noise_spectrum
        As for :func:`simulate_images`.

    Returns
    -------
    Tensor
        ``(n, D, D)``.

    Examples
    --------
    >>> mra.simulate_particles(torch.rand(2, 16, 16, 16), 100, sigma=1.0, seed=0).shape
    torch.Size([100, 16, 16])
    """
    volumes = check_volumes(volumes, "volumes")
    side, device = volumes.shape[1], volumes.device
    grids = fourier.analyse(volumes.float(), fineness=_FINENESS)
    plane, centring = (tensor.to(device) for tensor in fourier.image_plane(side, torch.float32))

    def project(classes: Tensor, generator: torch.Generator) -> Tensor:
        rotations = random_rotations(len(classes), generator).to(device)
        slices = extract(grids, classes.to(device), rotations, _FINENESS * plane, "auto")
        return image_fourier.to_images(slices.view(-1, *centring.shape) * centring).to(volumes)

    return recorded(project, volumes[:, 0], n, sigma, weights, seed, shift, ctf, noise_spectrum)
