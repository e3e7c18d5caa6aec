"""Fitting the rows themselves: the fitted model, its search, its nuisances and its verdict."""

from ._convert import from_result, moments_result
from ._refine import PAPER_STEPS, Refinement, Tuning
from ._residual_checks import SampleResidualChecks
from ._start import Starter

__all__ = [
    "PAPER_STEPS",
    "Refinement",
    "SampleResidualChecks",
    "Starter",
    "Tuning",
    "from_result",
    "moments_result",
]
