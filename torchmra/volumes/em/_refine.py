"""A pass over the particles at the full box: their poses, the half maps, and the volumes."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.devices import on
from ..._util.monitor import Monitor
from ...images import MatchingSettings
from ...images import fourier as image_fourier
from ...io import Source
from .. import _fourier as fourier
from .._rotations import BINS, memberships
from .._settings import VolumeRefinementSettings
from .._slices import BackProjection, FourierSums
from ._maps import MapModel
from ._pose_refinement import Group, OrientationRefinement, Plane, Shortlist, groups


class PlacedParticles(NamedTuple):
    """For each particle that was read, in the source's order."""

    places: Tensor
    classes: Tensor
    rotations: Tensor
    shifts: Tensor
    probability: Tensor
    outliers: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "PlacedParticles":
        places, classes, probability, outliers = table[:, :4].T
        rotations, shifts = table[:, 4:13].unflatten(1, (3, 3)), table[:, 13:]
        return cls(places.long(), classes.long(), rotations, shifts, probability, outliers > 0)


class Refined(NamedTuple):
    model: MapModel
    """For the next pass."""
    volumes: Tensor
    """``(K, side, side, side)``: of all particles, filtered and masked."""
    half_maps: Tensor
    """``(2, K, side, side, side)``, neither filtered nor masked."""
    correlations: Tensor
    """``(K, shells)``, of the half maps within the mask."""
    directions: Tensor
    """``(K, BINS)``: how many particles are seen from each."""
    placed: PlacedParticles


class _PassTotals(NamedTuple):
    """Sums over the particles, each weighted by its probability."""

    directions: Tensor
    squares: Tensor
    """``(2, P)``: of the residuals, and of what noise of unit power would leave there."""


@dataclass(eq=False)
class Refiner:
    source: Source
    settings: VolumeRefinementSettings
    matching: MatchingSettings
    backend: Backend
    clock: Clock
    monitor: Monitor
    _shortlists: dict[bytes, Shortlist] = field(default_factory=dict, init=False)

    def run(self, model: MapModel, every: int, name: str) -> Refined | None:
        """On all ranks, and on one particle in ``every``; ``None`` if a rank was interrupted."""
        source, plane, device = self.source, Plane(model.whitening.side), self.source.device
        refinements = [
            OrientationRefinement(
                model, half, plane, self.settings, self.matching, device, self.backend
            )
            for half in (0, 1)
        ]
        backs = [BackProjection(model.K, plane.reach, device, self.backend) for _ in refinements]
        shapes = (model.K, BINS), (2, plane.points.shape[1])
        tally = _PassTotals(*(torch.zeros(shape, dtype=torch.float64) for shape in shapes))
        tables = [torch.zeros(0, 15, dtype=torch.float64)]
        self.monitor.stage(name, source.total, "images")
        for batch in source.batches(check=False):
            if self.clock.interrupted:
                break
            for group in groups(batch, every) if len(batch.values) else ():
                refinement, back = refinements[group.half], backs[group.half]
                shortlist = self._shortlist(refinement, group)
                table = _add(refinement, group, shortlist, back, tally)
                places = torch.from_numpy(source.places(batch))[group.places, None]
                tables.append(torch.cat([places, table], 1))
            self.monitor.advance(len(batch.values))
        if any(source.gather(self.clock.interrupted)):
            self.clock.interrupted = True
            return None
        del refinements
        halves = [
            FourierSums(*map(source.reduce, backs.pop(0).sums(volumes)))
            for volumes in model.references
        ]
        tally = _PassTotals(*map(source.reduce, tally))
        table = torch.cat(source.gather(torch.cat(tables)))
        placed = PlacedParticles.of(table[table[:, 0].argsort()])
        return source.decide(lambda: _maximised(model, plane, halves, tally, placed, self.settings))

    def _shortlist(self, refinement: OrientationRefinement, group: Group) -> Shortlist:
        """The volumes of the global search do not change, so it need not be made again."""
        key = group.fingerprints.numpy().tobytes()
        if key not in self._shortlists:
            self._shortlists[key] = refinement.shortlist(group.particles)
        return self._shortlists[key]


def _add(
    refinement: OrientationRefinement,
    group: Group,
    shortlist: Shortlist,
    back: BackProjection,
    tally: _PassTotals,
) -> Tensor:
    """Back-project a group, and give its rows of the table of :class:`PlacedParticles`."""
    matched, gains = refinement.matched(group.particles)
    found = refinement(shortlist, matched, gains)
    best, probability = found.best(), found.probabilities.amax(1)
    responsibilities = found.probabilities * shortlist.inliers[:, None]
    for k, of_class in enumerate(responsibilities.T[:, :, None]):
        poses = found.poses.take((slice(None), k))
        residuals = refinement.residuals(poses, matched, gains)
        points = on(refinement.plane.points, of_class)
        back.add(poses.which, poses.rotations, points, of_class * residuals, of_class * gains)
        squares = (residuals.real.square() + residuals.imag.square()) / refinement.precisions
        tally.squares.add_(
            torch.stack([(of_class * squares).sum(0), (of_class * gains).sum(0)]).cpu()
        )
        tally.directions[k] += (of_class * memberships(poses.rotations[:, :, 2])).sum(0).cpu()
    columns = best.which, probability, shortlist.outliers, best.rotations.flatten(1), best.shifts
    return torch.column_stack([column.cpu().double() for column in columns])


def _maximised(
    model: MapModel,
    plane: Plane,
    halves: list[FourierSums],
    tally: _PassTotals,
    placed: PlacedParticles,
    settings: VolumeRefinementSettings,
) -> Refined:
    side, mask = plane.side, model.mask(settings.mask_edge)
    half_maps = torch.stack([fourier.synthesise(half.ratio(), side) for half in halves])
    first, second = fourier.analyse(half_maps * mask)
    correlations = image_fourier.shell_correlation(first, second, fourier.shell_means)
    correlations[:, 0] = correlations[:, 1]  # One number has no correlation.
    snr = correlations.clamp(0, 0.999) / (1 - correlations.clamp(0, 0.999))
    joint = FourierSums(*(a + b for a, b in zip(*halves, strict=True))).filtered(2 * snr)

    is_shared = fourier.shells(plane.reach) <= settings.shared_waves / model.diameter
    spectra = torch.stack([joint.where(is_shared, half.filtered(snr)) for half in halves])
    resolved = int(image_fourier.resolved_shells(correlations).max())
    reach = min(resolved + settings.shells_beyond, plane.reach)
    references = fourier.resized(fourier.synthesise(spectra, side) * mask, 2 * reach + 1)
    left, gains = torch.zeros(2, plane.reach + 1).index_add_(1, plane.shells, tally.squares.float())
    noise = torch.where(left > 0, left / gains, model.noise)
    masses = tally.directions.sum(1).float() + 1e-3
    model = replace(model, references=references, weights=masses / masses.sum(), noise=noise)
    volumes = _without_solvent(fourier.synthesise(joint, side), mask)
    return Refined(model, volumes, half_maps, correlations, tally.directions.float(), placed)


def _without_solvent(volumes: Tensor, mask: Tensor) -> Tensor:
    """Masked, with zero for the level at the mask's edge. Neighbours make that level negative."""
    edge = mask * (1 - mask)
    levels = (volumes * edge).sum((1, 2, 3), keepdim=True) / edge.sum()
    return (volumes - levels) * mask
