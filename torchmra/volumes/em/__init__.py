"""EM for volumes, over class, rotation in 3-D and shift."""

from ._maps import MapModel, prefixed, under
from ._pose_refinement import OrientationRefinement, Plane, groups
from ._refine import PlacedParticles, Refined, Refiner
from ._search import AbInitioSearch, StochasticEM

__all__ = [
    "AbInitioSearch",
    "MapModel",
    "OrientationRefinement",
    "PlacedParticles",
    "Plane",
    "Refined",
    "Refiner",
    "StochasticEM",
    "groups",
    "prefixed",
    "under",
]
