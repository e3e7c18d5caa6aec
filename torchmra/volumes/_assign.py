"""Each particle's most probable volume, rotation and shift."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._util.devices import whatever_the_default
from .._util.face import inner
from ..images import check_like_fitted
from ..io import CTF, Source, SourceLike
from ._result import VolumeResult
from .em import Model, Plane, PoseRefinement, groups


@dataclass(frozen=True, eq=False)
class VolumeAssignment:
    """Particle ``j`` is most probably a projection of ``volumes[classes[j]]``, shifted, plus noise.

    Attributes
    ----------
    classes : Tensor
        ``(N,)``, from zero. An outlier too has the class and the pose that suit it best.
    rotations : Tensor
        ``(N, 3, 3)``. The projection's Fourier transform at ``(kx, ky)`` is the volume's at
        ``rotations[j] @ (kx, ky, 0)``, and so the last column is the viewing direction.
        ``Rotation.from_matrix(rotations).as_euler("ZYZ")`` of SciPy gives RELION's angles.
    shifts : Tensor
        ``(N, 2)`` in pixels, along rows and columns, as ``scipy.ndimage.shift`` takes them.
    probabilities : Tensor
        ``(N, K)``, of the classes.
    outliers : Tensor
        ``(N,)``: which images hold no particle, or much else.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> found = mra.assign_volumes(stack[:5], mra.fit_volumes(stack, K=1, seed=0, restarts=1))
    >>> scipy.spatial.transform.Rotation.from_matrix(found.rotations).as_euler("ZYZ").shape
    (5, 3)
    """

    classes: Tensor
    rotations: Tensor
    shifts: Tensor
    probabilities: Tensor
    outliers: Tensor


@torch.no_grad()
@whatever_the_default
def assign_volumes(
    source: SourceLike, result: VolumeResult, *, ctf: CTF | None = None
) -> VolumeAssignment:
    """Classify and orient particles by volumes that EM found.

    Parameters
    ----------
    source : source
        Particles with the box, pixel size and scale of those that were fitted.
    result : VolumeResult
        From :func:`fit_volumes`, by EM.
    ctf : CTF, optional
        As for :func:`fit_images`.

    Returns
    -------
    VolumeAssignment
        Each particle's class, rotation and shift, in the order of ``source``.

    Examples
    --------
    >>> volume = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)
    >>> stack = mra.simulate_particles(volume[None], 200, sigma=0.1, seed=0)
    >>> result = mra.fit_volumes(stack, K=1, seed=0, restarts=1)
    >>> mra.assign_volumes(stack[:5], result).rotations.shape
    torch.Size([5, 3, 3])
    """
    if not isinstance(result, VolumeResult):
        raise TypeError(f"result must come from fit_volumes, and not be a {type(result).__name__}.")
    if (fields := inner(result)) is None:
        raise ValueError("Volumes from moments cannot assign particles; fit by EM.")
    particles, model = Source(source, 2, ctf=ctf), Model.from_fields(fields)
    plane, refinements = Plane(model.whitening.side), list[PoseRefinement]()
    parts, places = [], []
    for batch in particles.batches():
        check_like_fitted(particles, batch, model.whitening, result.pixel_size)
        refinements = refinements or [
            PoseRefinement(model, half, plane, particles.device, "auto") for half in (0, 1)
        ]
        for group in groups(batch) if len(batch.values) else ():
            refinement = refinements[group.half]
            shortlist = refinement.shortlist(group.particles)
            found = refinement(shortlist, *refinement.matched(group.particles))
            _, classes, rotations, shifts = found.best()
            parts.append(
                (classes, rotations, shifts.flip(1), found.probabilities, shortlist.outliers)
            )
            places.append(particles.places(batch)[group.places.numpy()])
    if not parts:
        raise ValueError("The source has no images; give it at least one valid one.")
    order = (every := np.concatenate(places)).argsort()
    _, read = particles.listings(every[order])
    particles.check_count(len(read))
    return VolumeAssignment(
        *(torch.cat(column)[order[read]] for column in zip(*parts, strict=True))
    )
