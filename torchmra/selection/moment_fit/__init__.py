"""The decisions of a moment fit: how many classes, which nuisances, and whether it fits."""

from ._bootstrap import Resampler
from ._fit import Inliers, ResidualChecks, checked_sums, fit_sums
from ._given import judge_given
from ._search import Estimate, NewClass, complete, merging_factor
from ._settings import MomentFitSettings

__all__ = [
    "Estimate",
    "Inliers",
    "MomentFitSettings",
    "NewClass",
    "Resampler",
    "ResidualChecks",
    "checked_sums",
    "complete",
    "fit_sums",
    "judge_given",
    "merging_factor",
]
