"""EM's outer loop, in any space: steps, their acceleration, and the revival of idle classes."""

from ._climb import Climb
from ._step import OutOfBudget, Parameters, Passes, Step, Stepper

__all__ = ["Climb", "OutOfBudget", "Parameters", "Passes", "Step", "Stepper"]
