"""Comparing volumes: their best rotation, shift and hand, and how alike their detail is."""

import itertools
import math
from functools import cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, normalize

from .._util.align import Alignment, best_order
from .._util.checks import TensorLike, as_tensor, check_finite
from .._util.devices import whatever_the_default
from .._util.monitor import Subject
from . import _fourier as fourier
from ._rotations import even_views, from_vectors, in_plane

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A particle holds this share of its squared density, and fills at most the second of its box.
_NEARLY_ALL, _MOST = 0.99, 0.7
# The shells that are compared, in waves across the particle. All blobs agree on the first two.
_FIRST, _LAST = 2, 7
# The box that they are compared in: at most so many diameters, and at least so many voxels.
_ROOM, _LEAST_SIDE = 1.5, 9
# Halves that agree less are mostly noise, which no factor can undo.
_LEAST_WITHIN = 0.5
# The sides at which all rotations are tried, the best of them refined, and the very best finished.
_COARSE, _MIDDLE, _FINE = 9, 15, 31
# Directions and turns about each, some 20 degrees apart; and how many of those are refined.
_VIEWS, _TURNS, _CANDIDATES = 100, 18, 12
_STEPS = 6


@whatever_the_default
def align_volumes(truth: TensorLike, estimate: TensorLike) -> Alignment:
    """Reorder, rotate, shift and mirror estimated volumes to lie closest to true ones.

    Parameters
    ----------
    truth, estimate : Tensor or array
        ``(K, D, D, D)`` and ``(J, D, D, D)`` with ``J >= K``; spare estimates are left out.

    Returns
    -------
    Alignment
        Its ``signals`` are the volumes, and its ``shifts`` ``(K, 3, 4)`` their poses. For a point
        ``p``, in voxels ``(x, y, z)`` from the centre, ``signals[k]`` at ``p`` is
        ``estimate[order[k]]`` at ``shifts[k] @ (*p, 1)``. A negative determinant changes the hand.

    Examples
    --------
    >>> truth = scipy.ndimage.gaussian_filter(np.pad(torch.randn(8, 8, 8), 4), 1)[None]
    >>> found = mra.align_volumes(truth, truth.transpose(0, 2, 1, 3))
    >>> round(found.shifts[0, :, :3].det().item())
    -1
    """
    truth, estimate = check_volumes(truth, "truth").cpu(), check_volumes(estimate, "estimate").cpu()
    if estimate.shape[1:] != truth.shape[1:] or len(estimate) < len(truth):
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} and estimate {tuple(estimate.shape)}; "
            "the estimate needs the same size and at least as many volumes."
        )
    poses = torch.stack(
        [torch.stack([_pose(ours, volume) for volume in estimate]) for ours in truth]
    )
    moved = [
        [posed(volume, pose) for volume, pose in zip(estimate, row, strict=True)] for row in poses
    ]
    scores = [
        [correlation(ours, volume) for volume in row]
        for ours, row in zip(truth, moved, strict=True)
    ]
    rows, order = best_order(-torch.tensor(scores))
    volumes = torch.stack([row[j] for row, j in zip(moved, order.tolist(), strict=True)])
    return Alignment(volumes, order, poses[rows, order] * torch.tensor([1, 1, 1, truth.shape[1]]))


def _pose(truth: Tensor, volume: Tensor) -> Tensor:
    """A round particle fits itself almost as well in any pose, unless its detail is stressed."""
    pair = torch.stack([truth.float(), volume.float()])
    diameter = max(map(_diameter, pair))
    pose = best_pose(*detail(pair, diameter))
    pose[:, 3] *= tight_side(len(truth), diameter) / len(truth)
    return best_pose(truth, volume, pose)


