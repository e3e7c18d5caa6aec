"""How alike two volumes are, in what a blob of the right size would not have."""

import itertools

import torch
from torch import Tensor

from .._util.align import best_order
from . import _fourier as fourier
from ._align import best_pose, posed

# The shells that are compared, in waves across the particle. All blobs agree on the first two.
_FIRST, _LAST = 2, 7
# The box that they are compared in: at most so many diameters, and at least so many voxels.
_ROOM, _LEAST_SIDE = 1.5, 9
# Halves that agree less are mostly noise, which no factor can undo.
_LEAST_WITHIN = 0.5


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
