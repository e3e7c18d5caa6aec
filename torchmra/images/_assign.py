"""Each image's most probable class, rotation and shift."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._util.devices import whatever_the_default
from ..io import CTF, Batch, Source, SourceLike, same_pixel_size
from ._result import ImageResult, model_of
from .class2d import InPlaneRefinement, Particles, Whitening, recentred


@dataclass(frozen=True, eq=False)
class ImageAssignment:
    """Image ``j`` is most probably ``images[classes[j]]``, rotated and then shifted, plus noise.

    Attributes
    ----------
    classes : Tensor
        ``(N,)``, from zero. An outlier too has the class and the pose that suit it best.
    angles, shifts : Tensor
        ``(N,)`` in degrees and ``(N, 2)`` in pixels, as ``scipy.ndimage.rotate`` and
        ``scipy.ndimage.shift`` take them.
    probabilities : Tensor
        ``(N, K)``, of the classes.
    outliers : Tensor
        ``(N,)``: which images hold no particle, or much else.

    Examples
    --------
    >>> views = scipy.ndimage.gaussian_filter(torch.randn(2, 16, 16), (0, 1, 1))
    >>> stack = mra.simulate_images(views, 500, sigma=0.05, seed=0)
    >>> found = mra.assign_images(stack, mra.fit_images(stack, K=2, seed=0, refine=False))
    >>> found.angles.shape, found.shifts.shape
    (torch.Size([500]), torch.Size([500, 2]))
    """

    classes: Tensor
    angles: Tensor
    shifts: Tensor
    probabilities: Tensor
    outliers: Tensor


@torch.no_grad()
@whatever_the_default
def assign_images(
    source: SourceLike, result: ImageResult, *, ctf: CTF | None = None
) -> ImageAssignment:
    """Classify and align images by a fit's classes.

    Each image is first scaled to the noise level of the fitted ones. An image without noise
    therefore has far too much power, and counts as an outlier. If the fit was of the moments, the
    images are taken as centred.

    Parameters
    ----------
    source : source
        Images with the box, pixel size and scale of those that were fitted.
    result : ImageResult
        From :func:`fit_images`.
    ctf : CTF, optional
        As for :func:`fit_images`.

    Returns
    -------
    ImageAssignment
        Each image's class, angle and shift, in the order of ``source``.

    Examples
    --------
    >>> views = scipy.ndimage.gaussian_filter(torch.randn(2, 16, 16), (0, 1, 1))
    >>> stack = mra.simulate_images(views, 500, sigma=0.05, seed=0)
    >>> result = mra.fit_images(stack, K=2, seed=0, refine=False)
    >>> mra.assign_images(stack[:10], result).probabilities.shape
    torch.Size([10, 2])
    """
    if not isinstance(result, ImageResult):
        raise TypeError(f"result must come from fit_images, and not be a {type(result).__name__}.")
    images, model = Source(source, 2, ctf=ctf), model_of(result)
    refinement, rings = InPlaneRefinement(model, "auto"), model.classes.rings
    parts, places = [], []
    for batch in images.batches():
        check_like_fitted(images, batch, model.whitening, result.pixel_size)
        if len(batch.values):
            found = refinement(Particles.of(batch.values, batch.ctfs))
            shifts = recentred(found.shifts, found.angles, rings.centre, (rings.side - 1) / 2)
            angles = -found.angles.rad2deg() % 360
            parts.append(
                (found.classes, angles, shifts.flip(1), found.probabilities, found.outliers)
            )
            places.append(images.places(batch))
    if not parts:
        raise ValueError("The source has no images; give it at least one valid one.")
    _, read = images.listings(np.concatenate(places))
    images.check_count(len(read))
    return ImageAssignment(*(torch.cat(column)[read] for column in zip(*parts, strict=True)))


def check_like_fitted(
    images: Source, batch: Batch, whitening: Whitening, pixel_size: float | None
) -> None:
    """Refuse a batch of another box, pixel size or kind of optics than a fit has seen."""
    values, shape, fitted_size = batch.values, (whitening.side, whitening.side), images.pixel_size
    if images.has_ctf != whitening.has_ctf:
        raise ValueError(
            f"The classes were fitted {'with' if whitening.has_ctf else 'without'} CTFs, so the "
            "images must be given so too: see the argument ctf, here and of ObservationFiles."
        )
    if fitted_size and pixel_size and not same_pixel_size(fitted_size, pixel_size):
        raise ValueError(
            f"The images have pixels of {fitted_size:.5g} Å, but the classes of "
            f"{pixel_size:.5g} Å; give images like those that were fitted."
        )
    if values.shape[1:] != shape or values.is_complex():
        raise ValueError(
            f"The images are {values.dtype} of shape {tuple(values.shape[1:])}, but the "
            f"classes are real and of shape {shape}; give ones alike."
        )
