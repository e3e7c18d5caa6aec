"""Particles on their way from pixels to rings: levelled, cropped, whitened and CTF-weighted."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.devices import on
from ...io import CTFTerms
from ..optics import fourier
from ._rings import Rings

# Images are brought to one noise level only as far as theirs differ by more than this share.
_ALIKE = 0.1
# Corners with less than this share of the images' deviation are masked, or free of noise.
_EMPTY_CORNERS = 0.3
# No shell counts as having less than this share of the images' variance, or whitening would raise
# rounding errors and what a filter left.
_LEAST_POWER = 0.02
# The power to whiten by is at most this factor times that around the rim. To whiten a strong
# signal would smear it far beyond its disc.
_OVER_RIM = 3.0
_SMALLEST = 1e-12
_MEASURED = 4000
_TOGETHER = 256
# About so many pixels, spread over an image, tell it from any other.
_FINGERPRINTED = 1024


class Particles(NamedTuple):
    spectra: Tensor
    """``(n, size, size // 2 + 1)``, of the images less their backgrounds."""
    backgrounds: Tensor
    """``(n,)``: the mean of each image's corners."""
    deviations: Tensor
    """``(n, 2)``: the standard deviation of its corners, and of all of it."""
    ctfs: Tensor
    """``(n, terms)``."""

    @classmethod
    def of(cls, images: Tensor, ctfs: Tensor | None) -> "Particles":
        corners = images.flatten(1)[:, on(_corners(images.shape[1]), images)]
        backgrounds = corners.mean(1)
        images = (images - backgrounds[:, None, None]).float()
        deviations = torch.stack([corners.std(1).float(), images.std((1, 2))], 1)
        ctfs = CTFTerms.none(len(images)) if ctfs is None else ctfs
        spectra = torch.fft.rfft2(images, norm="ortho")
        return cls(spectra, backgrounds, deviations, ctfs.float().to(images.device))

    def cropped(self, size: int) -> "Particles":
        return self._replace(spectra=fourier.crop(self.spectra, size))

    def take(self, index: Tensor | slice) -> "Particles":
        return Particles(*(part[index] for part in self))

    def to(self, device: torch.device | str) -> "Particles":
        return Particles(*(part.to(device) for part in self))


@dataclass(frozen=True, eq=False)
class Whitening:
    """What makes the particles' noise about white. EM learns the rest, ring by ring."""

    side: int
    level: float
    """The mean background."""
    deviation: float
    """The typical one of the corners; zero if they tell nothing of the noise."""
    power: Tensor
    """By shell."""
    has_ctf: bool = False
    band: float = math.inf
    """The frequency beyond which the images hold next to nothing, as after a low-pass filter."""

    @classmethod
    def measure(cls, particles: Particles, side: int, has_ctf: bool) -> "Whitening":
        particles = particles.take(slice(_MEASURED))
        corners, whole = particles.deviations.median(0).values.tolist()
        if not whole > 0:
            raise ValueError("Half of the images or more are blank; remove them.")
        if not _SMALLEST < whole < 1 / _SMALLEST:
            raise ValueError(
                f"The images' values vary by about {whole:.0e}, whose powers single precision "
                "cannot hold; scale them to about 1."
            )
        deviation = corners if corners > _EMPTY_CORNERS * whole else 0.0
        level, size = float(particles.backgrounds.mean()), particles.spectra.shape[1]
        scales = cls(side, level, deviation, torch.ones(2)).scales(particles)
        spectra = particles.spectra * scales[:, None, None]
        powers, at_rim = (
            fourier.shell_means(_powers(transforms)) for transforms in (spectra, _rim(spectra))
        )
        applied = fourier.applied(particles.ctfs, fourier.transfer(particles.ctfs, size, side))
        # A few images of high energy must not set it.
        energies = (powers / powers.median(0).values.clamp_min(1e-30)).mean(1)
        usual = energies <= 3 * energies.median()
        power, least = powers[usual].mean(0), _LEAST_POWER * whole**2
        last = max((power > least).nonzero()[:, 0].tolist(), default=0)
        band = math.inf if last == len(power) - 1 else max(last, 2) / side
        power = power.minimum(_OVER_RIM * at_rim[usual].mean(0))
        power /= fourier.shell_means(applied[usual].square().mean(0)).clamp_min(1e-12)
        return cls(side, level, deviation, power.clamp_min(least), has_ctf, band)

    def inverse_power(self, size: int) -> Tensor:
        """At each frequency of a grid of ``size``."""
        return _inverse_power(self, size)

    def scales(self, particles: Particles) -> Tensor:
        """``(n,)`` factors that bring the particles' noise to about one level."""
        deviations = particles.deviations[:, 0]
        if not self.deviation:
            return torch.ones_like(deviations)
        chance = 3 / math.sqrt(2 * len(_corners(self.side)))
        excess = (deviations / self.deviation).clamp(0.01, 100).log()
        return (-torch.nn.functional.softshrink(excess, _ALIKE + chance)).exp()

    def rows(
        self, particles: Particles, rings: Rings, device: torch.device | None = None
    ) -> Tensor:
        """All that EM needs of each particle, ``(n, Q (2 M + 2))``; see :class:`Rows`."""
        size, device = rings.size, device or particles.spectra.device
        of_pixels = on(rings.of_pixels, torch.empty(0, device=device))
        weights, means = on(self.inverse_power(size), of_pixels), on(rings.means, of_pixels)
        modes = on(rings.modes, means, means.dtype)
        rows = of_pixels.new_empty(len(particles.spectra), rings.Q * (2 * rings.M + 2))
        for first in range(0, len(particles.spectra), _TOGETHER):
            block = particles.take(slice(first, first + _TOGETHER)).to(device)
            spectra = fourier.crop(block.spectra, size) * self.scales(block)[:, None, None]
            ctfs = fourier.transfer(block.ctfs, size, self.side)
            filtered = fourier.to_images(spectra * (fourier.matched(block.ctfs, ctfs) * weights))
            gains = (ctfs.square() * weights).flatten(1) @ means
            coefficients = filtered.flatten(1) @ of_pixels
            energies = coefficients.square().view(len(gains), rings.Q, -1).sum(2)
            powers = energies / (gains * modes + 1e-30)
            rows[first : first + _TOGETHER] = torch.cat([coefficients, gains, powers], 1)
        return rows


class Rows(NamedTuple):
    coefficients: Tensor
    """``(n, Q, 2, M)``: each particle times its CTF, over the power."""
    gains: Tensor
    """``(n, Q)``: each ring's mean of the squared CTF over the power."""
    powers: Tensor
    """``(n, Q)``: the particle's own power on each ring, after whitening."""

    @classmethod
    def of(cls, rows: Tensor, rings: Rings) -> "Rows":
        coefficients, gains, powers = rows.split([math.prod(rings.shape), rings.Q, rings.Q], 1)
        return cls(coefficients.unflatten(1, rings.shape), gains, powers)


def fingerprints(images: Tensor) -> Tensor:
    """``(n,)`` 64-bit hashes of some of each image's pixels. Copies of an image have the same."""
    pixels = images.flatten(1)
    pixels = pixels[:, :: (pixels.shape[1] // _FINGERPRINTED) | 1].float().contiguous()
    return (pixels.view(torch.int32) * on(_multipliers(pixels.shape[1]), pixels)).sum(1)


@lru_cache(maxsize=1)
def _multipliers(count: int) -> Tensor:
    return torch.randint(-(2**63), 2**63 - 1, (count,), generator=torch.Generator().manual_seed(0))


@lru_cache(maxsize=4)
def _inverse_power(whitening: Whitening, size: int) -> Tensor:
    return 1 / fourier.between_shells(whitening.power, fourier.shells(size))


def _rim(spectra: Tensor) -> Tensor:
    """The spectra of the images' outskirts alone, scaled so that noise keeps its power."""
    axis = torch.linspace(-1, 1, spectra.shape[1])
    taper = (math.pi / 2 * ((axis.hypot(axis[:, None]) - 0.7) / 0.4).clamp(0, 1)).sin().square()
    images = fourier.to_images(spectra) * (taper / taper.square().mean().sqrt())
    rim: Tensor = torch.fft.rfft2(images, norm="ortho")
    return rim


def _powers(spectra: Tensor) -> Tensor:
    return spectra.real.square() + spectra.imag.square()


@lru_cache(maxsize=1)
def _corners(side: int) -> Tensor:
    return fourier.outside(side).flatten().nonzero()[:, 0]
