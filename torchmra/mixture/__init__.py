"""Mixtures in any space: the EM loop, its acceleration, and the search for classes."""

from ._loop import EMLoop
from ._moves import merge, split
from ._search import Search
from ._step import Parameters, Passes, Step, Stepper

__all__ = ["EMLoop", "Parameters", "Passes", "Search", "Step", "Stepper", "merge", "split"]
