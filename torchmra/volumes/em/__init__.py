"""EM for volumes, over class, rotation in 3-D and shift."""

from ._maps import MapModel, Maps, prefixed, under
from ._pose_refinement import OrientationRefinement, Plane, groups
from ._refine import PlacedParticles, Refined, Refiner
from ._search import AbInitioSearch, FreeStart, StochasticEM
from ._states import StateAnalysis, Variability
from ._variance import Consensus, MapResiduals, ResidualPCA

__all__ = [
    "AbInitioSearch",
    "Consensus",
    "FreeStart",
    "MapModel",
    "MapResiduals",
    "Maps",
    "OrientationRefinement",
    "PlacedParticles",
    "Plane",
    "Refined",
    "Refiner",
    "ResidualPCA",
    "StateAnalysis",
    "StochasticEM",
    "Variability",
    "groups",
    "prefixed",
    "under",
]
