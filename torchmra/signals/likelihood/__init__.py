"""EM's arithmetic for signals: under the paper's model, and under any nuisances."""

from ._expect import Block, Draws, Expectations, Posterior, blocks
from ._fourier import Fourier, fourier_for
from ._likelihood import Hypotheses, Likelihood, row_norms
from ._paper_step import PaperUpdate
from ._statistics import DataStatistics
from ._step import LEAST_VARIANCE, SignalUpdate, maximise

__all__ = [
    "LEAST_VARIANCE",
    "Block",
    "DataStatistics",
    "Draws",
    "Expectations",
    "Fourier",
    "Hypotheses",
    "Likelihood",
    "PaperUpdate",
    "Posterior",
    "SignalUpdate",
    "blocks",
    "fourier_for",
    "maximise",
    "row_norms",
]
