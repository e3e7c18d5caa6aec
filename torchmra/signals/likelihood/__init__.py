"""EM's arithmetic for signals: under the paper's model, and under any nuisances."""

from ._fourier import Fourier, fourier_for
from ._likelihood import (
    Draws,
    Expectations,
    Hypotheses,
    Likelihood,
    Posterior,
    RowBlock,
    blocks,
    row_norms,
)
from ._paper import PaperUpdate
from ._scoring import Information, InformationSettings, ScoreSum, Scoring, Unknowns, count_reals
from ._shifted import ShiftedRows, ShiftSettings
from ._statistics import DataStatistics, empty_frequencies
from ._step import LEAST_VARIANCE, SignalUpdate, maximise

__all__ = [
    "LEAST_VARIANCE",
    "DataStatistics",
    "Draws",
    "Expectations",
    "Fourier",
    "Hypotheses",
    "Information",
    "InformationSettings",
    "Likelihood",
    "PaperUpdate",
    "Posterior",
    "RowBlock",
    "ScoreSum",
    "Scoring",
    "ShiftSettings",
    "ShiftedRows",
    "SignalUpdate",
    "Unknowns",
    "blocks",
    "count_reals",
    "empty_frequencies",
    "fourier_for",
    "maximise",
    "row_norms",
]
