"""What the rows themselves say of a fit: its residuals, effects in them, and its error."""

from ._effects import clipping, drift, saturation, shapes
from ._error import squared_error
from ._noise import lead_of_noise
from ._regression import Component
from ._residuals import EMPTY, Residuals, draw, examine

__all__ = [
    "EMPTY",
    "Component",
    "Residuals",
    "clipping",
    "draw",
    "drift",
    "examine",
    "lead_of_noise",
    "saturation",
    "shapes",
    "squared_error",
]
