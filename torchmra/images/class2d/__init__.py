"""2-D classification: EM over class, rotation and shift, on rings of the Fourier transform."""

from ._average import HalfSums, averages
from ._band import sample_size, window, within_limits
from ._classes import Classes
from ._diameter import measure_extent
from ._expect import Posterior, ProjectionMatching
from ._lengths import Lengths
from ._model import Model
from ._particles import Particles, Rows, Whitening, fingerprints
from ._place import LastPass, Placed
from ._pose_refinement import PoseRefinement, best_poses, recentred
from ._poses import Poses
from ._rings import Rings
from ._sample import Drawn, draw
from ._search import Search
from ._step import Known, Totals
from ._trainer import Trainer
from ._validate import Validation, validate

__all__ = [
    "Classes",
    "Drawn",
    "HalfSums",
    "Known",
    "LastPass",
    "Lengths",
    "Model",
    "Particles",
    "Placed",
    "PoseRefinement",
    "Poses",
    "Posterior",
    "ProjectionMatching",
    "Rings",
    "Rows",
    "Search",
    "Totals",
    "Trainer",
    "Validation",
    "Whitening",
    "averages",
    "best_poses",
    "draw",
    "fingerprints",
    "measure_extent",
    "recentred",
    "sample_size",
    "validate",
    "window",
    "within_limits",
]
