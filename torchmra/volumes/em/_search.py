"""The search without a reference: stochastic EM from random starts, and then on two halves apart.

The E-step is that of the 2-D classes, with projections of the volumes as its classes. The M-step
adds a batch to running sums, which forget the earlier ones.
"""

import math
from collections.abc import Mapping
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
    window,
    within_limits,
)
from .. import _fourier as fourier
from .._metrics import SECTIONS, in_one_frame
from .._rotations import even_views, memberships, random_rotations, uniform
from .._slices import BackProjection, FourierSums, each_in_each
from .._starts import VolumeStarts, copies
from ._maps import Maps, at_points, points_on, prefixed, size_for, under


class EMStage(NamedTuple):
    rings: int
    views: int
    steps: int
    batch: int
    """Particles in a step, for each volume."""
    memory: float
    """The share of the running sums that a step keeps. Less leaves more noise, which helps the
    volumes out of poor optima."""
    learns_all: bool = False
    """Whether the weights, the directions, the shifts' spread and the junk are learned too."""


# A start finds the shape on few rings, then its detail, and then lets the steps' noise die down.
_SHAPE, _DETAIL = EMStage(7, 60, 70, 100, 0.3), EMStage(10, 100, 60, 100, 0.3)
_SETTLE = EMStage(10, 100, 8, 200, 0.7)
# The halves share no more than the shape, and each finds the rest by itself.
_HALVES = EMStage(10, 100, 8, 150, 0.3), EMStage(13, 150, 7, 200, 0.6, learns_all=True)
# A random start is so many particles in random poses, dimmed lest its noise pass for detail.
_FIRST_PARTICLES, _FIRST_SCALE = 30, 0.3
# Until the volumes are good, a particle that fits none of them is no junk.
_FIRST_EMPTY = 1e-3
# Each step moves the viewing directions by this share, toward its own with so many added to a bin.
_DIRECTIONS_RATE, _DIRECTIONS_PRIOR = 0.2, 0.2
# What the rings hardly see would grow from step to step. So the volumes are Wiener-filtered as if
# they had this ratio of signal to noise, and the mask's edge, of so many voxels, is within the box.
_SNR, _EDGE = 20.0, 2
# Volumes are compared on so many particles, in so many views.
_SCORED, _SCORED_VIEWS = 1000, 150


@dataclass(eq=False)
class AbInitioSearch:
    em: "StochasticEM"
    K: int
    starts: VolumeStarts
    _found: list[Maps] = field(default_factory=list, init=False)

    def add_start(self) -> None:
        """One that time cuts short is kept only if there is no other."""
        em, number = self.em, len(self.starts)
        generator, pool = self.starts.generator(number), torch.arange(len(em.drawn.fingerprints))
        is_split = self.K > 1 and self.starts.splits_next
        steps = _SHAPE.steps + (1 + is_split) * _DETAIL.steps + _SETTLE.steps
        em.monitor.stage(f"start {number + 1}", steps, "steps")
        maps = em.random_start(1 if is_split else self.K, _SHAPE.rings, generator)
        maps = em.run_em(maps, _SHAPE, pool, generator)
        if is_split:
            one, weights = em.run_em(maps, _DETAIL, pool, generator), torch.ones(self.K) / self.K
            maps = Maps(
                copies(one.volumes[0], self.K, generator), weights, uniform(self.K), one.classes
            )
        maps = em.run_em(em.run_em(maps, _DETAIL, pool, generator), _SETTLE, pool, generator)
        if not (number and em.clock.expired()):
            self._add(maps, em.cost(maps, _SETTLE.rings))

    def halves(self) -> list[Maps]:
        """The best start, refined on each half of the sample alone."""
        em, best, found = self.em, self._found[self.starts.best], []
        start = replace(best, volumes=in_one_frame(best.volumes, self.starts.diameter))
        if em.clock.expired():
            return [start, start]
        em.monitor.stage("halves", 2 * sum(stage.steps for stage in _HALVES), "steps")
        for half in 0, 1:
            maps = em.on(start, _SHAPE.rings)
            generator = self.starts.generator(self.starts.most + half)
            pool = (half_of(em.drawn.fingerprints) == half).nonzero()[:, 0]
            for stage in _HALVES:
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


def half_of(fingerprints: Tensor) -> Tensor:
    """The halves go by the pixels, so that no copy of an image lies in the other half."""
    return (fingerprints < 0).long()


