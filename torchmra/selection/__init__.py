"""The decisions that all spaces share: the verdict on a fit, and the comparison of two."""

from ._checks import (
    DEVIATIONS,
    GOOD_ERROR,
    MAD_SCALE,
    NO_SIGNAL,
    NOT_GAUSSIAN,
    PARTLY_STABLE,
    STABLE,
    Check,
    Effect,
    Verdict,
    VerdictSettings,
    check,
    tiny_class,
)
from ._compare import agreement, class_agreements, is_better, principal_axes

__all__ = [
    "DEVIATIONS",
    "GOOD_ERROR",
    "MAD_SCALE",
    "NOT_GAUSSIAN",
    "NO_SIGNAL",
    "PARTLY_STABLE",
    "STABLE",
    "Check",
    "Effect",
    "Verdict",
    "VerdictSettings",
    "agreement",
    "check",
    "class_agreements",
    "is_better",
    "principal_axes",
    "tiny_class",
]
