"""Each particle's most probable class, and its pose between the points of the grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.devices import on
from .._settings import MatchingSettings
from ._classes import ClassModel
from ._expect import ProjectionMatching
from ._particles import Particles, Rows
from ._search_space import Poses

_TOGETHER = 256


class InPlanePoses(NamedTuple):
    """A particle is its class, turned by ``angles`` from x toward y and moved by ``shifts``."""

    classes: Tensor
    angles: Tensor
    """In radians, about the rings' centre."""
    shifts: Tensor
    """``(n, 2)``, as ``(x, y)``."""
    probabilities: Tensor
    outliers: Tensor
    unaligned: Tensor


class InPlaneRefinement:
    def __init__(
        self,
        model: ClassModel,
        settings: MatchingSettings,
        backend: Backend,
        poses: Poses | None = None,
    ) -> None:
        self._model, self._backend = model, backend
        self._poses = poses or Poses.within(model.classes.rings, model.max_shift, settings)
        self._matching: ProjectionMatching | None = None

    def __call__(self, particles: Particles) -> InPlanePoses:
        rings = self._model.classes.rings
        return self.of_rows(Rows.of(self._model.whitening.rows(particles, rings), rings))

    def of_rows(self, rows: Rows) -> InPlanePoses:
        parts = zip(*(tensor.split(_TOGETHER) for tensor in rows), strict=True)
        found = [self._locate(Rows(*part)) for part in parts]
        return InPlanePoses(*map(torch.cat, zip(*found, strict=True)))

    def _locate(self, rows: Rows) -> InPlanePoses:
        classes, poses, device = self._model.classes, self._poses, rows.gains.device
        self._matching = self._matching or ProjectionMatching(classes, poses, device, self._backend)
        found, S = self._matching(rows), len(poses.shifts)
        best = found.probabilities.argmax(1)
        responsibilities = found.responsibilities.sum(2) * (found.pairs // S == best[:, None])
        pairs = found.pairs.gather(1, responsibilities.argmax(1, keepdim=True))
        angles, shifts = (tensor[:, 0] for tensor in best_poses(self._matching, rows, pairs))
        unaligned = found.unaligned(poses.settings)
        return InPlanePoses(best, angles, shifts, found.probabilities, found.outliers, unaligned)


def best_poses(matching: ProjectionMatching, rows: Rows, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """The angles ``(n, C)`` and shifts ``(n, C, 2)`` that are best within ``pairs`` ``(n, C)``."""
    poses, scores = matching.poses, matching.scores(rows.coefficients, pairs)
    local_shifts, shifts = (
        on(table, pairs, torch.float32) for table in (poses.local_shifts, poses.shifts)
    )
    angles, local_shift = (
        tensor.unflatten(0, pairs.shape) for tensor in _peak(scores.flatten(0, 1), local_shifts)
    )
    return angles, local_shift + turned(shifts[pairs % len(shifts)], angles)


def turned(points: Tensor, angles: Tensor) -> Tensor:
    x, y, cos, sin = points[..., 0], points[..., 1], angles.cos(), angles.sin()
    return torch.stack([cos * x - sin * y, sin * x + cos * y], -1)


def recentred(shifts: Tensor, angles: Tensor, centre: float, other: float) -> Tensor:
    """The shifts that give the same poses when the images turn about the pixel ``other``."""
    offset = shifts.new_full((2,), centre - other)
    return shifts + offset - turned(offset, angles)


def _peak(scores: Tensor, local_shifts: Tensor) -> tuple[Tensor, Tensor]:
    """The angle and local shift at the top of parabolas through ``scores`` ``(n, shifts, A)``."""
    rows, A = torch.arange(len(scores), device=scores.device), scores.shape[2]
    best = scores.flatten(1).argmax(1)
    u, a = best // A, best % A
    below, at, above = (scores[rows, u, (a + step) % A] for step in (-1, 0, 1))
    between = (above - below) / (2 * (2 * at - above - below)).clamp_min(1e-6)
    angles = (a + between) * (2 * math.pi / A)
    hexagon = scores[rows, :, a]
    curvature = 4 * (hexagon[:, 0] - hexagon[:, 1:].mean(1))
    top = hexagon @ local_shifts / (3 * curvature.clamp_min(1e-6)[:, None])
    is_near = (top - local_shifts[u]).norm(dim=1) < local_shifts[1].norm()
    return angles, torch.where(is_near[:, None], top, local_shifts[u])
