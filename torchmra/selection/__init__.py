"""The decisions: checks of a fit, the comparison of two fits, and the thresholds of both."""

from . import _thresholds as thresholds
from ._checks import NO_SIGNAL, Check, Effect, Verdict, check, tiny_class
from ._compare import (
    Fitted,
    agreement,
    best_of,
    choose_K,
    class_log_likelihoods,
    is_better,
    principal_axes,
)

__all__ = [
    "NO_SIGNAL",
    "Check",
    "Effect",
    "Fitted",
    "Verdict",
    "agreement",
    "best_of",
    "check",
    "choose_K",
    "class_log_likelihoods",
    "is_better",
    "principal_axes",
    "thresholds",
    "tiny_class",
]
