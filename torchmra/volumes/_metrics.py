"""Matching volumes to true ones, in order, rotation, shift and hand."""

import torch
from torch import Tensor

from .._util.align import Alignment, best_order
from .._util.checks import TensorLike, as_tensor, check_finite
from .._util.devices import whatever_the_default
from ._agreement import correlation, detail, tight_side
from ._align import best_pose, posed

_LEAST_SIDE = 9
# A particle holds this share of its squared density, and fills at most the second of its box.
_NEARLY_ALL, _MOST = 0.99, 0.7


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
