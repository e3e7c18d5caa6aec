"""Steerable bases, in which a rotation is a phase: Fourier-Bessel functions and eigenimages."""

from ._bessel import MIN_SIDE, check_side, fourier_bessel
from ._pca import Components, find_components
from ._spectra import Spectra
from ._steerable import FoldedMap, SteerableBasis
from ._wavelengths import mean_wavelengths, mixed, narrow_bands

__all__ = [
    "MIN_SIDE",
    "Components",
    "FoldedMap",
    "Spectra",
    "SteerableBasis",
    "check_side",
    "find_components",
    "fourier_bessel",
    "mean_wavelengths",
    "mixed",
    "narrow_bands",
]
