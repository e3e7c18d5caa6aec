"""The particles that EM runs on: a sample of them, their size, and their way onto rings.

On that way they are levelled, cropped, whitened and weighted by their CTFs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.devices import on
from ..._util.monitor import Monitor
from ...io import Batch, CTFTerms, Sampler, Source
from ...mixture import Passes
from ...selection import DEVIATIONS
from .. import fourier
from .._settings import PreparationSettings
from ..basis import NO_IMAGES
from ._rings import Rings

# An image is scaled only by as much as its noise level differs by more than this share. Stored
# classes depend on that scale.
_ALIKE = 0.1
# Single precision cannot hold the powers of larger values.
_LARGEST = 1e12
# A CTF that is nowhere larger passes nothing that single precision can use.
_LEAST_TRANSFER = 1e-4
_TOGETHER = 256
# About so many pixels, spread over an image, tell it from any other.
_FINGERPRINTED = 1024
_ROWS_AT_ONCE = 4096
# Added to the mean squared CTF, as a share of its own mean, so that no zero is divided by.
_DAMPING = 0.002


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
        corners = images.flatten(1)[:, on(corner_places(images.shape[1]), images)]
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
    def measure(
        cls, particles: Particles, side: int, has_ctf: bool, settings: PreparationSettings
    ) -> "Whitening":
        particles = particles.take(slice(settings.measured))
        corners, whole = particles.deviations.median(0).values.tolist()
        if not whole > 0:
            raise ValueError("Half of the images or more are blank; remove them.")
        if not settings.smallest < whole < _LARGEST:
            raise ValueError(
                f"The images' values vary by about {whole:.0e}, whose powers single precision "
                "cannot hold; scale them to about 1."
            )
        deviation = corners if corners > settings.empty_corners * whole else 0.0
        level, size = float(particles.backgrounds.mean()), particles.spectra.shape[1]
        scales = cls(side, level, deviation, torch.ones(2)).scales(particles)
        spectra = particles.spectra * scales[:, None, None]
        powers, at_rim = (
            fourier.shell_means(powers_of(transforms)) for transforms in (spectra, rim_of(spectra))
        )
        ctfs = fourier.transfer(particles.ctfs, size, side)
        transfer = float(ctfs.flatten(1)[:, 1:].abs().amax(1).median())
        if not transfer > _LEAST_TRANSFER:
            raise ValueError(
                f"Most of the CTFs reach {transfer:.2g}, and not about 1. Check their scale and "
                "their B-factor, which a table has as rlnCtfScalefactor and rlnCtfBfactor."
            )
        applied = fourier.applied(particles.ctfs, ctfs)
        # A few images of high energy must not set it.
        energies = (powers / powers.median(0).values.clamp_min(1e-30)).mean(1)
        usual = energies <= 3 * energies.median()
        power, least = powers[usual].mean(0), settings.least_power * whole**2
        last = max((power > least).nonzero()[:, 0].tolist(), default=0)
        band = math.inf if last == len(power) - 1 else max(last, 2) / side
        power = power.minimum(settings.most_over_rim * at_rim[usual].mean(0))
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
        chance = 3 / math.sqrt(2 * len(corner_places(self.side)))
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


def marks_of(batch: Batch) -> Tensor:
    """On the CPU: the fingerprints, or what a survey of the table has put in their place."""
    return fingerprints(batch.values).cpu() if batch.marks is None else batch.marks


def in_half(fingerprints: Tensor, halves: Tensor) -> Tensor:
    """Changed so that :func:`half_of` gives ``halves``."""
    return (fingerprints & (2**63 - 1)) + halves * -(2**63)


def half_of(fingerprints: Tensor) -> Tensor:
    """0 or 1. Copies of an image have one fingerprint, and so lie in one half."""
    return (fingerprints < 0).long()


@lru_cache(maxsize=1)
def _multipliers(count: int) -> Tensor:
    return torch.randint(-(2**63), 2**63 - 1, (count,), generator=torch.Generator().manual_seed(0))


@lru_cache(maxsize=4)
def _inverse_power(whitening: Whitening, size: int) -> Tensor:
    return 1 / fourier.between_shells(whitening.power, fourier.shells(size))


def rim_of(spectra: Tensor) -> Tensor:
    """The spectra of the images' outskirts alone, scaled so that noise keeps its power."""
    axis = torch.linspace(-1, 1, spectra.shape[1], device=spectra.device)
    taper = (math.pi / 2 * ((axis.hypot(axis[:, None]) - 0.7) / 0.4).clamp(0, 1)).sin().square()
    images = fourier.to_images(spectra) * (taper / taper.square().mean().sqrt())
    rim: Tensor = torch.fft.rfft2(images, norm="ortho")
    return rim


