"""Solvers, batched over starts, and the search that drives them. They work in any space."""

from ._estimate import Estimate, complete, merging_factor
from ._fit import checked_sums, fit_sums
from ._options import FitOptions, Optimizer
from ._problem import Mixture, Problem, make_problem
from ._resample import Resampler
from ._result import FitInterrupted, Result, describe_stability, result_writer
from ._search import Newcomer
from ._witness import Screen, Witness

__all__ = [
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
    "describe_stability",
    "fit_sums",
    "make_problem",
    "merging_factor",
    "result_writer",
]
