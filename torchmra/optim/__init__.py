"""Optimisers for the cost: L-BFGS, Adam, random restarts and tempering."""

from ._adam import adam_steps
from ._descent import ModelDescent, ModelSettings
from ._lbfgs import Minima, lbfgs
from ._objective import Objective
from ._optimizer import RiemannianLBFGS
from ._options import FitOptions, Optimizer, SolverSettings, StoppingRule, make_problem
from ._run import Restarts, Run, Starts, run_starts
from ._temper import temper

__all__ = [
    "FitOptions",
    "Minima",
    "ModelDescent",
    "ModelSettings",
    "Objective",
    "Optimizer",
    "Restarts",
    "RiemannianLBFGS",
    "Run",
    "SolverSettings",
    "Starts",
    "StoppingRule",
    "adam_steps",
    "lbfgs",
    "make_problem",
    "run_starts",
    "temper",
]
