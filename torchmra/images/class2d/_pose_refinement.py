"""Each particle's most probable class, and its pose between the points of the grid."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.devices import on
from ._expect import Matcher
from ._model import Model
from ._particles import Particles, Rows
from ._poses import Poses

_TOGETHER = 256


class Located(NamedTuple):
    """A particle is its class, turned by ``angles`` from x toward y and moved by ``shifts``."""

    classes: Tensor
    angles: Tensor
    """In radians, about the rings' centre."""
    shifts: Tensor
    """``(n, 2)``, as ``(x, y)``."""
    probabilities: Tensor
    outliers: Tensor
    unaligned: Tensor


class Locator:
    def __init__(self, model: Model, backend: Backend, poses: Poses | None = None) -> None:
        self._model, self._backend = model, backend
        self._poses = poses or Poses.within(model.classes.rings, model.max_shift)
        self._matcher: Matcher | None = None

    def __call__(self, particles: Particles) -> Located:
        rings = self._model.classes.rings
        return self.of_rows(Rows.of(self._model.whitening.rows(particles, rings), rings))

    def of_rows(self, rows: Rows) -> Located:
        parts = zip(*(own.split(_TOGETHER) for own in rows), strict=True)
        found = [self._locate(Rows(*part)) for part in parts]
        return Located(*map(torch.cat, zip(*found, strict=True)))

    def _locate(self, rows: Rows) -> Located:
        classes, poses, device = self._model.classes, self._poses, rows.gains.device
        self._matcher = self._matcher or Matcher(classes, poses, device, self._backend)
        found, S = self._matcher(rows), len(poses.shifts)
        best = found.probabilities.argmax(1)
        shares = found.shares.sum(2) * (found.pairs // S == best[:, None])
        pairs = found.pairs.gather(1, shares.argmax(1, keepdim=True))
        angles, shifts = (own[:, 0] for own in best_poses(self._matcher, rows, pairs))
        return Located(best, angles, shifts, found.probabilities, found.outliers, found.unaligned)


def best_poses(matcher: Matcher, rows: Rows, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """The angles ``(n, C)`` and shifts ``(n, C, 2)`` that are best within ``pairs`` ``(n, C)``."""
    poses, scores = matcher.poses, matcher.scores(rows.coefficients, pairs)
    nudges, shifts = (on(own, pairs, torch.float32) for own in (poses.nudges, poses.shifts))
    angles, nudge = (own.unflatten(0, pairs.shape) for own in _peak(scores.flatten(0, 1), nudges))
    return angles, nudge + turned(shifts[pairs % len(shifts)], angles)


def turned(points: Tensor, angles: Tensor) -> Tensor:
    x, y, cos, sin = points[..., 0], points[..., 1], angles.cos(), angles.sin()
    return torch.stack([cos * x - sin * y, sin * x + cos * y], -1)


def recentred(shifts: Tensor, angles: Tensor, centre: float, other: float) -> Tensor:
    """The shifts that give the same poses when the images turn about the pixel ``other``."""
    offset = shifts.new_full((2,), centre - other)
    return shifts + offset - turned(offset, angles)


def _peak(scores: Tensor, nudges: Tensor) -> tuple[Tensor, Tensor]:
    """The angle and the nudge at the top of parabolas through ``scores`` ``(n, nudges, A)``."""
    rows, A = torch.arange(len(scores), device=scores.device), scores.shape[2]
    best = scores.flatten(1).argmax(1)
    u, a = best // A, best % A
    below, at, above = (scores[rows, u, (a + step) % A] for step in (-1, 0, 1))
    angles = (a + (above - below) / (2 * (2 * at - above - below)).clamp_min(1e-6)) * (
        2 * math.pi / A
    )
    hexagon = scores[rows, :, a]
    bend = 4 * (hexagon[:, 0] - hexagon[:, 1:].mean(1))
    top = hexagon @ nudges / (3 * bend.clamp_min(1e-6)[:, None])
    is_near = (top - nudges[u]).norm(dim=1) < nudges[1].norm()
    return angles, torch.where(is_near[:, None], top, nudges[u])
