"""Images under rotation: their moments and layers, 2-D classes, and what volumes build on."""

from ._fit import ImageAssignment, ImagePipeline, assign_images, fit_images
from ._layers import ImageMomentLoss, Microscope
from ._metrics import align_images, image_error
from ._moments import (
    ImageInvariants,
    ImageMoments,
    compute_image_moments,
    image_space_of,
    images_or_moments,
    side_within,
    stored_basis,
    stored_image_sums,
    sum_any_images,
)
from ._pipeline import Assigned, Checkpoints, ParticlePipeline, assign_all, side_for_em
from ._result import (
    ImageResult,
    ParticleResult,
    describe_pixel_size,
    image_figure,
    is_dark,
    unit_of,
)
from ._settings import (
    EigenimageSettings,
    ImageClassSearchSettings,
    ImageSettings,
    MatchingSettings,
    PreparationSettings,
    SurveySettings,
)
from ._simulate import recorded, simulate_images

__all__ = [
    "Assigned",
    "Checkpoints",
    "EigenimageSettings",
    "ImageAssignment",
    "ImageClassSearchSettings",
    "ImageInvariants",
    "ImageMomentLoss",
    "ImageMoments",
    "ImagePipeline",
    "ImageResult",
    "ImageSettings",
    "MatchingSettings",
    "Microscope",
    "ParticlePipeline",
    "ParticleResult",
    "PreparationSettings",
    "SurveySettings",
    "align_images",
    "assign_all",
    "assign_images",
    "compute_image_moments",
    "describe_pixel_size",
    "fit_images",
    "image_error",
    "image_figure",
    "image_space_of",
    "images_or_moments",
    "is_dark",
    "recorded",
    "side_for_em",
    "side_within",
    "simulate_images",
    "stored_basis",
    "stored_image_sums",
    "sum_any_images",
    "unit_of",
]
