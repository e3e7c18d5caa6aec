"""The decisions of a moment fit: how many classes, which nuisances, and whether it fits."""

from ._estimate import Estimate, complete, merging_factor
from ._finish import Solution, finish
from ._fit import checked_sums, fit_sums
from ._prune import prune
from ._residual_checks import Inliers, ResidualChecks
from ._search import NewClass

__all__ = [
    "Estimate",
    "Inliers",
    "NewClass",
    "ResidualChecks",
    "Solution",
    "checked_sums",
    "complete",
    "finish",
    "fit_sums",
    "merging_factor",
    "prune",
]
