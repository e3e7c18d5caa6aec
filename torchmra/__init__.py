"""Heterogeneous multireference alignment in one pass over the data.

The names listed here are the whole public interface; everything in the submodules is private.
"""

from ._fit import fit
from ._version import __version__
from .data import ObservationFiles, SyntheticDataset, compute_moments, simulate
from .em import Assignment, assign, em
from .images import (
    ImageMomentLoss,
    ImageResult,
    align_images,
    fit_images,
    image_error,
    simulate_images,
)
from .metrics import Alignment, align, relative_error, tv_distance
from .model import HeteroMRAModel, MomentLoss
from .moments import MixedMoments, Moments, max_identifiable
from .solve import FitInterrupted, FitResult

__all__ = [
    "Alignment",
    "Assignment",
    "FitInterrupted",
    "FitResult",
    "HeteroMRAModel",
    "ImageMomentLoss",
    "ImageResult",
    "MixedMoments",
    "MomentLoss",
    "Moments",
    "ObservationFiles",
    "SyntheticDataset",
    "__version__",
    "align",
    "align_images",
    "assign",
    "compute_moments",
    "em",
    "fit",
    "fit_images",
    "image_error",
    "max_identifiable",
    "relative_error",
    "simulate",
    "simulate_images",
    "tv_distance",
]
