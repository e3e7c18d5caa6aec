"""The search without a reference: stochastic EM from random starts, and then on two halves apart.

The E-step is that of the 2-D classes, with projections of the volumes as its classes. The M-step
adds a batch to running sums, which forget the earlier ones.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.checks import Array, Backend
from ..._util.clock import Clock
from ..._util.devices import CPU
from ..._util.monitor import Monitor
from ...images.class2d import (
    Classes,
    Drawn,
    PosePosterior,
    Poses,
    ProjectionMatching,
    Rings,
    Rows,
    SearchLimits,
    Totals,
    Whitening,
    half_of,
)
from .. import _fourier as fourier
from .._metrics import SECTIONS, agreement, as_they_lie, in_one_frame, likeness, moved_onto
from .._rotations import BINS, even_views, memberships, random_rotations, uniform
from .._settings import AbInitioSettings, EMStage
from .._slices import BackProjection, FourierSums, each_in_each
from .._starts import VolumeStarts
from .._symmetry import PointGroup
from ._maps import Maps, at_points, in_window, points_on, prefixed, size_for, under, views_for


@dataclass(eq=False)
class StochasticEM:
    drawn: Drawn
    whitening: Whitening
    radius: float
    limits: SearchLimits
    symmetry: PointGroup
    settings: AbInitioSettings
    backend: Backend
    clock: Clock
    monitor: Monitor
    _rows: dict[int, tuple[Rings, Tensor]] = field(default_factory=dict, init=False)
    _poses: dict[int, Poses] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        side = self.whitening.side
        self._window = self.limits.window(self.radius, self.limits.first_spread(side), side)
        self.diameter = self.radius / self._window
        """Of the particle, as a share of the volumes' box."""

    def without_symmetry(self) -> "StochasticEM":
        """It shares the particles' rows."""
        other = copy(self)
        other.symmetry = PointGroup()
        return other

    def blank(self, K: int) -> Maps:
        """Empty volumes, on the rings of the first stage."""
        rings, values = self._on_rings(self.settings.shape.rings)
        rows, size = Rows.of(values, rings), size_for(rings)
        gains, noise = (tensor.mean(0).cpu().double() for tensor in (rows.gains, rows.powers))
        signals, one = torch.zeros(1, math.prod(rings.shape)).double(), torch.ones(1).double()
        spread, empty = self.limits.first_spread(rings.side), self.settings.first_empty
        classes = Classes(signals, one, 1.0, rings, noise, spread, self.radius, gains, empty)
        return Maps(torch.zeros(K, size, size, size), torch.full((K,), 1 / K), uniform(K), classes)

    def random_start(self, K: int, generator: torch.Generator) -> Maps:
        maps = self._in_random_poses(K, self.settings.first_particles, generator)
        return replace(maps, volumes=self.settings.first_scale * maps.volumes)

    def guided_start(self, references: Tensor, generator: torch.Generator) -> Maps:
        """From volumes in the particles' box, with the detail of the first stage and no more.

        They get the sign and the scale of the particles, shell by shell, as the rings see those.
        """
        round_ = self._in_random_poses(1, self.settings.scored_particles, generator)
        volumes = in_window(references, round_.classes.rings)
        target, spectra = fourier.analyse(round_.volumes), fourier.analyse(volumes)
        target, spherical = (fourier.spherical_part(own) for own in (target, spectra))
        weights = fourier.frequencies(target.shape[-1] - 1).square().sum(-1)
        cross, power = (
            (weights * (own * spherical.conj()).real).sum((1, 2, 3)) for own in (target, spherical)
        )
        spectra = spectra * (cross / power)[:, None, None, None]
        maps = replace(self.blank(len(references)), volumes=fourier.synthesise(spectra))
        return self.on(maps, self.settings.shape.rings)

    def _in_random_poses(self, K: int, count: int, generator: torch.Generator) -> Maps:
        maps, which = self.blank(K), torch.arange(K).repeat_interleave(count)
        rings, values = self._on_rings(self.settings.shape.rings)
        rows = Rows.of(values[torch.randint(len(values), which.shape, generator=generator)], rings)
        slices = at_points(rows.coefficients.cpu(), rows.gains.cpu(), rings)
        sums = self._sums(maps, which, random_rotations(len(which), generator), *slices)
        return replace(maps, volumes=self._volumes(sums))

    def on(self, maps: Maps, count: int) -> Maps:
        """The same volumes on ``count`` rings, and so without any finer detail."""
        rings, values = self._on_rings(count)
        classes = maps.classes
        if rings != classes.rings:
            gains = Rows.of(values, rings).gains.mean(0).cpu().double()
            classes = replace(classes.take(torch.arange(1)).on(rings), gains=gains)
        size = size_for(rings)
        spectra = fourier.analyse(fourier.resized(maps.volumes, size)) * fourier.inside(size // 2)
        return replace(
            maps, volumes=fourier.synthesise(spectra), classes=replace(classes, rings=rings)
        )

    def run_em(self, maps: Maps, stage: EMStage, pool: Tensor, generator: torch.Generator) -> Maps:
        """On the particles at the places ``pool``, for the stage's steps or until time is up."""
        maps, running = self.on(maps, stage.rings), None
        even = views_for(stage.views, self.symmetry, self.settings.least_views)
        maps = replace(maps, classes=replace(maps.classes, screens=stage.learns_all))
        for _ in range(stage.steps):
            if self.clock.expired():
                break
            # A grid that stayed in place would leave its pattern in the volumes.
            views = self.symmetry.distinct(random_rotations(1, generator) @ even)
            batch = pool[torch.randperm(len(pool), generator=generator)[: stage.batch * maps.K]]
            classes = maps.projected(views, self.backend)
            found, totals = self._expect(classes, stage.rings, batch)
            if found.evidence.median() < 0 and found.inliers.mean() < self.settings.least_inliers:
                # Steps overshoot if all particles take a few views, as those of a sphere do.
                maps, running = replace(maps, volumes=maps.volumes / 2), None
                continue
            sums = self._back_projected(maps, classes, views, totals)
            if running is not None:
                sums = FourierSums(
                    *(new + stage.memory * old for new, old in zip(sums, running, strict=True))
                )
            running = sums
            maps = replace(maps, volumes=self._volumes(sums))
            maps = self._with_nuisances(maps, classes, views, totals, found, stage)
            self._report(maps, found)
        return maps

    def cost(self, maps: Maps, count: int, shortlist: int | None = None) -> float:
        """Minus the mean log likelihood of some particles over noise's, on ``count`` rings."""
        views = even_views(self.settings.scored_views)
        classes = self.on(maps, count).projected(views, self.backend)
        # Each start has its own estimate of the noise, which would decide the comparison.
        noise = Rows.of(self._on_rings(count)[1], classes.rings).powers.median(0).values
        classes = replace(classes, noise=noise.cpu().double())
        batch = torch.arange(min(self.settings.scored_particles, len(self.drawn.fingerprints)))
        found, _ = self._expect(classes, count, batch, shortlist)
        return -float(found.evidence.clamp_min(math.log(self.settings.first_empty)).mean())

    def least_explained(self, maps: Maps) -> Tensor:
        """The places of some particles, of which the volumes leave the most."""
        settings, count = self.settings, self.settings.settle.rings
        classes = self.on(maps, count).projected(even_views(settings.settle.views), self.backend)
        batch = torch.arange(min(settings.screened_particles, len(self.drawn.fingerprints)))
        residuals = self._expect(classes, count, batch)[0].residuals.cpu()
        return residuals.topk(math.ceil(settings.least_explained * len(batch))).indices

    def _on_rings(self, count: int) -> tuple[Rings, Tensor]:
        if count not in self._rows:
            side, band = self.whitening.side, self.whitening.band
            rings = self.limits.clipped(Rings(side, side // 2, self._window, count), band)
            particles = self.drawn.particles
            particles = particles._replace(backgrounds=particles.backgrounds.float())
            self._rows[count] = rings, self.whitening.rows(particles, rings, self.drawn.device)
        return self._rows[count]

    def _poses_for(self, classes: Classes) -> Poses:
        Q = classes.rings.Q
        self._poses[Q] = self.limits.poses(classes, self._poses.get(Q))
        return self._poses[Q]

    def _expect(
        self, classes: Classes, count: int, batch: Tensor, shortlist: int | None = None
    ) -> tuple[PosePosterior, Totals]:
        poses, rows = self._poses_for(classes), Rows.of(self._rows[count][1][batch], classes.rings)
        if shortlist is not None:
            poses = replace(poses, settings=replace(poses.settings, shortlist=shortlist))
        matching = ProjectionMatching(classes, poses, self.drawn.device, self.backend)
        found, totals = matching(rows), Totals.zeros(classes, poses)
        totals.add(rows, found, classes, poses)
        totals.gathered.add_(matching.gathered().cpu())
        return found, totals

    def _back_projected(
        self, maps: Maps, classes: Classes, views: Tensor, totals: Totals
    ) -> FourierSums:
        rings, noise = classes.rings, classes.noise
        residuals = totals.gathered - totals.gains[..., None, None] * classes.coefficients
        slices = at_points(residuals / noise[:, None, None], totals.gains / noise, rings)
        return self._sums(maps, *each_in_each(maps.K, views), *slices)

    def _sums(
        self, maps: Maps, which: Tensor, rotations: Tensor, residuals: Tensor, precisions: Tensor
    ) -> FourierSums:
        """The slices are few, so each is added at all its mates, which is exact."""
        rings, mates = maps.classes.rings, self.symmetry.mates(rotations)
        which, residuals, precisions = (
            own.repeat_interleave(self.symmetry.order, 0) for own in (which, residuals, precisions)
        )
        back = BackProjection(maps.K, size_for(rings) // 2, CPU, self.backend)
        back.add(which, mates, points_on(rings), residuals, precisions)
        return back.sums(maps.volumes)

    def _volumes(self, sums: FourierSums) -> Tensor:
        snr = torch.full(sums.values.shape[-1:], self.settings.assumed_snr)
        volumes = fourier.synthesise(sums.filtered(snr))
        size = volumes.shape[-1]
        edge = self.settings.mask_edge / size
        return volumes * fourier.ball(size, min(self.diameter / 2, 0.5 - edge), edge)

    def _with_nuisances(
        self,
        maps: Maps,
        classes: Classes,
        views: Tensor,
        totals: Totals,
        found: PosePosterior,
        stage: EMStage,
    ) -> Maps:
        end = totals.nuisances(classes, self._poses_for(classes))
        end = replace(end, loudest=totals.loudest(end, found.residuals.cpu(), self.limits.settings))
        if not stage.learns_all:
            return replace(maps, classes=replace(end, spread=classes.spread, empty=classes.empty))
        masses = totals.masses.sum(1).view(maps.K, -1).float()
        members = memberships(self.symmetry.mates(views)[:, :, 2]).view(len(views), -1, BINS)
        counts = masses @ members.mean(1) + self.settings.directions_prior
        shares = counts / counts.sum(1, keepdim=True)
        directions = maps.directions.lerp(shares, self.settings.directions_rate)
        weights = ((masses.sum(1) + 1) / (masses.sum() + maps.K)).lerp(maps.weights, stage.memory)
        return Maps(maps.volumes, weights, directions, end)

    def _report(self, maps: Maps, found: PosePosterior) -> None:
        self.monitor.advance()
        if self.monitor.logging:
            scalars = {"em/log_likelihood": float(found.log_likelihood.mean())}
            self.monitor.record(scalars, SECTIONS, maps.volumes, maps.weights)


class FreeStart(NamedTuple):
    agreement: float
    objection: float = 0.0
    """Above one, it shows that the best start is wrong."""


@dataclass(eq=False)
class AbInitioSearch:
    em: StochasticEM
    K: int
    starts: VolumeStarts
    references: Tensor | None = None
    """``(K, ...)``, in the particles' box. They replace the random starts."""
    _found: list[Maps] = field(default_factory=list, init=False)

    def add_start(self, first: Maps | None = None) -> None:
        """From ``first``, if given. If time runs out, it is kept only if there is no other."""
        em, settings, number = self.em, self.em.settings, len(self.starts)
        generator, name = self.starts.generator(number), f"start {number + 1}"
        if self.references is not None:
            # What the two halves find alike, beyond the reference, is in the particles.
            start = em.guided_start(self.references, generator)
            maps = _through(em, start, [settings.guided], name, generator, half=number % 2)
        elif first is not None:
            stages = [settings.shape] * (first.K < self.K) + [settings.detail, settings.settle]
            maps = _through(em, self._padded(first, self.K, generator), stages, name, generator)
        else:
            maps = self._from_random(em, name, generator)
        if number == 0 or not em.clock.expired():
            self._add(maps, em.cost(maps, settings.settle.rings))

    def with_other_molecules(self, most: int) -> Maps | None:
        """The best start, and each random volume that turns into a molecule unlike the others.

        Such a molecule's particles have no pose in the first map, so its residuals say little.
        """
        em, starts, settings = self.em, self.starts, self.starts.settings
        found, cost, generator = (
            self._found[starts.best],
            min(starts.costs),
            starts.generator(starts.most + 3),
        )
        alone, *together = em.settings.other_molecule
        while most > found.K:
            # Beside a good map, a random volume would never get a particle.
            new = em.run_em(
                em.random_start(1, generator), alone, em.least_explained(found), generator
            )
            start = self._padded(found, found.K + 1, generator)
            start.volumes[-1] = new.volumes[0]
            maps = _through(em, start, together, "other molecules", generator)
            before, cost = cost, em.cost(maps, em.settings.settle.rings)
            if em.clock.expired() or before - cost < settings.molecule_gain * max(abs(before), 1):
                break
            alike = likeness(maps.volumes, em.diameter, starts.alignment, em.clock)
            if not starts.disagree and alike > starts.alignment.one_molecule:
                break
            found = maps
        return found if found.K > self.K else None

    def free_start(self) -> FreeStart:
        """A start with no symmetry and no reference, beside the best one.

        If it finds another map, that must be much likelier, or be found twice. A grid of poses
        makes any map without a symmetry somewhat likelier.
        """
        em, starts, settings = self.em.without_symmetry(), self.starts, self.starts.settings
        generator, best = starts.generator(starts.most + 2), self._found[starts.best]
        free = self._from_random(em, "free start", generator)

        def agreement_with(maps: Maps) -> float:
            pair = maps.volumes, free.volumes
            return float(agreement(*pair, em.diameter, starts.alignment, em.clock)[0].min())

        if (alike := agreement_with(best)) >= settings.same_start:
            return FreeStart(alike)
        rings, shortlist = em.settings.settle.rings, em.settings.free_shortlist
        ours, theirs = (em.cost(maps, rings, shortlist) for maps in (best, free))
        gain = (ours - theirs) / max(abs(theirs), 1.0)
        again = agreement_with(self._from_random(em, "free start", generator))
        margin = (again - alike) * (again >= settings.free_again)
        return FreeStart(alike, max(gain / settings.free_gain, margin / settings.free_margin))

    def best(self) -> tuple[Maps, Tensor]:
        """Its volumes in one frame, and how each correlates with its reference, if it has one."""
        maps, comparison = self._found[self.starts.best], (self.em.diameter, self.starts.alignment)
        if self.references is None:
            volumes = in_one_frame(maps.volumes, *comparison, self.em.clock)
            return replace(maps, volumes=volumes), torch.ones(self.K)
        references = in_window(self.references, maps.classes.rings)
        references = references * (references * maps.volumes).sum((1, 2, 3), keepdim=True).sign()
        pairs = zip(references, maps.volumes, strict=True)
        volumes = torch.stack([moved_onto(*pair, *comparison) for pair in pairs])
        alike = [as_they_lie(*pair, *comparison) for pair in zip(references, volumes, strict=True)]
        return replace(maps, volumes=volumes), torch.tensor(alike)

    def halves(self, start: Maps) -> list[Maps]:
        """Its shape, refined on each half of the sample alone."""
        em, found = self.em, []
        for half in 0, 1:
            generator = self.starts.generator(self.starts.most + half)
            shape = em.on(start, em.settings.shape.rings)
            found.append(_through(em, shape, em.settings.halves, "halves", generator, half))
        return [start, start] if em.clock.expired() else found

    def _padded(self, maps: Maps, K: int, generator: torch.Generator) -> Maps:
        """With random volumes, up to ``K``."""
        if maps.K == K:
            return maps
        start = self.em.random_start(K, generator)
        start.volumes[: maps.K] = self.em.on(maps, self.em.settings.shape.rings).volumes
        return start

    def _from_random(self, em: StochasticEM, name: str, generator: torch.Generator) -> Maps:
        """A symmetry waits for the shape, since a blob would settle on any axes."""
        settings, free = em.settings, em.without_symmetry()
        maps = _through(
            free, free.random_start(self.K, generator), [settings.shape], name, generator
        )
        if em.symmetry.order > 1:
            comparison = em.diameter, self.starts.alignment
            volumes = [em.symmetry.imposed(own, *comparison) for own in maps.volumes]
            maps = replace(maps, volumes=torch.stack(volumes))
        return _through(em, maps, [settings.detail, settings.settle], name, generator)

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {"costs": np.array(self.starts.costs)}
        for number, maps in enumerate(self._found):
            found |= prefixed(f"start{number}/", maps.fields(self.em.whitening))
        return found

    def resume(self, fields: Mapping[str, Array]) -> None:
        for number, cost in enumerate(fields["costs"].tolist()):
            self._add(Maps.from_fields(under(f"start{number}/", fields))[0], cost)

    def _add(self, maps: Maps, cost: float) -> None:
        self._found.append(maps)
        self.starts.add(maps.volumes, cost)


def _through(
    em: StochasticEM,
    maps: Maps,
    stages: Sequence[EMStage],
    name: str,
    generator: torch.Generator,
    half: int | None = None,
) -> Maps:
    """On the whole sample, or on one ``half`` of it."""
    halves = half_of(em.drawn.fingerprints)
    pool = torch.arange(len(halves)) if half is None else (halves == half).nonzero()[:, 0]
    em.monitor.stage(name, sum(stage.steps for stage in stages), "steps")
    for stage in stages:
        maps = em.run_em(maps, stage, pool, generator)
    return maps
