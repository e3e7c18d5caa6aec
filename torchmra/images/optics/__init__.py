"""The microscope's effect on an image: Fourier transforms, CTFs and the noise's spectrum."""

from . import _fourier as fourier
from ._fourier import outside
from ._noise import noise_power
from ._optics import Optics

__all__ = ["Optics", "fourier", "noise_power", "outside"]
