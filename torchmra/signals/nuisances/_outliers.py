"""Rows that no signal explains. Both fits set them aside; they differ only in their names."""

from collections.abc import Mapping

from ...selection import Effect
from ..diagnostics import Residuals
from ._base import Finding, SignalNuisance

# Even in Student's model, heavy tails leave this many outliers that look like junk.
_FROM_TAILS = 4


class Spike(SignalNuisance):
    """Its size is the share of rows that are spoilt by one or two samples."""

    name = "spike"
    sets_aside = True
    biases = False

    def describe(self, size: float) -> str:
        return "some rows have a spike"

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        # Heavy tails make spikes themselves.
        return _shares(0 if "heavy_tails" in others else int(residuals.spiky.sum()), residuals)


class Junk(SignalNuisance):
    """Its size is the share of rows that are unlike any signal as a whole."""

    name = "junk"
    sets_aside = True
    biases = False

    def describe(self, size: float) -> str:
        return "some rows are junk"

    def measure(
        self, residuals: Residuals, others: Mapping[str, Finding]
    ) -> tuple[Finding, Effect]:
        count = int((~residuals.spiky).sum()) - _FROM_TAILS * ("heavy_tails" in others)
        return _shares(max(count, 0), residuals)


def _shares(count: int, residuals: Residuals) -> tuple[Finding, Effect]:
    """Of all the rows, and of the outliers."""
    share = count / max(len(residuals.outlying), 1)
    return Finding(count / len(residuals.draws.outliers)), Effect(share)
