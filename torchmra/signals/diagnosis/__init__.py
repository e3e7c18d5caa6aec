"""What the rows themselves say of a fit: its residuals, reasons to doubt it, and its error."""

from ._classes import best_split, class_likelihood
from ._doubts import DEVIATIONS, Doubt, clipping, dependence, structure
from ._error import squared_error
from ._lookalikes import lookalikes, spiky
from ._regression import Component
from ._residuals import EMPTY, Residuals, examine
from ._silence import OVERFIT, could_be_noise

__all__ = [
    "DEVIATIONS",
    "EMPTY",
    "OVERFIT",
    "Component",
    "Doubt",
    "Residuals",
    "best_split",
    "class_likelihood",
    "clipping",
    "could_be_noise",
    "dependence",
    "examine",
    "lookalikes",
    "spiky",
    "squared_error",
    "structure",
]
