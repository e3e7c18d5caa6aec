"""Solvers, batched over starts, and the search that drives them. They work in any space."""

from ._estimate import NO_SIGNAL, WILD_ROW, Estimate, complete, has_wild_class, merging_factor
from ._fit import OUTLIER_NAMES, checked_sums, fit_sums
from ._options import FitOptions, Optimizer
from ._problem import Mixture, Problem, make_problem
from ._resample import Resampler
from ._result import GOOD_ERROR, FitInterrupted, Result, result_writer
from ._search import Newcomer
from ._witness import MOST_OUTLIERS, Screen, Witness

__all__ = [
    "GOOD_ERROR",
    "MOST_OUTLIERS",
    "NO_SIGNAL",
    "OUTLIER_NAMES",
    "WILD_ROW",
    "Estimate",
    "FitInterrupted",
    "FitOptions",
    "Mixture",
    "Newcomer",
    "Optimizer",
    "Problem",
    "Resampler",
    "Result",
    "Screen",
    "Witness",
    "checked_sums",
    "complete",
    "fit_sums",
    "has_wild_class",
    "make_problem",
    "merging_factor",
    "result_writer",
]
