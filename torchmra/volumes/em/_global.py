"""The global search: each particle against all projections, for a few poses to refine."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.devices import on
from ...images.class2d import Known, Particles, Poses, ProjectionMatching, Rows, best_poses
from .._rotations import even_views, in_plane
from ._local import Candidates
from ._model import Model

# Some 14 degrees apart, which the local search bridges.
_VIEWS = 200
# Poses that are refined, besides one for each volume.
_SPARE = 2


class Shortlist(NamedTuple):
    candidates: Candidates
    """The same number for each particle, particle by particle."""
    inliers: Tensor
    """The probability that it is a particle at all."""
    outliers: Tensor


class GlobalSearch:
    def __init__(self, model: Model, half: int, device: torch.device, backend: Backend) -> None:
        self._views, self._whitening, self._K = even_views(_VIEWS), model.whitening, model.K
        classes = model.halves[half].projected(self._views, backend)
        poses = Poses.within(classes.rings, Known(max_shift=model.max_shift).shift_range(classes))
        self._matching = ProjectionMatching(classes, poses, device, backend)

    def __call__(self, particles: Particles) -> Shortlist:
        poses = self._matching.poses
        rows = Rows.of(self._whitening.rows(particles, poses.rings), poses.rings)
        found = self._matching(rows)
        responsibilities, projections = (
            found.responsibilities.sum(2),
            found.pairs // len(poses.shifts),
        )
        # First comes the best pose in each volume, and then the best shift in each other view.
        ranks = (
            responsibilities
            + 2 * _is_best(responsibilities, projections)
            + 4 * _is_best(responsibilities, projections // _VIEWS)
        )
        places = ranks.topk(min(self._K + _SPARE, ranks.shape[1])).indices
        angles, shifts = best_poses(self._matching, rows, found.pairs.gather(1, places))
        projections = projections.gather(1, places).flatten()
        rotations = on(self._views, angles)[projections % _VIEWS] @ in_plane(-angles.flatten())
        owners = torch.arange(len(places), device=places.device).repeat_interleave(places.shape[1])
        candidates = Candidates(owners, projections // _VIEWS, rotations, shifts.flatten(0, 1))
        return Shortlist(candidates, found.inliers, found.outliers)


def _is_best(responsibilities: Tensor, groups: Tensor) -> Tensor:
    """``(n, C)``: which have the largest share of their group. The earlier wins a tie."""
    places = torch.arange(responsibilities.shape[1], device=responsibilities.device)
    same = groups[:, :, None] == groups[:, None]
    return responsibilities[:, None].where(same, -1.0).argmax(2) == places
