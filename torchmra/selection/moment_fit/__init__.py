"""The decisions of a moment fit: how many classes, which nuisances, and whether it fits."""

from ._estimate import Estimate, complete, merging_factor
from ._fit import checked_sums, fit_sums
from ._residual_checks import Inliers, ResidualChecks
from ._search import NewClass

__all__ = [
    "Estimate",
    "Inliers",
    "NewClass",
    "ResidualChecks",
    "checked_sums",
    "complete",
    "fit_sums",
    "merging_factor",
]
