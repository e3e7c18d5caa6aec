"""What the rows themselves say of a fit: its residuals, effects in them, and its error."""

from ._error import ErrorSettings, squared_error
from ._residuals import (
    EMPTY,
    Component,
    Residuals,
    clipping,
    draw,
    drift,
    examine,
    lead_of_noise,
    saturation,
    shapes,
)

__all__ = [
    "EMPTY",
    "Component",
    "ErrorSettings",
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
