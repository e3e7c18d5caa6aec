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
from .._util.clock import Clock
from .._util.devices import whatever_the_default
from .._util.monitor import Subject
from . import _fourier as fourier
from ._rotations import even_views, from_vectors, in_plane
from ._settings import AlignmentSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# Volumes are compared in a box of at least so many voxels.
_LEAST_SIDE = 9
# Of an icosahedron.
_MOST_ROTATIONS = 60
_NEVER = Clock()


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
    settings = AlignmentSettings()
    poses = torch.stack(
        [torch.stack([_pose(ours, volume, settings) for volume in estimate]) for ours in truth]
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


def _pose(truth: Tensor, volume: Tensor, settings: AlignmentSettings) -> Tensor:
    """A round particle fits itself almost as well in any pose, unless its detail is stressed."""
    pair = torch.stack([truth.float(), volume.float()])
    diameter = max(_diameter(one, settings) for one in pair)
    ours, theirs = _detail(pair, diameter, settings)
    pose = _best_pose(ours, theirs, settings)
    pose[:, 3] *= _tight_side(len(truth), diameter, settings) / len(truth)
    return _best_pose(truth, volume, settings, near=pose)


def _diameter(volume: Tensor, settings: AlignmentSettings) -> float:
    """In boxes: of the ball about the centre that has nearly all of the squared density."""
    axis = (torch.arange(len(volume)) - len(volume) // 2) / len(volume)
    radii, order = torch.cartesian_prod(axis, axis, axis).norm(dim=1).sort()
    sums = volume.flatten()[order].double().square().cumsum(0)
    radius = float(radii[torch.searchsorted(sums, settings.enclosed_share * sums[-1])])
    return min(max(2 * radius, 0.1), settings.widest)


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


def _tight_side(side: int, diameter: float, settings: AlignmentSettings) -> int:
    """The box in which volumes are compared."""
    return min(max(round(settings.room * diameter * side), _LEAST_SIDE), side)


def _detail(volumes: Tensor, diameter: float, settings: AlignmentSettings) -> Tensor:
    """Less their spherical parts, with equal power in each shell. ``diameter`` is in boxes.

    The result's box is :func:`_tight_side` voxels of the volumes'.
    """
    side = volumes.shape[-1]
    tight = _tight_side(side, diameter, settings)
    kept = slice(side // 2 - tight // 2, side // 2 - tight // 2 + tight)
    volumes = volumes[..., kept, kept, kept]
    reach = min(round(settings.last_wave * tight / (diameter * side)), fourier.reach_of(tight))
    spectra, waves = fourier.analyse(volumes.float(), reach), torch.arange(reach + 1.0)
    spectra = spectra - fourier.spherical_part(spectra)
    powers = fourier.shell_means(spectra.abs().square()) * waves.square()
    factors = (waves >= settings.first_wave) / (powers + 1e-30).sqrt()
    return fourier.synthesise(spectra * fourier.on_shells(factors))


def correlation(first: Tensor, second: Tensor) -> float:
    """Of two volumes of one size, as they lie."""
    first, second = (
        torch.nn.functional.normalize((v - v.mean()).flatten(), dim=0, eps=1e-30)
        for v in (first, second)
    )
    return float((first * second).sum())


def agreement(
    ours: Tensor,
    theirs: Tensor,
    diameter: float,
    settings: AlignmentSettings,
    clock: Clock = _NEVER,
) -> tuple[Tensor, Tensor]:
    """``(K,)``: how each of ``ours`` correlates in detail with one of ``theirs``, and which."""
    ours, theirs = _detail(ours, diameter, settings), _detail(theirs, diameter, settings)
    table = torch.tensor([[_aligned(a, b, settings, clock)[0] for b in theirs] for a in ours])
    rows, order = best_order(-table)
    return table[rows, order], order


def _aligned(
    reference: Tensor, volume: Tensor, settings: AlignmentSettings, clock: Clock
) -> tuple[float, Tensor]:
    """Their correlation in the best pose, and that pose. Once time is up, they stay as they lie.

    There are ``K²`` pairs, which would take far longer than a short run.
    """
    if clock.expired(settings.grace):
        return correlation(reference, volume), torch.eye(3, 4)
    pose = _best_pose(reference, volume, settings)
    return correlation(reference, posed(volume, pose)), pose


def as_they_lie(
    first: Tensor, second: Tensor, diameter: float, settings: AlignmentSettings
) -> float:
    """The correlation of two volumes' detail, with neither moved."""
    return correlation(*_detail(torch.stack([first, second]), diameter, settings))


def moved_onto(
    reference: Tensor, volume: Tensor, diameter: float, settings: AlignmentSettings
) -> Tensor:
    """``volume``, which has drifted a little from ``reference``, back in its place."""
    ours, theirs = _detail(torch.stack([reference, volume]), diameter, settings)
    pose = _best_pose(ours, theirs, settings, near=torch.eye(3, 4))
    pose[:, 3] *= _tight_side(len(volume), diameter, settings) / len(volume)
    return posed(volume, pose)


def self_rotations(volume: Tensor, diameter: float, settings: AlignmentSettings) -> Tensor:
    """``(n, 3, 4)``: the group of poses that leave a volume alike, the identity first."""
    side = min(2 * math.ceil(settings.last_wave / diameter) + 3, len(volume))
    volume, box = fourier.resized(volume, side), _tight_side(side, diameter, settings) / side
    own, finer, scale = (
        _detail(volume, diameter, settings),
        _finer(volume),
        torch.tensor([1, 1, 1, box]),
    )
    detail = normalize(own.flatten(), dim=0, eps=1e-30).view_as(own)
    group = torch.eye(3, 4)[None]
    trials = _candidates(torch.stack([detail, detail]), settings, settings.self_candidates, False)
    same = 1 + 2 * math.cos(math.radians(settings.same_degrees))

    def new_among(poses: Tensor) -> Tensor:
        turns = torch.cat([group, poses])[..., :3].flatten(1)
        return poses[~(turns @ turns.T > same).tril(-1).any(1)[len(group) :]]

    # The products of what was found are tried next. A rod would go on for ever.
    while len(trials := new_among(trials)) and len(group) <= _MOST_ROTATIONS:
        poses, _ = _refined(detail, detail, trials[:_MOST_ROTATIONS], settings.steps)
        # The detail of a turned volume is not quite its detail turned.
        turned = _detail(sampled(finer, poses * scale, side), diameter, settings)
        scores = _scores(detail, turned)
        found = new_among(poses[scores >= settings.least_symmetric])
        group = torch.cat([group, found])
        trials = (found[:, None, :, :3] @ group).flatten(0, 1)
        trials[:, :, 3] += found[:, :, 3].repeat_interleave(len(group), 0)
    return group * scale


def asymmetric_share(
    volume: Tensor, change: Tensor, diameter: float, settings: AlignmentSettings
) -> float:
    """Of the energy of ``change``: what does not have the symmetry that ``volume`` appears to."""
    copies = sampled(_finer(change), self_rotations(volume, diameter, settings), len(change))
    return 1 - float(copies.mean(0).square().mean() / (copies.square().mean() + 1e-30))


def on_axes(volume: Tensor, turns: Tensor, diameter: float, settings: AlignmentSettings) -> Tensor:
    """Centred, and in the orientation in which ``turns`` ``(n, 3, 3)`` change it least."""
    centre = _centre(volume) / (volume.square().sum() + 1e-30)
    centred = posed(volume, torch.column_stack([torch.eye(3), centre]))
    detail = _detail(centred, diameter, settings)
    detail = fourier.resized(detail, min(settings.coarse_side, len(detail)))
    frames, finer = _all_turns(settings.views, settings.turns), _finer(detail)
    poses = torch.nn.functional.pad(frames @ turns[:, None] @ frames.mT, (0, 1))
    scores = torch.stack([_scores(detail, sampled(finer, own, len(detail))) for own in poses])
    return posed(volume, torch.column_stack([frames[scores.sum(0).argmax()], centre]))


def in_one_frame(
    volumes: Tensor, diameter: float, settings: AlignmentSettings, clock: Clock = _NEVER
) -> Tensor:
    """Each moved, and if need be mirrored, to lie as the most alike of those before it does."""
    placed, details = [volumes[0]], _detail(volumes, diameter, settings)
    box = _tight_side(len(volumes[0]), diameter, settings) / len(volumes[0])
    for k in range(1, len(volumes)):
        pairs = (_aligned(earlier, details[k], settings, clock) for earlier in details[:k])
        scores, poses = zip(*pairs, strict=True)
        # Another molecule stays in the middle.
        shift = box * (max(scores) >= settings.one_molecule)
        pose = poses[scores.index(max(scores))] * torch.tensor([1, 1, 1, shift])
        placed.append(posed(volumes[k], pose))
        details[k] = _detail(placed[k], diameter, settings)
    return torch.stack(placed)


def have_copies(
    volumes: Tensor, diameter: float, settings: AlignmentSettings, clock: Clock
) -> Tensor:
    """``(K,)``: which volumes are nearly the same as another, in some pose."""
    details = _detail(in_one_frame(volumes, diameter, settings, clock), diameter, settings)
    details = normalize(details.flatten(1), eps=1e-30)
    return (details @ details.T).fill_diagonal_(0).amax(1) > settings.same_molecule


def kept_share(
    changed: Tensor, first: Tensor, second: Tensor, diameter: float, settings: AlignmentSettings
) -> float:
    """Of the detail that two half maps have in common: what ``changed`` has too."""
    reach = min(round(settings.last_wave / diameter), fourier.reach_of(len(first)))
    spectra = fourier.analyse(torch.stack([changed, first, second]), reach)
    spectra = spectra - fourier.spherical_part(spectra)
    products = fourier.shell_means((spectra * spectra[2].conj()).real)[:, settings.first_wave :]
    ours, whole, _ = (products / products[2]).sum(1)
    return float(ours / whole)


def likeness(
    volumes: Tensor, diameter: float, settings: AlignmentSettings, clock: Clock = _NEVER
) -> float:
    """The correlation in detail of the two most alike of ``K`` volumes."""
    pairs = itertools.combinations(_detail(volumes, diameter, settings), 2)
    return max((_aligned(*pair, settings, clock)[0] for pair in pairs), default=0.0)


def _best_pose(
    reference: Tensor, volume: Tensor, settings: AlignmentSettings, near: Tensor | None = None
) -> Tensor:
    """``(3, 4)``: the map, in boxes, from places in ``reference`` to those in ``volume``.

    With a pose that it is ``near``, no other is tried.
    """
    side = min(reference.shape[-1], volume.shape[-1], settings.fine_side)
    pair = torch.stack(
        [fourier.resized(original.float(), side) for original in (reference, volume)]
    )
    pair = normalize(pair.flatten(1), eps=1e-30).view_as(pair)
    poses = _candidates(pair, settings, settings.candidates, True) if near is None else near[None]
    for size in settings.middle_side, side:
        target, source = fourier.resized(pair, min(size, side))
        poses, scores = _refined(target, source, poses, settings.steps)
        poses = poses[scores.argmax(), None]
    return poses[0]


def _candidates(pair: Tensor, settings: AlignmentSettings, count: int, mirrors: bool) -> Tensor:
    turns = _all_turns(settings.views, settings.turns)
    turns = torch.cat([turns, -turns]) if mirrors else turns
    ours, theirs = map(_centre, pair)
    poses = torch.cat([turns, (theirs - turns @ ours)[..., None]], 2)
    target, source = fourier.resized(pair, min(settings.coarse_side, pair.shape[-1]))
    scores = _scores(target, sampled(_finer(source), poses, len(target)))
    return poses[scores.topk(min(count, len(scores))).indices]


def posed(volume: Tensor, pose: Tensor) -> Tensor:
    return sampled(_finer(volume), pose[None].to(volume), len(volume))[0]


def _refined(target: Tensor, source: Tensor, poses: Tensor, count: int) -> tuple[Tensor, Tensor]:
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
    for _ in range(count):
        fits = sampled(finer, poses, side).flatten(1) @ solver.T
        steps = (-fits[:, :6] / fits[:, 6:7].clamp_min(1e-9)).clamp(-0.2, 0.2)
        turns, shifts = poses.split(3, 2)
        poses = torch.cat(
            [turns @ from_vectors(steps[:, :3]), shifts + turns @ steps[:, 3:, None]], 2
        )
    return poses, _scores(target, sampled(finer, poses, side))


def _finer(volume: Tensor) -> Tensor:
    """In three times the voxels, so that linear interpolation blurs little."""
    factor = 3 if len(volume) < 100 else 1
    return fourier.resized(volume, factor * len(volume)) * factor**3


def sampled(volume: Tensor, poses: Tensor, side: int) -> Tensor:
    """``(n, side, side, side)``: in each of ``poses`` ``(n, 3, 4)``, by linear interpolation."""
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
def _all_turns(views: int, each: int) -> Tensor:
    turns = even_views(views)[:, None] @ in_plane(2 * math.pi / each * torch.arange(each))
    return turns.flatten(0, 1)


class _VolumeSubject(Subject):
    """How a log shows volumes."""

    noun = "volumes"

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_sections

        return draw_sections(estimates, weights)


# The volumes change their size from stage to stage.
SECTIONS = _VolumeSubject(())
