"""EM for images, over class, rotation and shift, on rings of their Fourier transforms."""

from ._average import HalfSums, averages
from ._band import sample_size
from ._locate import Locator, recentred
from ._model import Model
from ._particles import Particles, Whitening
from ._place import LastPass, Placed
from ._sample import draw
from ._search import Search
from ._step import Known
from ._trainer import Trainer
from ._validate import Validation, validate

__all__ = [
    "HalfSums",
    "Known",
    "LastPass",
    "Locator",
    "Model",
    "Particles",
    "Placed",
    "Search",
    "Trainer",
    "Validation",
    "Whitening",
    "averages",
    "draw",
    "recentred",
    "sample_size",
    "validate",
]
