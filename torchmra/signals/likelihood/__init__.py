"""EM's steps for signals: under the paper's model, and under any nuisances."""

from ._expect import Block, Draws, blocks, draw
from ._likelihood import Hypotheses, Likelihood, unit_ramp
from ._paper_step import PaperStepper
from ._step import LEAST_VARIANCE, RecordingStepper, gradient
from ._survey import Survey

__all__ = [
    "LEAST_VARIANCE",
    "Block",
    "Draws",
    "Hypotheses",
    "Likelihood",
    "PaperStepper",
    "RecordingStepper",
    "Survey",
    "blocks",
    "draw",
    "gradient",
    "unit_ramp",
]