def powers_of(spectra: Tensor) -> Tensor:
    return spectra.real.square() + spectra.imag.square()


@lru_cache(maxsize=1)
def corner_places(side: int) -> Tensor:
    return fourier.outside(side).flatten().nonzero()[:, 0]


class Drawn(NamedTuple):
    particles: Particles
    """In random order, on the CPU. No two are copies of one image."""
    fingerprints: Tensor
    total: int
    """Of all the source's images."""
    distinct: int
    """The same, without the copies."""
    device: torch.device


def draw(source: Source, most: int, size: int, seed: int, monitor: Monitor, clock: Clock) -> Drawn:
    """One pass, which checks every image and keeps ``most``, cropped to ``size``, on all ranks."""
    sampler = Sampler(source, seed, min(most, source.total or most), partial(_packed, size=size))
    marks, device = [torch.zeros(0, dtype=torch.int64)], torch.device("cpu")
    monitor.stage("reading", source.total, "images")
    for batch in source.batches():
        if clock.interrupted:
            raise KeyboardInterrupt  # There is nothing to keep yet.
        if len(batch.values):
            sampler.add(batch)
            marks.append(marks_of(batch))
            device = batch.values.device
        monitor.advance(len(batch.values))
    every = torch.cat(source.gather(torch.cat(marks)))
    source.check_count(len(every))
    if not len(every):
        raise ValueError(NO_IMAGES)
    rows = sampler.finish().stored_rows()
    del sampler
    return Drawn(*_unpacked(rows, size, seed), len(every), len(every.unique()), device)


def _packed(batch: Batch, places: Tensor, size: int) -> Tensor:
    """A row of bits for each particle, as the sampler keeps them."""
    images, ctfs = batch.values[places], None if batch.ctfs is None else batch.ctfs[places]
    cropped = Particles.of(images, ctfs).cropped(size).to("cpu")
    columns = (
        fingerprints(images).cpu() if batch.marks is None else batch.marks[places],
        cropped.backgrounds.double(),
        cropped.deviations,
        cropped.spectra,
    )
    flat = (column.reshape(len(images), -1).contiguous() for column in (*columns, cropped.ctfs))
    return torch.cat([column.view(torch.int32) for column in flat], 1)


def _unpacked(rows: Tensor, size: int, seed: int) -> tuple[Particles, Tensor]:
    """One of each image, in an order that depends on the images and the seed alone."""
    shape = size, size // 2 + 1
    widths = [2, 2, 2, 2 * math.prod(shape)]
    marks, *columns = rows.split([*widths, rows.shape[1] - sum(widths)], 1)
    firsts = np.unique(marks.numpy(), axis=0, return_index=True)[1]
    order = torch.from_numpy(np.random.default_rng(seed).permutation(firsts))
    backgrounds, deviations, spectra, ctfs = (column[order] for column in columns)
    particles = Particles(
        spectra.view(torch.complex64).view(-1, *shape),
        backgrounds.view(torch.float64)[:, 0],
        deviations.view(torch.float32),
        ctfs.view(torch.float32),
    )
    return particles, marks[order].view(torch.int64)[:, 0]


