"""A pass over the particles at the full box: their poses, the half maps, and the volumes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.devices import on
from ..._util.monitor import Monitor
from ...images import fourier as image_fourier
from ...io import Source
from .. import _fourier as fourier
from .._given import Given
from .._rotations import BINS, bins, memberships
from .._settings import VolumeSettings
from .._slices import BackProjection, FourierSums
from ._maps import MapModel
from ._pose_refinement import Candidates, Group, OrientationRefinement, Plane, Shortlist, groups
from ._variance import Consensus, MapResiduals, filtered_differences


class PlacedParticles(NamedTuple):
    """For each particle that was read, in the source's order."""

    places: Tensor
    classes: Tensor
    rotations: Tensor
    shifts: Tensor
    probability: Tensor
    outliers: Tensor
    halves: Tensor
    fingerprints: Tensor
    coordinates: Tensor | None = None

    def poses(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.rotations[rows].float(), self.shifts[rows].float()

    @classmethod
    def of(cls, table: Tensor, fingerprints: Tensor) -> "PlacedParticles":
        places, halves, classes, probability, outliers = table[:, :5].T
        rotations, shifts = table[:, 5:14].unflatten(1, (3, 3)), table[:, 14:]
        rest = probability, outliers > 0, halves.long(), fingerprints
        return cls(places.long(), classes.long(), rotations, shifts, *rest)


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
    band: int
    """The last shell that the particles have any power in."""


class _PassTotals(NamedTuple):
    """Sums over the particles, each weighted by its probability."""

    directions: Tensor
    squares: Tensor
    """``(3, P)``: of the residuals, of the particles, and of noise of unit power."""


@dataclass(eq=False)
class Refiner:
    source: Source
    given: Given
    settings: VolumeSettings
    backend: Backend
    clock: Clock
    monitor: Monitor
    _shortlists: dict[bytes, Shortlist] = field(default_factory=dict, init=False)

    def run(self, model: MapModel, every: int, name: str) -> Refined | None:
        """On all ranks, and on one particle in ``every``; ``None`` if a rank was interrupted."""
        source, plane, device = self.source, Plane(model.whitening.side), self.source.device
        settings, matching = self.settings.refinement, self.settings.matching
        if self.given.poses is not None:
            settings = replace(settings, first_steps=0, last_steps=0)
        refinements = [
            OrientationRefinement(model, half, plane, settings, matching, device, self.backend)
            for half in (0, 1)
        ]
        backs = [
            BackProjection(model.K, plane.reach, device, self.backend, model.symmetry)
            for _ in refinements
        ]
        shapes = (model.K, BINS), (3, plane.points.shape[1])
        tally = _PassTotals(*(torch.zeros(shape, dtype=torch.float64) for shape in shapes))
        tables = [torch.zeros(0, 16, dtype=torch.float64)]
        marks = [torch.zeros(0, dtype=torch.int64)]
        for places, group in self._groups(every, name):
            marks.append(group.fingerprints)
            refinement, back = refinements[group.half], backs[group.half]
            shortlist = self._shortlist(refinement, group, places)
            table = _add(refinement, group, shortlist, back, tally)
            tables.append(torch.column_stack([places, torch.full_like(places, group.half), table]))
        if self.clock.interrupted:
            return None
        del refinements
        halves = [
            FourierSums(*map(source.reduce, backs.pop(0).sums(volumes)))
            for volumes in model.references
        ]
        tally = _PassTotals(*map(source.reduce, tally))
        table, fingerprints = (torch.cat(source.gather(torch.cat(own))) for own in (tables, marks))
        order = table[:, 0].argsort()
        placed = PlacedParticles.of(table[order], fingerprints[order])
        return source.decide(lambda: self._maximised(model, halves, tally, placed))

    def search_again(self) -> None:
        """For a model whose global search has other volumes than the last one's."""
        self._shortlists.clear()

    def residuals(
        self, refined: Refined, every: int, side: int
    ) -> tuple[list[list[MapResiduals]], Tensor]:
        """Blocks of each half of the particles that were kept, and their classes in that order."""
        consensus, placed = Consensus(refined.model, side), refined.placed
        # If most were rejected, it is the map that is wrong, and the verdict will say so.
        is_lost = self.given.poses is None and bool(placed.outliers.float().mean() > 0.5)
        blocks = []
        for rows, group in self._again(placed, every, "residuals"):
            if len(kept := (~placed.outliers[rows] | is_lost).nonzero()[:, 0]):
                group = group._replace(particles=group.particles.take(kept))
                block = consensus.residuals(group, *placed.poses(rows[kept]))
                blocks.append((group.half, block, placed.classes[rows[kept]]))
        blocks = sorted(chain(*self.source.gather(blocks)), key=lambda own: own[0])
        halves = [[block for half, block, _ in blocks if half == wanted] for wanted in (0, 1)]
        if not all(halves) and not self.clock.interrupted:
            raise ValueError("One half of the particles has only rejected ones; give others.")
        return halves, torch.cat([placed.classes[:0], *(classes for _, _, classes in blocks)])

    def coordinates(self, refined: Refined) -> Tensor | None:
        """``(N, r)``, after a pass over all particles."""
        placed, principal = refined.placed, refined.model.principal
        if principal is None:
            return None
        consensus = Consensus(refined.model, principal.shape[-1])
        count = len(placed.places)
        sums, counts = torch.zeros(count, len(principal)), torch.zeros(count)
        for rows, group in self._again(placed, 1, "coordinates"):
            sums.index_add_(
                0, rows, consensus.coordinates(group, *placed.poses(rows), self.backend)
            )
            counts += rows.bincount(minlength=count)
        if self.clock.interrupted:
            return None
        return self.source.reduce(sums) / self.source.reduce(counts).clamp_min(1)[:, None]

    def _again(
        self, placed: PlacedParticles, every: int, name: str
    ) -> Iterator[tuple[Tensor, Group]]:
        """The groups, with their rows in ``placed``.

        A loader may shuffle. So an image that is not in its place is sought by its pixels.
        """
        (marks, order), last = placed.fingerprints.sort(), len(placed.places) - 1
        for places, group in self._groups(every, name):
            rows = torch.searchsorted(placed.places, places).clamp_max(last)
            others = order[torch.searchsorted(marks, group.fingerprints).clamp_max(last)]
            is_here, is_there = (
                placed.fingerprints[own] == group.fingerprints for own in (rows, others)
            )
            yield others.where(is_there & ~is_here, rows), group

    def _groups(self, every: int, name: str) -> Iterator[tuple[Tensor, Group]]:
        """With their places in the source. If a rank is interrupted, all know so at the end."""
        source = self.source
        self.monitor.stage(name, source.total, "images")
        for batch in source.batches(check=False):
            if self.clock.interrupted:
                break
            places = torch.from_numpy(source.places(batch))
            for group in groups(batch, every) if len(batch.values) else ():
                yield places[group.places], group
            self.monitor.advance(len(batch.values))
        self.clock.interrupted = any(source.gather(self.clock.interrupted))

    def _shortlist(
        self, refinement: OrientationRefinement, group: Group, places: Tensor
    ) -> Shortlist:
        """While the volumes of the global search stay the same, it need not be made again."""
        if (poses := self.given.poses) is not None:
            owners = torch.arange(len(places))
            columns = owners, 0 * owners, *(column[places] for column in poses)
            *candidates, outliers = (column.to(refinement.device) for column in columns)
            return Shortlist(Candidates(*candidates), (~outliers).float(), outliers)
        key = torch.cat([group.fingerprints, places]).numpy().tobytes()
        if key not in self._shortlists:
            self._shortlists[key] = refinement.shortlist(group.particles)
        return self._shortlists[key]

    def _maximised(
        self,
        model: MapModel,
        halves: list[FourierSums],
        tally: _PassTotals,
        placed: PlacedParticles,
    ) -> Refined:
        settings, plane = self.settings.refinement, Plane(model.whitening.side)
        side, mask = plane.side, model.mask(settings.mask_edge)
        noise, band = self._noise(model, tally)
        maps = _HalfMaps.of(halves, side, mask, band)
        is_shared = fourier.shells(plane.reach) <= settings.shared_waves / model.diameter
        # Classes are alike for the most part, so their mean is known better than each of them.
        pooled = [FourierSums(*(sums.sum(0, keepdim=True) for sums in half)) for half in halves]
        mean = maps if model.K == 1 else _HalfMaps.of(pooled, side, mask, band)
        resolved = int(image_fourier.resolved_shells(mean.correlations).max())
        reach = min(resolved + settings.shells_beyond, plane.reach)
        spectra = [mean.joint.where(is_shared, half.filtered(mean.snr)) for half in pooled]
        references = fourier.synthesise(torch.stack(spectra), side) * mask
        references = fourier.resized(references, 2 * reach + 1)
        if model.K > 1:
            references = references + self._differences(model, halves, pooled, reach)
        directions = tally.directions.float()
        if model.symmetry.order > 1:
            mates = (model.symmetry.rotations @ bins().T).mT
            directions = directions @ memberships(mates.flatten(0, 1)).view(-1, BINS, BINS).mean(0)
        masses = directions.sum(1) + 1e-3
        model = replace(model, references=references, weights=masses / masses.sum(), noise=noise)
        volumes = _without_solvent(fourier.synthesise(maps.joint, side), mask)
        return Refined(model, volumes, maps.half_maps, maps.correlations, directions, placed, band)

    def _noise(self, model: MapModel, tally: _PassTotals) -> tuple[Tensor, int]:
        """By shell, what the references have left of the particles; and those particles' band."""
        settings, shells = self.settings.refinement, Plane(model.whitening.side).shells
        sums = torch.zeros(3, len(model.noise)).index_add_(1, shells, tally.squares.float())
        left, whole, gains = sums
        noise = torch.where(left == 0, model.noise, left / gains)
        if (
            not noise.max()
            < settings.diverged * model.whitening.power.max() * model.whitening.side**2
        ):
            raise ValueError(
                "The maps grew without bound, so the particles do not have the CTFs that they are "
                "said to. Check above all their scales and their B-factors."
            )
        powers = (whole / (gains + 1e-30))[1:]
        band = int((powers >= settings.least_power * powers.max()).nonzero()[-1]) + 1
        return noise.clamp_min(settings.least_noise * noise.max()), band

    def _differences(
        self, model: MapModel, halves: list[FourierSums], pooled: list[FourierSums], reach: int
    ) -> Tensor:
        """``(2, K, n, n, n)``: of each half's classes from their mean."""
        settings = self.settings.variance
        spectra = torch.stack(
            [
                fourier.cropped(own.ratio() - mean.ratio(), reach)
                for own, mean in zip(halves, pooled, strict=True)
            ],
            1,
        )
        region = self.given.region(2 * reach + 1, model.diameter, settings.edge)
        found = [filtered_differences(own, region, model.diameter, settings) for own in spectra]
        return torch.stack(found, 1)


class _HalfMaps(NamedTuple):
    half_maps: Tensor
    correlations: Tensor
    snr: Tensor
    """Of one half, by shell."""
    joint: Tensor
    """The spectra of both halves together, filtered."""

    @classmethod
    def of(cls, halves: list[FourierSums], side: int, mask: Tensor, band: int) -> "_HalfMaps":
        half_maps = torch.stack([fourier.synthesise(half.ratio(), side) for half in halves])
        first, second = fourier.analyse(half_maps * mask)
        correlations = image_fourier.shell_correlation(first, second, fourier.shell_means)
        correlations[:, 0] = correlations[:, 1]  # One number has no correlation.
        correlations[:, band + 1 :] = 0  # There the halves share only what the mask leaks.
        snr = correlations.clamp(0, 0.999) / (1 - correlations.clamp(0, 0.999))
        joint = FourierSums(*(a + b for a, b in zip(*halves, strict=True))).filtered(2 * snr)
        return cls(half_maps, correlations, snr, joint)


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
    powers = (matched.real.square() + matched.imag.square()) / refinement.precisions
    for k, of_class in enumerate(responsibilities.T[:, :, None]):
        poses = found.poses.take((slice(None), k))
        residuals = refinement.residuals(poses, matched, gains)
        points = on(refinement.plane.points, of_class)
        back.add(poses.which, poses.rotations, points, of_class * residuals, of_class * gains)
        squares = (residuals.real.square() + residuals.imag.square()) / refinement.precisions
        tally.squares.add_(
            torch.stack([(of_class * own).sum(0) for own in (squares, powers, gains)]).cpu()
        )
        tally.directions[k] += (of_class * memberships(poses.rotations[:, :, 2])).sum(0).cpu()
    columns = best.which, probability, shortlist.outliers, best.rotations.flatten(1), best.shifts
    return torch.column_stack([column.cpu().double() for column in columns])


def _without_solvent(volumes: Tensor, mask: Tensor) -> Tensor:
    """Masked, with zero for the level at the mask's edge. Neighbours make that level negative."""
    edge = mask * (1 - mask)
    levels = (volumes * edge).sum((1, 2, 3), keepdim=True) / edge.sum()
    return (volumes - levels) * mask
