"""Fitting the rows themselves: EM's search, its choice of nuisances, and its verdict."""

from ._inspect import Inspector
from ._plain import PAPER_STEPS, Tuning, paper_climb, paper_stepper
from ._recording import Recording
from ._refine import Refinement
from ._witness import SampleWitness, with_loud_rows

__all__ = [
    "PAPER_STEPS",
    "Inspector",
    "Recording",
    "Refinement",
    "SampleWitness",
    "Tuning",
    "paper_climb",
    "paper_stepper",
    "with_loud_rows",
]
