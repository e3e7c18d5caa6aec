"""EM for volumes, over class, rotation in 3-D and shift."""

from ._maps import prefixed, under
from ._model import Model
from ._plane import Plane
from ._pose_refinement import PoseRefinement, groups
from ._refine import Placed, Refined, Refiner, resolved_shells
from ._search import Search
from ._stochastic import StochasticEM

__all__ = [
    "Model",
    "Placed",
    "Plane",
    "PoseRefinement",
    "Refined",
    "Refiner",
    "Search",
    "StochasticEM",
    "groups",
    "prefixed",
    "resolved_shells",
    "under",
]
