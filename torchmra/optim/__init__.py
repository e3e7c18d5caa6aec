"""Optimisers for the cost: L-BFGS, Adam, random restarts and tempering."""

from ._descent import Descent
from ._lbfgs import StoppingRule, lbfgs
from ._objective import Objective
from ._optimizer import RiemannianLBFGS
from ._options import FitOptions, Optimizer, make_problem
from ._run import QUENCH, Run
from ._starts import Starts, run_starts
from ._temper import temper

__all__ = [
    "QUENCH",
    "Descent",
    "FitOptions",
    "Objective",
    "Optimizer",
    "RiemannianLBFGS",
    "Run",
    "Starts",
    "StoppingRule",
    "lbfgs",
    "make_problem",
    "run_starts",
    "temper",
]
