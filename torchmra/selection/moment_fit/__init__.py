"""The decisions of a moment fit: how many classes, which nuisances, and whether it fits."""

from ._estimate import Estimate, complete, merging_factor
from ._finish import Solution, finish
from ._fit import checked_sums, fit_sums
from ._prune import prune
from ._residual_checks import Screen, Witness
from ._search import Newcomer

__all__ = [
    "Estimate",
    "Newcomer",
    "Screen",
    "Solution",
    "Witness",
    "checked_sums",
    "complete",
    "finish",
    "fit_sums",
    "merging_factor",
    "prune",
]
