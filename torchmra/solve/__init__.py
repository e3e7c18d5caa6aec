"""Solvers, batched over starts, and the search that drives them."""

from ._problem import Mixture, Problem
from ._result import FitInterrupted, FitResult, Stored
from ._search import Optimizer, Search
from ._signals import FitOptions, complete, fit_moments, signal_search

__all__ = [
    "FitInterrupted",
    "FitOptions",
    "FitResult",
    "Mixture",
    "Optimizer",
    "Problem",
    "Search",
    "Stored",
    "complete",
    "fit_moments",
    "signal_search",
]
