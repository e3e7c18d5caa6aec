"""Invariants: their index table, their sums over observations, and the moments as a value."""

from ._layer import MixedMoments
from ._moments import Moments, Tally, mix
from ._signals import SignalSpace, max_identifiable, most_signals, signal_space
from ._sums import sum_coefficients
from ._table import Table, on

__all__ = [
    "MixedMoments",
    "Moments",
    "SignalSpace",
    "Table",
    "Tally",
    "max_identifiable",
    "mix",
    "most_signals",
    "on",
    "signal_space",
    "sum_coefficients",
]
