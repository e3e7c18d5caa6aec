"""Images under rotation, fitted by the same tables, kernels and solvers as signals."""

from ._fit import ImageMomentLoss, ImageResult, fit_images, run_images
from ._rotate import align_images, image_error, simulate_images

__all__ = [
    "ImageMomentLoss",
    "ImageResult",
    "align_images",
    "fit_images",
    "image_error",
    "run_images",
    "simulate_images",
]
