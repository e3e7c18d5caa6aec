"""Two volumes' correlation at their best rotation, shift and hand."""

import numpy as np
import scipy.ndimage
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import affine_grid, grid_sample, normalize

_COARSE_SIDE, _CANDIDATES = 15, 8


def cropped(volume, side):
    """In Fourier space, to an odd side, about the middle voxel."""
    first = len(volume) // 2 - side // 2
    spectrum = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(volume)))
    spectrum = spectrum[(slice(first, first + side),) * 3]
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectrum))).real.astype("f4")


def aligned(truth, volume, rotations=6000):
    """``volume`` in the pose of ``truth``, and Pearson's correlation of the two."""
    turns = torch.from_numpy(Rotation.random(rotations, 0).as_matrix()).float()
    turns = torch.cat([turns, -turns])
    coarse = [torch.from_numpy(cropped(own, _COARSE_SIDE)) for own in (truth, volume)]
    scores = torch.cat([_scores(*coarse, own, 0 * own[:, 0]) for own in turns.split(1000)])
    turns = turns[scores.topk(_CANDIDATES).indices]
    both = [torch.from_numpy(own).float() for own in (truth, volume)]
    steps = torch.zeros(len(turns), 6, requires_grad=True)
    optimizer = torch.optim.Adam([steps], 0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
    for _ in range(60):
        poses = (
            turns @ torch.eye(3)[None].cross(steps[:, None, :3], -1).matrix_exp(),
            steps[:, 3:] / 2,
        )
        optimizer.zero_grad()
        (-(scores := _scores(*both, *poses)).sum()).backward()
        optimizer.step()
        schedule.step()
    turn, shift = (own[scores.argmax()].detach().numpy() for own in poses)
    # Once more with cubic splines, since linear interpolation blurs.
    turn, middle = turn[::-1, ::-1], np.full(3, (len(truth) - 1) / 2)
    moved = scipy.ndimage.affine_transform(volume, turn, middle * (1 + shift[::-1]) - turn @ middle)
    return moved, np.corrcoef(truth.ravel(), moved.ravel())[0, 1]


def _scores(truth, volume, turns, shifts):
    size = len(turns), 1, *truth.shape
    grid = affine_grid(torch.cat([turns, shifts[..., None]], 2), size, align_corners=True)
    moved = grid_sample(volume.expand(size), grid, align_corners=True).flatten(1)
    return normalize(moved - moved.mean(1, keepdim=True)) @ normalize(
        truth.flatten() - truth.mean(), dim=0
    )