@dataclass(eq=False, kw_only=True)
class SamplePasses(Passes):
    """Passes over ``count`` of the sample's particles, which the ranks share."""

    rows: Tensor
    """All that this rank holds."""
    places: Tensor
    """Which of them a pass is over."""

    def __iter__(self) -> Iterator[Tensor]:
        self.begin()
        return self.blocks()

    def blocks(self) -> Iterator[Tensor]:
        return (self.rows[block] for block in self.places.split(_ROWS_AT_ONCE) if len(block))


@dataclass(eq=False, kw_only=True)
class SourcePasses(Passes):
    """Passes over the source itself."""

    whitening: Whitening
    rings: Rings

    def __iter__(self) -> Iterator[Tensor]:
        return map(self._rows, self.batches())

    def _rows(self, batch: Batch) -> Tensor:
        self.monitor.advance(len(batch.values))
        return self.whitening.rows(Particles.of(batch.values, batch.ctfs), self.rings)


class _Profile(NamedTuple):
    """By radius, in pixels of the sample. It is zero at the rim."""

    heights: Tensor
    errors: Tensor

    @classmethod
    def of(cls, means: Tensor, clipped: float) -> "_Profile":
        """From each image's own, ``(n, radii)``. Clipping keeps junk from setting it."""
        means = means.clamp(*means.quantile(torch.tensor([clipped, 1 - clipped]), dim=0))
        return cls(means.mean(0), means.std(0, correction=0) / len(means) ** 0.5)

    def upright(self) -> "_Profile":
        """Particles may be white or black."""
        peak = self.heights[self.heights.abs().argmax()]
        return self._replace(heights=self.heights * peak.sign())

    def last_above(self, share: float) -> int:
        """The last radius with this share of the greatest height, and beyond chance; or -1."""
        least = (DEVIATIONS * self.errors).clamp_min(share * self.heights.max())
        return max((self.heights > least).nonzero()[:, 0].tolist(), default=-1)

    def foot(self, start: int, tail: float) -> float:
        """Where it has come down to the share ``tail`` of its height, from ``start`` outward."""
        lowest = self.heights[start:].min()
        level = lowest + tail * (self.heights.max() - lowest) + self.errors
        above = (self.heights - level)[start:]
        first = int((above <= 0).nonzero()[0])
        between = float(above[first] / (above[first] - above[first - 1])) if first else 0.0
        return start + first - between


class Extent(NamedTuple):
    radius: float
    """In pixels; half of the box if no particle shows."""
    has_density: bool
    """Whether the mean image differs from the rim beyond chance, as that of noise does not."""


def measure_extent(
    particles: Particles, whitening: Whitening, centre: float, settings: PreparationSettings
) -> Extent:
    """The particle's size, from rotational averages of the images as they lie.

    Nothing is aligned for it, so neighbours blur into a faint ring and noise cannot be fitted.
    """
    particles, side = particles.take(slice(settings.measured)), whitening.side
    size = particles.spectra.shape[1]
    circles = _circles(size, centre * size / side, settings.profile_reach)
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
    density = _Profile.of(torch.cat(densities), settings.clipped).upright()
    variance = _Profile.of(torch.cat(squares), settings.clipped)
    shoulder = density.last_above(settings.density_shoulder)
    last = max(shoulder, variance.last_above(settings.variance_shoulder))
    if last < 0:
        return Extent(side / 2, False)
    foot = density.foot(min(last + 1, len(density.heights) - 1), settings.profile_tail)
    radius = settings.diameter_margin * foot * side / size
    return Extent(min(radius, side / 2), shoulder >= 0)


def _circles(size: int, centre: float, reach: float) -> Tensor:
    """``(size², radii)``: from an image to its mean on each circle, less that on the last two."""
    axis = torch.arange(size) - centre
    radii = axis.hypot(axis[:, None]).round().flatten()
    members = (radii[:, None] == torch.arange(round(reach * size / 2))).float()
    means = members / members.sum(0).clamp_min(1)
    return (means - means[:, -2:].mean(1, keepdim=True)) * members.any(0)
