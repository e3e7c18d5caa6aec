"""Mixtures in any space: the EM loop, its acceleration, and the search for classes."""

from ._em import EMLoop, EMSettings, EMUpdate, Parameters, Passes, Step
from ._moves import merge, split
from ._search import ClassSearch, ClassSearchSettings, Partition, members_of

__all__ = [
    "ClassSearch",
    "ClassSearchSettings",
    "EMLoop",
    "EMSettings",
    "EMUpdate",
    "Parameters",
    "Partition",
    "Passes",
    "Step",
    "members_of",
    "merge",
    "split",
]
