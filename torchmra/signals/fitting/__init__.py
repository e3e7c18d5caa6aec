"""Fitting the rows themselves: the fitted model, its search, its nuisances and its verdict."""

from ._convert import from_result, moments_result
from ._mixture import SignalMixture
from ._refine import PAPER_STEPS, Refinement, Tuning
from ._start import Starter
from ._witness import SampleWitness

__all__ = [
    "PAPER_STEPS",
    "Refinement",
    "SampleWitness",
    "SignalMixture",
    "Starter",
    "Tuning",
    "from_result",
    "moments_result",
]
