"""The last pass: every image's class and pose, the class averages, and their resolutions."""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, grid_sample

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.devices import on
from ..._util.monitor import Monitor
from ...io import Batch, Source
from ...moments import Checkpoint, checkpointed_batches
from .. import fourier
from .._settings import AveragingSettings, MatchingSettings
from ._classes import ClassModel
from ._particles import Particles, half_of, marks_of
from ._pose_refinement import InPlanePoses, InPlaneRefinement, recentred
from ._search import Halves

# Added to the squared CTFs, as a share of their mean, so that no common zero is divided by.
_DAMPING = 0.001
# Pixels that are aligned together, so that they stay in the cache.
_PIXELS = 1 << 18


class PlacedImages(NamedTuple):
    """For each image that was read, in the source's order. See :class:`InPlanePoses`."""

    places: Tensor
    classes: Tensor
    angles: Tensor
    shifts: Tensor
    """For rotations about the pixel ``side // 2``."""
    probability: Tensor
    outliers: Tensor
    unaligned: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "PlacedImages":
        places, classes, angles, x, y, probability, outliers, unaligned = table.unbind(1)
        shifts = torch.stack([x, y], 1)
        flags = outliers > 0, unaligned == 1
        return cls(places.long(), classes.long(), angles, shifts, probability, *flags)