def _diameter(volume: Tensor) -> float:
    """In boxes: of the ball about the centre that has nearly all of the squared density."""
    axis = (torch.arange(len(volume)) - len(volume) // 2) / len(volume)
    radii, order = torch.cartesian_prod(axis, axis, axis).norm(dim=1).sort()
    sums = volume.flatten()[order].double().square().cumsum(0)
    return min(max(2 * float(radii[torch.searchsorted(sums, _NEARLY_ALL * sums[-1])]), 0.1), _MOST)


def check_volumes(volumes: TensorLike, name: str) -> Tensor:
    volumes = as_tensor(volumes, name).detach()
    is_stack = volumes.ndim == 4 and len(volumes) > 0 and len(set(volumes.shape[1:])) == 1
    if not is_stack or volumes.is_complex() or volumes.shape[1] < _LEAST_SIDE:
        raise ValueError(
            f"{name} must be real, of shape (K, D, D, D) with D >= {_LEAST_SIDE}, "
            f"not {volumes.dtype} of shape {tuple(volumes.shape)}."
        )
    check_finite(volumes, name)
    return volumes


def tight_side(side: int, diameter: float) -> int:
    """In a roomy box, the first shells would not even tell a particle from its mirror image."""
    return min(max(round(_ROOM * diameter * side), _LEAST_SIDE), side)


def detail(volumes: Tensor, diameter: float) -> Tensor:
    """Less their spherical parts, with equal power in each shell. ``diameter`` is in boxes.

    The result's box is :func:`tight_side` voxels of the volumes'.
    """
    side, tight = volumes.shape[-1], tight_side(volumes.shape[-1], diameter)
    kept = slice(side // 2 - tight // 2, side // 2 - tight // 2 + tight)
    volumes = volumes[..., kept, kept, kept]
    reach = min(round(_LAST * tight / (diameter * side)), fourier.reach_of(tight))
    spectra, waves = fourier.analyse(volumes.float(), reach), torch.arange(reach + 1.0)
    spectra = spectra - fourier.spherical_part(spectra)
    powers = fourier.shell_means(spectra.abs().square()) * waves.square()
    return fourier.synthesise(
        spectra * fourier.on_shells((waves >= _FIRST) / (powers + 1e-30).sqrt())
    )


def correlation(first: Tensor, second: Tensor) -> float:
    """Of two volumes of one size, as they lie."""
    first, second = (
        torch.nn.functional.normalize((v - v.mean()).flatten(), dim=0, eps=1e-30)
        for v in (first, second)
    )
    return float((first * second).sum())


def agreement(ours: Tensor, theirs: Tensor, diameter: float) -> tuple[Tensor, Tensor]:
    """``(K,)``: how each of ``ours`` correlates in detail with one of ``theirs``, and which."""
    ours, theirs = detail(ours, diameter), detail(theirs, diameter)
    table = torch.tensor(
        [[correlation(a, posed(b, best_pose(a, b))) for b in theirs] for a in ours]
    )
    rows, order = best_order(-table)
    return table[rows, order], order


def in_one_frame(volumes: Tensor, diameter: float) -> Tensor:
    """Each turned about the centre, and if need be mirrored, to lie as the first does."""
    first, *others = detail(volumes, diameter)
    turns = [best_pose(first, other) * torch.tensor([1, 1, 1, 0]) for other in others]
    return torch.stack([volumes[0], *map(posed, volumes[1:], turns)])


def likeness(halves: Tensor, diameter: float) -> float:
    """The correlation of the two most alike of ``K`` volumes, if they had no noise.

    ``halves`` ``(2, K, n, n, n)`` have independent noise.
    """
    details, found = detail(halves, diameter), 0.0
    for ours, theirs in itertools.combinations(details.unbind(1), 2):
        pose = best_pose(ours.mean(0), theirs.mean(0))
        across = sum(correlation(ours[half], posed(theirs[1 - half], pose)) for half in (0, 1)) / 2
        within = max(correlation(*ours), _LEAST_WITHIN) * max(correlation(*theirs), _LEAST_WITHIN)
        found = max(found, min(across / within**0.5, 1.0))
    return found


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


class _VolumeSubject(Subject):
    """How a log shows volumes."""

    noun = "volumes"

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_sections

        return draw_sections(estimates, weights)


# The volumes change their size from stage to stage.
SECTIONS = _VolumeSubject(())
