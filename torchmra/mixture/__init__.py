"""Mixtures in any space: the EM loop, its acceleration, and the search for classes."""

from ._loop import EMLoop
from ._moves import merge, split
from ._search import Search
from ._step import EMUpdate, Parameters, Passes, Step

__all__ = ["EMLoop", "EMUpdate", "Parameters", "Passes", "Search", "Step", "merge", "split"]
