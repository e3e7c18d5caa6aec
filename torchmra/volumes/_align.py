"""Two volumes at their best rotation, shift and hand."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from . import _fourier as fourier
from ._rotations import even_views, from_vectors, in_plane

# The sides at which all rotations are tried, the best of them refined, and the very best finished.
_COARSE, _MIDDLE, _FINE = 9, 15, 31
# Directions and turns about each, some 20 degrees apart; and how many of those are refined.
_VIEWS, _TURNS, _CANDIDATES = 100, 18, 12
_STEPS = 6


def best_pose(reference: Tensor, volume: Tensor, near: Tensor | None = None) -> Tensor:
    """``(3, 4)``: the map, in boxes, from places in ``reference`` to those in ``volume``.

    With a pose that it is ``near``, no other is tried.
    """
    side = min(reference.shape[-1], volume.shape[-1], _FINE)
    pair = torch.stack(
        [fourier.resized(original.float(), side) for original in (reference, volume)]
    )
    pair = normalize(pair.flatten(1), eps=1e-30).view_as(pair)
    poses = _candidates(pair) if near is None else near[None]
    for size in _MIDDLE, side:
        target, source = fourier.resized(pair, min(size, side))
        poses, scores = _refined(target, source, poses)
        poses = poses[scores.argmax(), None]
    return poses[0]


def _candidates(pair: Tensor) -> Tensor:
    turns, (ours, theirs) = _all_turns(), map(_centre, pair)
    poses = torch.cat([turns, (theirs - turns @ ours)[..., None]], 2)
    target, source = fourier.resized(pair, min(_COARSE, pair.shape[-1]))
    scores = _scores(target, _sampled(_finer(source), poses, len(target)))
    return poses[scores.topk(_CANDIDATES).indices]


def posed(volume: Tensor, pose: Tensor) -> Tensor:
    return _sampled(_finer(volume), pose[None].to(volume), len(volume))[0]


def _refined(target: Tensor, source: Tensor, poses: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss-Newton steps. The target's gradient stands in for the source's."""
    side, finer = len(target), _finer(source)
    axis = (torch.arange(side) - side // 2) / side
    places = torch.cartesian_prod(axis, axis, axis).flip(1)
    reach = fourier.reach_of(side)
    factors = 2j * math.pi * fourier.frequencies(reach).movedim(-1, 0)
    derivatives = fourier.synthesise(fourier.analyse(target) * factors, side).flatten(1).T
    columns = [
        places.cross(derivatives, 1),
        derivatives,
        target.view(-1, 1),
        torch.ones(side**3, 1),
    ]
    solver = torch.linalg.pinv(torch.cat(columns, 1), rtol=1e-4)
    for _ in range(_STEPS):
        fits = _sampled(finer, poses, side).flatten(1) @ solver.T
        steps = (-fits[:, :6] / fits[:, 6:7].clamp_min(1e-9)).clamp(-0.2, 0.2)
        turns, shifts = poses.split(3, 2)
        poses = torch.cat(
            [turns @ from_vectors(steps[:, :3]), shifts + turns @ steps[:, 3:, None]], 2
        )
    return poses, _scores(target, _sampled(finer, poses, side))


def _finer(volume: Tensor) -> Tensor:
    """In three times the voxels, so that linear interpolation blurs little."""
    factor = 3 if len(volume) < 100 else 1
    return fourier.resized(volume, factor * len(volume)) * factor**3


def _sampled(volume: Tensor, poses: Tensor, side: int) -> Tensor:
    axis, size = (torch.arange(side).to(volume) - side // 2) / side, len(volume)
    places = torch.cartesian_prod(axis, axis, axis, axis.new_ones(1))[:, [2, 1, 0, 3]]
    grid = (places @ poses.mT * size + size // 2) * (2 / (size - 1)) - 1
    values = grid_sample(volume[None, None], grid[None, None], align_corners=True)
    return values.view(len(poses), side, side, side)


def _scores(target: Tensor, volumes: Tensor) -> Tensor:
    flat = volumes.flatten(1)
    return normalize(flat - flat.mean(1, keepdim=True)) @ (target - target.mean()).flatten()


def _centre(volume: Tensor) -> Tensor:
    """Of its squared density, as ``(x, y, z)``."""
    axis, squares = (torch.arange(len(volume)) - len(volume) // 2) / len(volume), volume.square()
    return torch.stack([squares.sum(others) @ axis for others in ((0, 1), (0, 2), (1, 2))])


@cache
def _all_turns() -> Tensor:
    """In both hands."""
    turns = even_views(_VIEWS)[:, None] @ in_plane(2 * math.pi / _TURNS * torch.arange(_TURNS))
    return torch.cat([turns, -turns]).flatten(0, 1)
