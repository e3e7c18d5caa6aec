"""Images under rotation: their space, simulation, errors and figures."""

from ._assign import ImageAssignment, assign_images, check_like_fitted
from ._fit import ImagePipeline, fit_images
from ._layers import ImageMomentLoss, Microscope
from ._metrics import align_images, image_error
from ._moments import (
    ImageInvariants,
    ImageMoments,
    compute_image_moments,
    image_space_of,
    side_within,
    stored_basis,
    stored_image_sums,
    sum_any_images,
)
from ._pipeline import Checkpoints
from ._result import ImageResult, describe_pixel_size, image_figure
from ._simulate import recorded, simulate_images

__all__ = [
    "Checkpoints",
    "ImageAssignment",
    "ImageInvariants",
    "ImageMomentLoss",
    "ImageMoments",
    "ImagePipeline",
    "ImageResult",
    "Microscope",
    "align_images",
    "assign_images",
    "check_like_fitted",
    "compute_image_moments",
    "describe_pixel_size",
    "fit_images",
    "image_error",
    "image_figure",
    "image_space_of",
    "recorded",
    "side_within",
    "simulate_images",
    "stored_basis",
    "stored_image_sums",
    "sum_any_images",
]
