"""Mixtures in any space: the EM loop, its acceleration, and the search for classes."""

from ._em import EMLoop, EMSettings, EMUpdate, Parameters, Passes, Step
from ._search import ClassSearch, ClassSearchSettings, merge, split

__all__ = [
    "ClassSearch",
    "ClassSearchSettings",
    "EMLoop",
    "EMSettings",
    "EMUpdate",
    "Parameters",
    "Passes",
    "Step",
    "merge",
    "split",
]