class HalfSums(NamedTuple):
    """Class ``k``'s two halves are at ``2 k`` and ``2 k + 1``."""

    images: Tensor
    """``(2 K, side, side)``: of the aligned particles, each times its CTF."""
    gains: Tensor
    """``(2 K, side, side // 2 + 1)``: of the squared CTFs."""

    @classmethod
    def zeros(cls, K: int, side: int) -> "HalfSums":
        return cls(torch.zeros(2 * K, side, side), torch.zeros(2 * K, side, side // 2 + 1))

    def add(
        self, model: ClassModel, particles: Particles, located: InPlanePoses, halves: Tensor
    ) -> None:
        side, device = self.images.shape[1], self.images.device
        sharpening = on(_sharpening(side), self.images)
        scales = model.whitening.scales(particles) * ~located.outliers
        places, step = 2 * located.classes + halves.to(device), max(_PIXELS // side**2, 1)
        for first in range(0, len(places), step):
            block = slice(first, first + step)
            terms = particles.ctfs[block]
            ctfs = fourier.transfer(terms, side, side)
            factors = fourier.matched(terms, ctfs) * sharpening * scales[block, None, None]
            images = fourier.to_images(particles.spectra[block] * factors)
            poses = located.angles[block], located.shifts[block], model.classes.rings.centre
            self.images.index_add_(0, places[block], aligned(images[:, None], *poses)[:, 0])
            self.gains.index_add_(
                0, places[block], ctfs.square_() * (scales[block, None, None] > 0)
            )


@dataclass(eq=False)
class LastPass:
    source: Source
    model: ClassModel
    settings: MatchingSettings
    backend: Backend
    sums: HalfSums | None
    """It adds to these, if it is given any."""

    def __post_init__(self) -> None:
        self._refinement = InPlaneRefinement(self.model, self.settings, self.backend)
        self._tables = [torch.zeros(0, 8, dtype=torch.float64)]
        coefficients = self.model.classes.signals.float().numpy()
        self._mark = hashlib.sha256(coefficients.tobytes()).hexdigest()

    def run(
        self, monitor: Monitor, clock: Clock, checkpoint: Checkpoint | None
    ) -> PlacedImages | None:
        """On all ranks; ``None`` if one was interrupted."""
        source = self.source
        if checkpoint is not None and checkpoint.fields is not None:
            self._resume(checkpoint)
        stage = "assigning" if self.sums is None else "averaging"
        for batch in checkpointed_batches(source, stage, monitor, checkpoint, self._state):
            if clock.interrupted:
                break
            self._add(batch)
        if any(source.gather(clock.interrupted)):
            clock.interrupted = True
            return None
        if self.sums is not None:
            self.sums = HalfSums(*(source.reduce(tensor.cpu()) for tensor in self.sums))
        table = torch.cat(source.gather(torch.cat(self._tables)))
        return PlacedImages.of(table[table[:, 0].argsort()])

    def _add(self, batch: Batch) -> None:
        batch.check()
        particles, rings = Particles.of(batch.values, batch.ctfs), self.model.classes.rings
        found, places = self._refinement(particles), torch.from_numpy(self.source.places(batch))
        if self.sums is not None:
            self.sums = HalfSums(*(tensor.to(batch.values.device) for tensor in self.sums))
            self.sums.add(self.model, particles, found, half_of(marks_of(batch)))
        shifts = recentred(found.shifts, found.angles, rings.centre, rings.side // 2)
        probability = found.probabilities.amax(1)
        columns = (
            places,
            found.classes,
            found.angles,
            shifts,
            probability,
            found.outliers,
            found.unaligned,
        )
        self._tables.append(torch.column_stack([column.cpu().double() for column in columns]))

    def _state(self) -> dict[str, Any]:
        table = torch.cat(self._tables)
        sums = {} if self.sums is None else self.sums._asdict()
        return {"classes": self._mark, "count": len(table), "table": table, **sums}

    def _resume(self, checkpoint: Checkpoint) -> None:
        fields = checkpoint.fields or {}
        if str(fields["classes"]) != self._mark:
            checkpoint.start_again()
            return
        self._tables = [torch.from_numpy(fields["table"])]
        if self.sums is not None:
            self.sums = HalfSums(*(torch.from_numpy(fields[name]) for name in HalfSums._fields))


class Averages(NamedTuple):
    images: Tensor
    resolutions: Tensor
    """``(K,)``: wavelengths in pixels; infinite where the halves have nothing in common."""
    energies: Tensor
    errors: Tensor
    """``(K,)``: the energy of each class's error, from its halves' difference."""


def averages(
    sums: HalfSums, model: ClassModel, halves: Halves | None, settings: AveragingSettings
) -> Averages:
    """Without ``halves`` that were aligned apart, the resolutions cannot be trusted."""
    classes, side = model.classes, sums.images.shape[1]
    axis = torch.arange(side).float() - classes.rings.centre
    beyond = axis.hypot(axis[:, None]) - classes.radius
    widths = torch.tensor([1 / classes.rings.top, settings.soft_edge * classes.radius])
    masks = (math.pi / 2 * (1 - beyond / widths[:, None, None]).clamp(0, 1)).sin().square()
    ceilings = torch.ones(classes.K, side // 2 + 1) if halves is None else _ceilings(halves, side)
    by_class = zip(sums.images.split(2), sums.gains.split(2), ceilings, strict=True)
    # The masks leak the last ring into the next shells.
    first = math.ceil((classes.rings.top + settings.leak / classes.radius) * side)
    unused = slice(first, int(min(first + settings.unused_shells, model.whitening.band * side)))
    least_sum = fourier.RESOLVED * settings.unused_shells
    parts = [_average(*parts, masks, unused, least_sum) for parts in by_class]
    images, correlations, errors = map(torch.stack, zip(*parts, strict=True))
    energies = images.square().sum((1, 2))
    resolutions = side / fourier.resolved_shells(correlations.double(), skip_dips=True)
    # Beyond the images' band, the halves share only what masking and interpolation leak.
    resolutions = resolutions.clamp_min(1 / model.whitening.band)
    return Averages(images.double() + model.whitening.level, resolutions, energies, errors)


def _ceilings(halves: Halves, side: int) -> Tensor:
    """``(K, shells)``: the correlations of the halves, constant beyond their last ring."""
    shells, rings = np.arange(side // 2 + 1), halves.frequencies.numpy() * side
    curves = [np.interp(shells, rings, curve) for curve in halves.correlations.numpy()]
    return torch.from_numpy(np.stack(curves)).float()


def _average(
    sums: Tensor, gains: Tensor, ceiling: Tensor, masks: Tensor, unused: slice, least_sum: float
) -> tuple[Tensor, Tensor, Tensor]:
    """One class after a Wiener filter, the correlation of its halves, and its expected error.

    These halves were aligned to one average, which makes their noise agree. So the correlation is
    held under the ``ceiling``. That is not needed if it sums to more than ``least_sum`` in the
    shells that were ``unused`` in the alignment.
    """
    mask, soft_mask = masks
    shells = fourier.shells(len(mask))
    # Rotations spread each CTF's astigmatism evenly around its shells.
    gains = fourier.around_circles(gains)
    gains = gains + _DAMPING * gains.mean() + 1e-20
    spectra = torch.fft.rfft2(sums, norm="ortho")
    first, second = torch.fft.rfft2(_masked(spectra / gains, soft_mask), norm="ortho")
    correlations = fourier.shell_correlation(first, second, fourier.shell_means)
    if not correlations[unused].sum() > least_sum:
        correlations = correlations.minimum(ceiling)
    correlations = avg_pool1d(correlations[None], 3, 1, 1, count_include_pad=False)[0]
    kept = 2 * correlations.clamp_min(0) / (1 + correlations.clamp_min(0))
    inside = shells <= len(mask) / 2
    filtered = spectra.sum(0) / gains.sum(0) * fourier.between_shells(kept, shells) * inside
    shared = fourier.shell_means((first * second.conj()).real)
    missed = fourier.between_shells(shared.clamp_min(0) * (1 - kept), shells) * inside
    error = (missed * fourier.copies(len(mask))).sum()
    return _masked(filtered, mask), correlations, error


def _masked(spectra: Tensor, mask: Tensor) -> Tensor:
    """A CTF all but removes an image's mean, so that is set by the solvent around the mask."""
    images, solvent = fourier.to_images(spectra), 1 - mask + 1e-6
    levels = (images * solvent).sum((-2, -1), keepdim=True) / solvent.sum()
    return (images - levels) * mask


@lru_cache(maxsize=1)
def _sharpening(side: int) -> Tensor:
    """Bilinear interpolation blurs by this much on average, which is undone beforehand."""
    x, y = fourier.frequencies(side, side)
    return (x.sinc() * y.sinc()) ** -2


def aligned(images: Tensor, angles: Tensor, shifts: Tensor, centre: float) -> Tensor:
    """``images`` ``(n, C, side, side)``, moved back onto their classes."""
    side = images.shape[2]
    axis = (torch.arange(side, device=images.device) - centre) * (2 / (side - 1))
    along = torch.stack([angles.cos(), angles.sin()], 1)[:, None] * axis[:, None]
    down = torch.stack([-angles.sin(), angles.cos()], 1)[:, None] * axis[:, None]
    down = down + ((shifts + centre) * (2 / (side - 1)) - 1)[:, None]
    grid = along[:, None] + down[:, :, None]
    return grid_sample(images, grid, align_corners=True)
