"""Each particle's class and pose: a global search on rings, and a local one from its best peaks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import slices as kernels
from ..._kernels.native import split, use_kernels
from ..._util.checks import Backend
from ..._util.devices import on
from ...images import MatchingSettings
from ...images import fourier as image_fourier
from ...images.class2d import (
    Particles,
    ProjectionMatching,
    Rows,
    SearchLimits,
    Whitening,
    best_poses,
    half_of,
    marks_of,
)
from ...io import Batch
from .. import _fourier as fourier
from .._rotations import from_vectors, in_plane, memberships
from .._settings import VolumeRefinementSettings
from .._slices import FINENESS, POINT_WORK, as_array, extract, pose_derivatives
from ._maps import MapModel, views_for

# A step is held back as if by a prior of this many radians, which matters only for empty volumes.
_WIDEST_TURN = 0.3
# In pixels: the prior of shifts that are known to be zero.
_LEAST_SPREAD = 1e-3
# Points of all slices that the torch path takes at once.
_BLOCK = 1 << 19
_TOGETHER = 256


@dataclass(frozen=True)
class Plane:
    """The frequencies at which particles are inserted into a volume.

    It has one of each pair of opposite frequencies, the lowest first.
    """

    side: int

    @property
    def reach(self) -> int:
        return fourier.reach_of(self.side)

    @cached_property
    def points(self) -> Tensor:
        """``(2, P)``, as ``(x, y)`` in waves."""
        every = torch.stack(image_fourier.frequencies(self.side, 1)).round().flatten(1)
        return every[:, self._places]

    @cached_property
    def shells(self) -> Tensor:
        return self.points.square().sum(0).sqrt().round().long()

    @cached_property
    def copies(self) -> Tensor:
        """How many frequencies of the whole plane each point stands for."""
        return 1.0 + (self.shells > 0)

    def within(self, reach: int) -> int:
        """How many of the points have at most so many waves."""
        return int((self.points.square().sum(0) <= reach**2).sum())

    def matched(self, particles: Particles, whitening: Whitening) -> tuple[Tensor, Tensor]:
        """``(n, P)``: the particles about their centre times their CTFs, and the squared CTFs."""
        ctfs = image_fourier.transfer(particles.ctfs, self.side, self.side)
        factors, places = image_fourier.matched(particles.ctfs, ctfs), on(self._places, ctfs)
        spectra, factors, ctfs = (
            tensor.flatten(1)[:, places] for tensor in (particles.spectra, factors, ctfs)
        )
        factors = factors * whitening.scales(particles)[:, None]
        return spectra * on(self._centring, ctfs) * factors, ctfs.square()

    def phases(self, shifts: Tensor) -> Tensor:
        """``(n, P)``: the factors that move images by ``shifts`` ``(n, 2)``."""
        every = image_fourier.shift_phases(shifts, self.side, self.side)
        return every.flatten(1)[:, on(self._places, shifts)]

    @cached_property
    def _places(self) -> Tensor:
        """In the flattened layout of ``rfft2``."""
        x, y = (axis.round().flatten() for axis in image_fourier.frequencies(self.side, 1))
        squares = x * x + y * y
        places = (((x > 0) | (y >= 0)) & (squares <= self.reach**2)).nonzero()[:, 0]
        return places[squares[places].argsort(stable=True)]

    @cached_property
    def _centring(self) -> Tensor:
        """It also undoes the orthonormal scale, so that a slice is a sum along the beam."""
        turns = self.points.double().sum(0) * (self.side // 2) / self.side
        return (self.side * torch.exp(2j * math.pi * turns)).to(torch.complex64)


class Candidates(NamedTuple):
    """Poses to be refined. A particle may have several."""

    owners: Tensor
    """Each one's particle."""
    which: Tensor
    """Its volume."""
    rotations: Tensor
    shifts: Tensor
    """``(n, 2)``, as ``(x, y)`` in pixels."""

    def take(self, index: Tensor | slice | tuple[Tensor | slice, Tensor | int]) -> "Candidates":
        return Candidates(*(tensor[index] for tensor in self))


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """Gauss-Newton steps on each particle's rotation and shift.

    Over noise alone, a slice ``v`` has log odds ``sum(Re(matched* v) - gains |v|^2 / 2)``.
    """

    grids: Tensor
    plane: Tensor
    """``(2, P)``, in whole waves."""
    matched: Tensor
    """``(particles, P)``: each times its CTF and the noise's precision."""
    gains: Tensor
    """The squared CTFs times that precision."""
    side: int
    spread: float
    """Of the shifts' Gaussian prior."""
    scale_deviation: float
    """Of the particles' brightness, which is summed over. At zero, all have the volumes'."""
    backend: Backend

    def __call__(self, start: Candidates, steps: int) -> tuple[Candidates, Tensor]:
        """The refined poses, and the log of each peak's mass by Laplace's approximation."""
        unit, spread = self._radians_per_pixel, max(self.spread, _LEAST_SPREAD)
        priors = self.gains.new_tensor([_WIDEST_TURN**-2] * 3 + [(unit * spread) ** -2] * 2)
        best, (heights, derivatives, curvatures) = start, self._quadratics(start, priors)
        lengths = torch.ones_like(heights)
        for _ in range(steps):
            moves = torch.linalg.solve_ex(curvatures, derivatives).result * lengths[:, None]
            rotations = best.rotations @ from_vectors(moves[:, :3])
            trial = best._replace(rotations=rotations, shifts=best.shifts + moves[:, 3:] / unit)
            found = self._quadratics(trial, priors)
            is_higher = found[0] > heights
            pairs = zip(
                (*trial[2:], *found), (*best[2:], heights, derivatives, curvatures), strict=True
            )
            rotations, shifts, heights, derivatives, curvatures = (
                new.where(is_higher.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs
            )
            best = best._replace(rotations=rotations, shifts=shifts)
            lengths = lengths.where(is_higher, lengths / 3)
        return best, heights - torch.linalg.slogdet(curvatures).logabsdet / 2

    def on_first(self, count: int) -> "LocalSearch":
        """The same with at most so many of the points."""
        count = min(count, self.plane.shape[1])
        plane, matched, gains = (
            own[:, :count].contiguous() for own in (self.plane, self.matched, self.gains)
        )
        return replace(self, plane=plane, matched=matched, gains=gains)

    @property
    def _radians_per_pixel(self) -> float:
        """The phase that a shift gives to one step of the grids."""
        return 2 * math.pi / (FINENESS * self.side)

    def _quadratics(self, poses: Candidates, priors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log posterior, and its gradient and curvature in three angles and two phases."""
        phases = self._radians_per_pixel * poses.shifts
        if use_kernels(self.backend, self.grids.device):
            products = self._compiled(poses, phases)
        else:
            step = max(_BLOCK // self.plane.shape[1], 1)
            blocks = (slice(first, first + step) for first in range(0, len(phases), step))
            products = torch.cat(
                [self._products(poses.take(block), phases[block]) for block in blocks]
            )
        prior_gradients = torch.nn.functional.pad(phases * priors[3:], (3, 0))
        heights = (
            products[:, 6, 0] - (products[:, 0, 0] + (prior_gradients[:, 3:] * phases).sum(1)) / 2
        )
        excess, variance = products[:, 6, 0] - products[:, 0, 0], self.scale_deviation**2
        information = variance * products[:, 0, 0]
        heights += (variance * excess.square() / (1 + information) - information.log1p()) / 2
        derivatives = products[:, 6, 1:] - products[:, 0, 1:] - prior_gradients
        return heights, derivatives, products[:, 1:6, 1:] + priors.diag()

    def _products(self, poses: Candidates, phases: Tensor) -> Tensor:
        """``(n, 7, 6)``: the slice and its five derivatives, times those six and the particle."""
        plane = FINENESS * self.plane
        terms = pose_derivatives(self.grids, poses.which, poses.rotations, plane)
        centred = self.matched[poses.owners] * torch.exp(1j * (phases[..., None] * plane).sum(1))
        others = torch.cat([terms * self.gains[poses.owners, None], centred[:, None]], 1)
        return (others @ terms.mH).real

    def _compiled(self, poses: Candidates, phases: Tensor) -> Tensor:
        products = phases.new_empty(len(phases), 7, 6)
        grids, plane, gains = map(as_array, (self.grids, FINENESS * self.plane, self.gains))
        owners, which, rotations, turns = map(as_array, (*poses[:3], phases))
        matched, found = self.matched.contiguous().numpy(), products.numpy()

        def task(start: int, stop: int) -> None:
            block = slice(start, stop)
            given = which[block], rotations[block], turns[block], plane, owners[block]
            kernels.products(grids, *given, matched, gains, found[block])

        split(task, len(found), work=2 * POINT_WORK * len(found) * plane.shape[1])
        return products


class Shortlist(NamedTuple):
    candidates: Candidates
    """The same number for each particle, particle by particle."""
    inliers: Tensor
    """The probability that it is a particle at all."""
    outliers: Tensor


class GlobalSearch:
    """Each particle against all projections, for a few poses to refine."""

    def __init__(
        self,
        model: MapModel,
        half: int,
        settings: VolumeRefinementSettings,
        matching: MatchingSettings,
        device: torch.device,
        backend: Backend,
    ) -> None:
        self._views = model.symmetry.distinct(
            views_for(settings.views, model.symmetry, settings.least_views)
        )
        self._whitening, self._count = model.whitening, model.K + settings.spare_poses
        if model.K > 1:
            self._count = model.K + settings.class_spare_poses
            matching = replace(matching, shortlist=settings.class_shortlist)
        classes = model.halves[half].projected(self._views, backend)
        poses = SearchLimits(matching, max_shift=model.max_shift).poses(classes)
        self._matching = ProjectionMatching(classes, poses, device, backend)

    def __call__(self, particles: Particles) -> Shortlist:
        poses, views = self._matching.poses, len(self._views)
        rows = Rows.of(self._whitening.rows(particles, poses.rings), poses.rings)
        found = self._matching(rows)
        responsibilities = found.responsibilities.sum(2)
        projections = found.pairs // len(poses.shifts)
        # First comes the best pose in each volume, and then the best shift in each other view.
        ranks = (
            responsibilities
            + 2 * _is_best(responsibilities, projections)
            + 4 * _is_best(responsibilities, projections // views)
        )
        places = ranks.topk(min(self._count, ranks.shape[1])).indices
        angles, shifts = best_poses(self._matching, rows, found.pairs.gather(1, places))
        projections = projections.gather(1, places).flatten()
        rotations = on(self._views, angles)[projections % views] @ in_plane(-angles.flatten())
        owners = torch.arange(len(places), device=places.device).repeat_interleave(places.shape[1])
        candidates = Candidates(owners, projections // views, rotations, shifts.flatten(0, 1))
        return Shortlist(candidates, found.inliers, found.outliers)


def _is_best(responsibilities: Tensor, groups: Tensor) -> Tensor:
    """``(n, C)``: which have the largest share of their group. The earlier wins a tie."""
    places = torch.arange(responsibilities.shape[1], device=responsibilities.device)
    same = groups[:, :, None] == groups[:, None]
    return responsibilities[:, None].where(same, -1.0).argmax(2) == places


class Group(NamedTuple):
    """Some particles of one half."""

    half: int
    places: Tensor
    """In their batch, on the CPU."""
    fingerprints: Tensor
    particles: Particles


class Orientations(NamedTuple):
    poses: Candidates
    """``(n, K, ...)``: the best in each volume."""
    probabilities: Tensor
    """``(n, K)``, if it is a particle at all."""

    def best(self) -> Candidates:
        classes = self.probabilities.argmax(1)
        return self.poses.take((torch.arange(len(classes), device=classes.device), classes))


def groups(batch: Batch, every: int = 1) -> Iterator[Group]:
    """Of all the batch's particles, or of about one in ``every``."""
    marks = marks_of(batch)
    halves = half_of(marks)
    # The low bits of a fingerprint are zero if the images have few digits.
    is_taken = (marks >> 40) % every == 0
    for half in 0, 1:
        for places in (is_taken & (halves == half)).nonzero()[:, 0].split(_TOGETHER):
            if len(places):
                ctfs = None if batch.ctfs is None else batch.ctfs[places]
                yield Group(half, places, marks[places], Particles.of(batch.values[places], ctfs))


@dataclass(eq=False)
class OrientationRefinement:
    """For the particles of one half."""

    model: MapModel
    half: int
    plane: Plane
    settings: VolumeRefinementSettings
    matching: MatchingSettings
    device: torch.device
    backend: Backend

    def __post_init__(self) -> None:
        model, plane, device = self.model, self.plane, self.device
        references = model.references[self.half].to(device)
        self._grids = torch.stack(
            [fourier.analyse(volumes, fineness=FINENESS) for volumes in references]
        )
        self._count = plane.within(fourier.reach_of(references.shape[-1]))
        self._points = plane.points[:, : self._count].to(device)
        self.precisions = (plane.copies / model.noise[plane.shells]).to(device)
        self._priors = (model.weights[:, None] * model.halves[self.half].directions).to(device)

    @cached_property
    def shortlist(self) -> GlobalSearch:
        return GlobalSearch(
            self.model, self.half, self.settings, self.matching, self.device, self.backend
        )

    def matched(self, particles: Particles) -> tuple[Tensor, Tensor]:
        """What :class:`LocalSearch` takes, at all points of the plane."""
        matched, gains = self.plane.matched(particles, self.model.whitening)
        return matched * self.precisions, gains * self.precisions

    def __call__(self, shortlist: Shortlist, matched: Tensor, gains: Tensor) -> Orientations:
        spread = self.model.halves[self.half].classes.spread
        scale = self.settings.scale_deviation if self.model.K > 1 else 0.0
        search = LocalSearch(
            self._grids,
            self._points,
            matched,
            gains,
            self.plane.side,
            spread,
            scale,
            self.backend,
        ).on_first(self._count)
        first = search
        if self.model.K > 1:
            waves = round(self.settings.class_first_waves / self.model.diameter)
            first = search.on_first(self.plane.within(waves))
        poses, log_odds = first(shortlist.candidates, self.settings.first_steps)
        n, K = len(matched), self.model.K
        # The volumes share one frame. So one that the shortlist lacks starts from the best pose.
        volumes = torch.arange(K, device=self.device)
        is_of_class = poses.which.view(n, 1, -1) == volumes[:, None]
        log_odds = (log_odds + self._log_priors(poses)).view(n, 1, -1)
        places = log_odds.where(is_of_class, log_odds - 1e6).argmax(2)
        places += log_odds.shape[2] * torch.arange(n, device=self.device)[:, None]
        poses = poses.take(places.flatten())._replace(which=volumes.repeat(n))
        poses, log_odds = search(poses, self.settings.last_steps)
        log_odds = (log_odds + self._log_priors(poses)).view(n, K)
        poses = Candidates(*(tensor.unflatten(0, (n, K)) for tensor in poses))
        return Orientations(poses, log_odds.softmax(1))

    def residuals(self, poses: Candidates, matched: Tensor, gains: Tensor) -> Tensor:
        """What the references leave of the centred particles, times CTFs and precisions."""
        residuals = matched[poses.owners] * self.plane.phases(-poses.shifts)
        slices = extract(
            self._grids, poses.which, poses.rotations, FINENESS * self._points, self.backend
        )
        residuals[:, : self._count] -= gains[poses.owners, : self._count] * slices
        return residuals

    def _log_priors(self, poses: Candidates) -> Tensor:
        return (memberships(poses.rotations[:, :, 2]) * self._priors[poses.which]).sum(1).log()
