"""The particle's size, from rotational averages of the images as they lie.

Nothing is aligned for it, so neighbours blur into a faint ring and noise cannot be fitted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...selection import thresholds
from ..optics import fourier
from ._particles import Particles, Whitening

_MEASURED, _TOGETHER = 4000, 256
# The profile ends where it is within this share of the lowest level further out. Thin parts of
# a particle reach this factor beyond that.
_TAIL, _BEYOND = 0.015, 1.05
# It goes on at least as far as the density or the variance has these shares of its peak.
_OF_DENSITY, _OF_VARIANCE = 0.5, 0.25
# Added to the mean squared CTF, as a share of its own mean, so that no zero is divided by.
_DAMPING = 0.002
# The profile goes this factor beyond the edge of the box, into its corners.
_RIM = 1.25
# At each radius, this share of the images at either end is clipped, lest junk set the profile.
_CLIPPED = 0.02


class _Profile(NamedTuple):
    """By radius, in pixels of the sample. It is zero at the rim."""

    heights: Tensor
    errors: Tensor

    @classmethod
    def of(cls, means: Tensor) -> "_Profile":
        """From each image's own, ``(n, radii)``."""
        means = means.clamp(*means.quantile(torch.tensor([_CLIPPED, 1 - _CLIPPED]), dim=0))
        return cls(means.mean(0), means.std(0, correction=0) / len(means) ** 0.5)

    def upright(self) -> "_Profile":
        """Particles may be white or black."""
        peak = self.heights[self.heights.abs().argmax()]
        return self._replace(heights=self.heights * peak.sign())

    def last_above(self, share: float) -> int:
        """The last radius with this share of the greatest height, and beyond chance; or -1."""
        least = (thresholds.DEVIATIONS * self.errors).clamp_min(share * self.heights.max())
        return max((self.heights > least).nonzero()[:, 0].tolist(), default=-1)

    def foot(self, start: int) -> float:
        """Where it has come down, from ``start`` outward."""
        lowest = self.heights[start:].min()
        level = lowest + _TAIL * (self.heights.max() - lowest) + self.errors
        above = (self.heights - level)[start:]
        first = int((above <= 0).nonzero()[0])
        between = float(above[first] / (above[first] - above[first - 1])) if first else 0.0
        return start + first - between


class Extent(NamedTuple):
    radius: float
    """In pixels; half of the box if no particle shows."""
    has_density: bool
    """Whether the mean image differs from the rim beyond chance, as that of noise does not."""


def measure_extent(particles: Particles, whitening: Whitening, centre: float) -> Extent:
    particles, side = particles.take(slice(_MEASURED)), whitening.side
    size = particles.spectra.shape[1]
    circles = _circles(size, centre * size / side)
    gains = fourier.transfer(particles.ctfs[:_TOGETHER], size, side).square().mean(0)
    filters = torch.stack([1 / (gains + _DAMPING * gains.mean()), whitening.inverse_power(size)])
    densities, squares = [], []
    for first in range(0, len(particles.spectra), _TOGETHER):
        block = particles.take(slice(first, first + _TOGETHER))
        spectra = block.spectra * whitening.scales(block)[:, None, None]
        spectra *= fourier.matched(block.ctfs, fourier.transfer(block.ctfs, size, side))
        corrected, whitened = fourier.to_images(spectra * filters[:, None]).flatten(2)
        densities.append(corrected @ circles)
        squares.append((whitened - whitened.mean(0)).square() @ circles)
    # An image with densities of both signs may show in the variance alone.
    density, variance = _Profile.of(torch.cat(densities)).upright(), _Profile.of(torch.cat(squares))
    shoulder = density.last_above(_OF_DENSITY)
    if (last := max(shoulder, variance.last_above(_OF_VARIANCE))) < 0:
        return Extent(side / 2, False)
    radius = _BEYOND * density.foot(min(last + 1, len(density.heights) - 1)) * side / size
    return Extent(min(radius, side / 2), shoulder >= 0)


def _circles(size: int, centre: float) -> Tensor:
    """``(size², radii)``: from an image to its mean on each circle, less that on the last two."""
    axis = torch.arange(size) - centre
    radii = axis.hypot(axis[:, None]).round().flatten()
    members = (radii[:, None] == torch.arange(round(_RIM * size / 2))).float()
    means = members / members.sum(0).clamp_min(1)
    return (means - means[:, -2:].mean(1, keepdim=True)) * members.any(0)
