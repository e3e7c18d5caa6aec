"""2-D classification: EM over class, rotation and shift, on rings of the Fourier transform."""

from ._average import Averages, HalfSums, LastPass, PlacedImages, averages
from ._classes import Classes, ClassModel
from ._ctf_sign import check_ctf_signs
from ._expect import PosePosterior, ProjectionMatching
from ._particles import (
    Drawn,
    Particles,
    Rows,
    Whitening,
    draw,
    half_of,
    marks_of,
    measure_extent,
)
from ._pose_refinement import InPlaneRefinement, best_poses, recentred
from ._rings import Rings
from ._search import ImageClassSearch, Validation, validate
from ._search_space import Lengths, Poses, SearchLimits
from ._step import Totals
from ._survey import Survey, like_fitted, survey
from ._trainer import Trainer

__all__ = [
    "Averages",
    "ClassModel",
    "Classes",
    "Drawn",
    "HalfSums",
    "ImageClassSearch",
    "InPlaneRefinement",
    "LastPass",
    "Lengths",
    "Particles",
    "PlacedImages",
    "PosePosterior",
    "Poses",
    "ProjectionMatching",
    "Rings",
    "Rows",
    "SearchLimits",
    "Survey",
    "Totals",
    "Trainer",
    "Validation",
    "Whitening",
    "averages",
    "best_poses",
    "check_ctf_signs",
    "draw",
    "half_of",
    "like_fitted",
    "marks_of",
    "measure_extent",
    "recentred",
    "survey",
    "validate",
]
