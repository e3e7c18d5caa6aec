"""EM's arithmetic for signals: under the paper's model, and under any nuisances."""

from ._expect import Block, Draws, Expectations, Posterior, blocks
from ._fourier import Fourier, fourier_for
from ._likelihood import Hypotheses, Likelihood, row_norms
from ._paper_step import PaperStepper
from ._statistics import Survey
from ._step import LEAST_VARIANCE, SignalStepper, maximise

__all__ = [
    "LEAST_VARIANCE",
    "Block",
    "Draws",
    "Expectations",
    "Fourier",
    "Hypotheses",
    "Likelihood",
    "PaperStepper",
    "Posterior",
    "SignalStepper",
    "Survey",
    "blocks",
    "fourier_for",
    "maximise",
    "row_norms",
]
