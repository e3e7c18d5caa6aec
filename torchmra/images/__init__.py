"""Images under rotation: their space, simulation, errors and figures."""

from ._bessel import check_side
from ._fit import ImagePipeline, fit_images
from ._loss import ImageMomentLoss
from ._moments import (
    ImageMoments,
    compute_image_moments,
    stored_basis,
    stored_image_sums,
    sum_images,
)
from ._result import ImageResult, image_figure
from ._rotate import align_images, image_error, simulate_images

__all__ = [
    "ImageMomentLoss",
    "ImageMoments",
    "ImagePipeline",
    "ImageResult",
    "align_images",
    "check_side",
    "compute_image_moments",
    "fit_images",
    "image_error",
    "image_figure",
    "simulate_images",
    "stored_basis",
    "stored_image_sums",
    "sum_images",
]
