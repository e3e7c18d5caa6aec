"""Each particle's class and pose: a global search on rings, and a local one from its best peaks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ...images.class2d import Particles, fingerprints
from ...io import Batch
from .. import _fourier as fourier
from .._directions import memberships
from .._slices import FINENESS, extract
from ._global import GlobalSearch, Shortlist
from ._local import Candidates, LocalSearch
from ._model import Model
from ._plane import Plane
from ._search import half_of

# Gauss-Newton steps for all of a particle's poses, and then for its best one in each volume.
_FIRST_STEPS, _LAST_STEPS = 1, 2
_TOGETHER = 256


class Group(NamedTuple):
    """Some particles of one half."""

    half: int
    places: Tensor
    """In their batch, on the CPU."""
    fingerprints: Tensor
    particles: Particles


class RefinedPoses(NamedTuple):
    poses: Candidates
    """``(n, K, ...)``: the best in each volume."""
    probabilities: Tensor
    """``(n, K)``, if it is a particle at all."""

    def best(self) -> Candidates:
        classes = self.probabilities.argmax(1)
        return self.poses.take((torch.arange(len(classes), device=classes.device), classes))


def groups(batch: Batch, every: int = 1) -> Iterator[Group]:
    """Of all the batch's particles, or of about one in ``every``."""
    marks = fingerprints(batch.values).cpu()
    # The low bits of a fingerprint are zero if the images have few digits.
    is_taken = (marks >> 40) % every == 0
    for half in 0, 1:
        for places in (is_taken & (half_of(marks) == half)).nonzero()[:, 0].split(_TOGETHER):
            if len(places):
                ctfs = None if batch.ctfs is None else batch.ctfs[places]
                yield Group(half, places, marks[places], Particles.of(batch.values[places], ctfs))


@dataclass(eq=False)
class PoseRefinement:
    """For the particles of one half."""

    model: Model
    half: int
    plane: Plane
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
        return GlobalSearch(self.model, self.half, self.device, self.backend)

    def matched(self, particles: Particles) -> tuple[Tensor, Tensor]:
        """What :class:`LocalSearch` takes, at all points of the plane."""
        matched, gains = self.plane.matched(particles, self.model.whitening)
        return matched * self.precisions, gains * self.precisions

    def __call__(self, shortlist: Shortlist, matched: Tensor, gains: Tensor) -> RefinedPoses:
        spread = self.model.halves[self.half].classes.spread
        near, near_gains = (tensor[:, : self._count].contiguous() for tensor in (matched, gains))
        search = LocalSearch(
            self._grids, self._points, near, near_gains, self.plane.side, spread, self.backend
        )
        poses, log_odds = search(shortlist.candidates, _FIRST_STEPS)
        n, K = len(matched), self.model.K
        # A volume that the shortlist lacks starts from the best pose of all, as they lie alike.
        volumes = torch.arange(K, device=self.device)
        is_of_class = poses.which.view(n, 1, -1) == volumes[:, None]
        log_odds = (log_odds + self._log_priors(poses)).view(n, 1, -1)
        places = log_odds.where(is_of_class, log_odds - 1e6).argmax(2)
        places += log_odds.shape[2] * torch.arange(n, device=self.device)[:, None]
        poses = poses.take(places.flatten())._replace(which=volumes.repeat(n))
        poses, log_odds = search(poses, _LAST_STEPS)
        log_odds = (log_odds + self._log_priors(poses)).view(n, K)
        poses = Candidates(*(tensor.unflatten(0, (n, K)) for tensor in poses))
        return RefinedPoses(poses, log_odds.softmax(1))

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
