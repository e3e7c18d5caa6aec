"""Rows that no signal explains. Both fits set them aside; they differ only in their names."""

from collections.abc import Mapping

from ..diagnosis import Residuals, spiky
from ._base import Finding, SignalNuisance

# A few of one kind always pass for the other, so the rarer is named only above this share.
_LEAST_SHARE = 0.2


class Spike(SignalNuisance):
    """Its size is the share of rows that are spoilt by one or two samples."""

    name = "spike"

    def describe(self, size: float) -> str:
        return "some rows have a spike"

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        spikes = spiky(residuals)
        count = int(spikes.sum())
        # Heavy tails make spikes themselves.
        evident = count > _LEAST_SHARE * len(spikes) and "heavy_tails" not in others
        return Finding(count / len(residuals.draws.outliers), evident)


class Junk(SignalNuisance):
    """Its size is the share of rows that are unlike any signal as a whole."""

    name = "junk"

    def describe(self, size: float) -> str:
        return "some rows are junk"

    def find(self, residuals: Residuals, others: Mapping[str, Finding]) -> Finding:
        spikes = spiky(residuals)
        count = len(spikes) - int(spikes.sum())
        chance = 4 if "heavy_tails" in others else 0
        evident = count > max(_LEAST_SHARE * len(spikes), chance)
        return Finding(count / len(residuals.draws.outliers), evident)
