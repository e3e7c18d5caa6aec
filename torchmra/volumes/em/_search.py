"""The search without a reference: stochastic EM from random starts, and then on two halves apart.

The E-step is that of the 2-D classes, with projections of the volumes as its classes. The M-step
adds a batch to running sums, which forget the earlier ones.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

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
from .._metrics import SECTIONS, in_one_frame
from .._rotations import even_views, memberships, random_rotations, uniform
from .._settings import AbInitioSettings, EMStage
from .._slices import BackProjection, FourierSums, each_in_each
from .._starts import VolumeStarts
from ._maps import Maps, at_points, points_on, prefixed, size_for, under


@dataclass(eq=False)
class StochasticEM:
    drawn: Drawn
    whitening: Whitening
    radius: float
    limits: SearchLimits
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

    def random_start(self, K: int, count: int, generator: torch.Generator) -> Maps:
        """On ``count`` rings."""
        rings, values = self._on_rings(count)
        rows, size = Rows.of(values, rings), size_for(rings)
        gains, noise = (tensor.mean(0).cpu().double() for tensor in (rows.gains, rows.powers))
        signals, one = torch.zeros(1, math.prod(rings.shape)).double(), torch.ones(1).double()
        spread, empty = self.limits.first_spread(rings.side), self.settings.first_empty
        classes = Classes(signals, one, 1.0, rings, noise, spread, self.radius, gains, empty)

        which = torch.arange(K).repeat_interleave(self.settings.first_particles)
        chosen = torch.randint(len(values), which.shape, generator=generator)
        slices = at_points(rows.coefficients[chosen].cpu(), rows.gains[chosen].cpu(), rings)
        back = BackProjection(K, size // 2, CPU, self.backend)
        back.add(which, random_rotations(len(which), generator), points_on(rings), *slices)
        volumes = self._volumes(back.sums(torch.zeros(K, size, size, size)))
        volumes = self.settings.first_scale * volumes
        return Maps(volumes, torch.full((K,), 1 / K), uniform(K), classes)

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
        maps, even, running = self.on(maps, stage.rings), even_views(stage.views), None
        maps = replace(maps, classes=replace(maps.classes, screens=stage.learns_all))
        for _ in range(stage.steps):
            if self.clock.expired():
                break
            # A grid that stayed in place would leave its pattern in the volumes.
            views = random_rotations(1, generator) @ even
            batch = pool[torch.randperm(len(pool), generator=generator)[: stage.batch * maps.K]]
            classes = maps.projected(views, self.backend)
            found, totals = self._expect(classes, stage.rings, batch)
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

    def cost(self, maps: Maps, count: int) -> float:
        """Minus the mean log likelihood of some particles over noise's, on ``count`` rings."""
        views = even_views(self.settings.scored_views)
        classes = self.on(maps, count).projected(views, self.backend)
        # Each start has its own estimate of the noise, which would decide the comparison.
        noise = Rows.of(self._on_rings(count)[1], classes.rings).powers.median(0).values
        classes = replace(classes, noise=noise.cpu().double())
        batch = torch.arange(min(self.settings.scored_particles, len(self.drawn.fingerprints)))
        found, _ = self._expect(classes, count, batch)
        return -float(found.evidence.clamp_min(math.log(self.settings.first_empty)).mean())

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

    def _expect(self, classes: Classes, count: int, batch: Tensor) -> tuple[PosePosterior, Totals]:
        poses, rows = self._poses_for(classes), Rows.of(self._rows[count][1][batch], classes.rings)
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
        back = BackProjection(maps.K, size_for(rings) // 2, CPU, self.backend)
        back.add(*each_in_each(maps.K, views), points_on(rings), *slices)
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
        counts = masses @ memberships(views[:, :, 2]) + self.settings.directions_prior
        shares = counts / counts.sum(1, keepdim=True)
        directions = maps.directions.lerp(shares, self.settings.directions_rate)
        weights = ((masses.sum(1) + 1) / (masses.sum() + maps.K)).lerp(maps.weights, stage.memory)
        return Maps(maps.volumes, weights, directions, end)

    def _report(self, maps: Maps, found: PosePosterior) -> None:
        self.monitor.advance()
        if self.monitor.logging:
            scalars = {"em/log_likelihood": float(found.log_likelihood.mean())}
            self.monitor.record(scalars, SECTIONS, maps.volumes, maps.weights)


@dataclass(eq=False)
class AbInitioSearch:
    em: StochasticEM
    K: int
    starts: VolumeStarts
    _found: list[Maps] = field(default_factory=list, init=False)

    def add_start(self) -> None:
        """If time runs out during it, it is kept only if it is the first."""
        em, settings, number = self.em, self.em.settings, len(self.starts)
        generator, pool = self.starts.generator(number), torch.arange(len(em.drawn.fingerprints))
        is_split = self.K > 1 and self.starts.splits_next
        steps = (
            settings.shape.steps + (1 + is_split) * settings.detail.steps + settings.settle.steps
        )
        em.monitor.stage(f"start {number + 1}", steps, "steps")
        maps = em.random_start(1 if is_split else self.K, settings.shape.rings, generator)
        maps = em.run_em(maps, settings.shape, pool, generator)
        if is_split:
            one = em.run_em(maps, settings.detail, pool, generator)
            volumes = self.starts.copies(one.volumes[0], self.K, generator)
            maps = Maps(volumes, torch.ones(self.K) / self.K, uniform(self.K), one.classes)
        maps = em.run_em(maps, settings.detail, pool, generator)
        maps = em.run_em(maps, settings.settle, pool, generator)
        if number == 0 or not em.clock.expired():
            self._add(maps, em.cost(maps, settings.settle.rings))

    def halves(self) -> list[Maps]:
        """The best start, refined on each half of the sample alone."""
        em, settings, best = self.em, self.em.settings, self._found[self.starts.best]
        volumes = in_one_frame(best.volumes, self.starts.diameter, self.starts.alignment)
        start, found = replace(best, volumes=volumes), []
        if em.clock.expired():
            return [start, start]
        em.monitor.stage("halves", 2 * sum(stage.steps for stage in settings.halves), "steps")
        for half in 0, 1:
            maps = em.on(start, settings.shape.rings)
            generator = self.starts.generator(self.starts.most + half)
            pool = (half_of(em.drawn.fingerprints) == half).nonzero()[:, 0]
            for stage in settings.halves:
                maps = em.run_em(maps, stage, pool, generator)
            found.append(maps)
        return [start, start] if em.clock.expired() else found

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
