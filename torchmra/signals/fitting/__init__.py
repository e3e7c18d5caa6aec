"""Fitting the rows themselves: the fitted model, its search, its nuisances and its verdict."""

from ._fitted import SignalFit, from_result, moment_fit, to_result
from ._nuisances import Context
from ._refine import Refinement
from ._search import RowSearch
from ._settings import RefinementSettings, SignalSettings
from ._stream import Scored, StreamScorer, scored_fit
from ._verdict import SampleResidualChecks, gaussian_noise

__all__ = [
    "Context",
    "Refinement",
    "RefinementSettings",
    "RowSearch",
    "SampleResidualChecks",
    "Scored",
    "SignalFit",
    "SignalSettings",
    "StreamScorer",
    "from_result",
    "gaussian_noise",
    "moment_fit",
    "scored_fit",
    "to_result",
]
