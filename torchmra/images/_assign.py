"""Each image's most probable class, rotation and shift."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._util.devices import whatever_the_default
from ..io import CTF, Batch, Source, SourceLike, same_pixel_size
from ._result import ImageResult, model_of
from .class2d import Locator, Particles, Whitening, recentred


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
    """Classify and align the images of ``source``, in its order, by a fit's classes.

    They need not be the ones that were fitted, but must be of the same box, pixel size and
    scale. Each is first brought to the noise level of those, so one without noise counts as too
    loud. ``ctf`` is as for :func:`fit_images`. Under a fit of the moments, they are taken as
    centred.
    """
    if not isinstance(result, ImageResult):
        raise TypeError(f"result must come from fit_images, and not be a {type(result).__name__}.")
    images, model = Source(source, 2, ctf=ctf), model_of(result)
    locator, rings = Locator(model, "auto"), model.classes.rings
    parts, places = [], []
    for batch in images.batches():
        check_like_fitted(images, batch, model.whitening, result.pixel_size)
        if len(batch.values):
            found = locator(Particles.of(batch.values, batch.ctfs))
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
    return ImageAssignment(*(torch.cat(own)[read] for own in zip(*parts, strict=True)))


def check_like_fitted(
    images: Source, batch: Batch, whitening: Whitening, pixel_size: float | None
) -> None:
    """Refuse a batch of another box, pixel size or kind of optics than a fit has seen."""
    values, shape, own = batch.values, (whitening.side, whitening.side), images.pixel_size
    if images.has_ctf != whitening.has_ctf:
        raise ValueError(
            f"The classes were fitted {'with' if whitening.has_ctf else 'without'} CTFs, so the "
            "images must be given so too: see the argument ctf, here and of ObservationFiles."
        )
    if own and pixel_size and not same_pixel_size(own, pixel_size):
        raise ValueError(
            f"The images have pixels of {own:.5g} Å, but the classes of {pixel_size:.5g} Å; give "
            "images like those that were fitted."
        )
    if values.shape[1:] != shape or values.is_complex():
        raise ValueError(
            f"The images are {values.dtype} of shape {tuple(values.shape[1:])}, but the "
            f"classes are real and of shape {shape}; give ones alike."
        )