@dataclass(eq=False)
class StochasticEM:
    drawn: Drawn
    whitening: Whitening
    radius: float
    known: SearchLimits
    backend: Backend
    clock: Clock
    monitor: Monitor
    _rows: dict[int, tuple[Rings, Tensor]] = field(default_factory=dict, init=False)
    _poses: dict[int, Poses] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        side = self.whitening.side
        self._window = window(self.radius, self.known.first_spread(side), self.known, side)
        self.diameter = self.radius / self._window
        """Of the particle, as a share of the volumes' box."""

    def random_start(self, K: int, count: int, generator: torch.Generator) -> Maps:
        """On ``count`` rings."""
        rings, values = self._on_rings(count)
        rows, size = Rows.of(values, rings), size_for(rings)
        gains, noise = (tensor.mean(0).cpu().double() for tensor in (rows.gains, rows.powers))
        signals, one = torch.zeros(1, math.prod(rings.shape)).double(), torch.ones(1).double()
        spread = self.known.first_spread(rings.side)
        classes = Classes(signals, one, 1.0, rings, noise, spread, self.radius, gains, _FIRST_EMPTY)

        which = torch.arange(K).repeat_interleave(_FIRST_PARTICLES)
        chosen = torch.randint(len(values), which.shape, generator=generator)
        slices = at_points(rows.coefficients[chosen].cpu(), rows.gains[chosen].cpu(), rings)
        back = BackProjection(K, size // 2, CPU, self.backend)
        back.add(which, random_rotations(len(which), generator), points_on(rings), *slices)
        volumes = self._volumes(back.sums(torch.zeros(K, size, size, size)))
        return Maps(_FIRST_SCALE * volumes, torch.full((K,), 1 / K), uniform(K), classes)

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
        classes = self.on(maps, count).projected(even_views(_SCORED_VIEWS), self.backend)
        # Each start has its own estimate of the noise, which would decide the comparison.
        noise = Rows.of(self._on_rings(count)[1], classes.rings).powers.median(0).values
        classes = replace(classes, noise=noise.cpu().double())
        batch = torch.arange(min(_SCORED, len(self.drawn.fingerprints)))
        found, _ = self._expect(classes, count, batch)
        return -float(found.evidence.clamp_min(math.log(_FIRST_EMPTY)).mean())

    def _on_rings(self, count: int) -> tuple[Rings, Tensor]:
        if count not in self._rows:
            side, band = self.whitening.side, self.whitening.band
            rings = within_limits(Rings(side, side // 2, self._window, count), self.known, band)
            particles = self.drawn.particles
            particles = particles._replace(backgrounds=particles.backgrounds.float())
            self._rows[count] = rings, self.whitening.rows(particles, rings, self.drawn.device)
        return self._rows[count]

    def _poses_for(self, classes: Classes) -> Poses:
        """The same ones as long as they serve, since their tables take time to make."""
        wanted, Q = Poses.within(classes.rings, self.known.shift_range(classes)), classes.rings.Q
        if Q not in self._poses or not self._poses[Q].serves_for(wanted):
            self._poses[Q] = wanted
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
        volumes = fourier.synthesise(sums.filtered(torch.full(sums.values.shape[-1:], _SNR)))
        size = volumes.shape[-1]
        radius = min(self.diameter / 2, 0.5 - _EDGE / size)
        return volumes * fourier.ball(size, radius, _EDGE / size)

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
        end = replace(end, loudest=totals.loudest(end, found.residuals.cpu()))
        if not stage.learns_all:
            return replace(maps, classes=replace(end, spread=classes.spread, empty=classes.empty))
        masses = totals.masses.sum(1).view(maps.K, -1).float()
        counts = masses @ memberships(views[:, :, 2]) + _DIRECTIONS_PRIOR
        directions = maps.directions.lerp(counts / counts.sum(1, keepdim=True), _DIRECTIONS_RATE)
        weights = ((masses.sum(1) + 1) / (masses.sum() + maps.K)).lerp(maps.weights, stage.memory)
        return Maps(maps.volumes, weights, directions, end)

    def _report(self, maps: Maps, found: PosePosterior) -> None:
        self.monitor.advance()
        if self.monitor.logging:
            scalars = {"em/log_likelihood": float(found.log_likelihood.mean())}
            self.monitor.record(scalars, SECTIONS, maps.volumes, maps.weights)
