"""What uneven views do to a map: its resolution by direction, and any cone left empty."""

import math

import torch
from torch import Tensor

from ..images import fourier as image_fourier
from . import _fourier as fourier
from ._rotations import BINS, bins
from ._settings import AnisotropySettings


def resolved_by_direction(half_maps: Tensor, settings: AnisotropySettings) -> Tensor:
    """``(BINS,)``, in waves across the box, from two masked maps' correlation within cones."""
    first, second = fourier.analyse(half_maps)
    reach = first.shape[-1] - 1
    nearest = torch.empty(first.shape, dtype=torch.long)
    for z, plane in enumerate(fourier.frequencies(reach)):
        nearest[z] = (plane @ bins().T).argmax(-1)
    places = (nearest * (reach + 2) + fourier.shells(reach)).flatten()
    cones = ((bins() @ bins().T).abs() > math.cos(math.radians(settings.cone))).float()

    def in_cones(values: Tensor) -> Tensor:
        sums = torch.zeros(BINS * (reach + 2)).index_add_(0, places, values.flatten())
        return cones @ sums.view(BINS, -1)[:, :-1]

    correlations = image_fourier.shell_correlation(first, second, in_cones)
    # The first shells have too few frequencies for each cone to have some.
    correlations = correlations.where(in_cones(torch.ones(first.shape)) > 0, 1.0)
    correlations[:, :2] = 1
    return image_fourier.resolved_shells(correlations, skip_dips=True)


def empty_cones(directions: Tensor, ratios: Tensor, settings: AnisotropySettings) -> Tensor:
    """``(K,)``: the opening, in degrees, of the widest cone in Fourier space that few slices meet.

    A slice meets a cone if its viewing direction is within the half angle of the cone's equator.
    ``ratios`` are of each volume's worst resolution to its overall one. If that is far worse, a
    few slices in the cone do not count: their poses are wrong.
    """
    half_angles = torch.arange(settings.least_half_angle, 90.0)
    sines = half_angles.deg2rad().sin()[:, None, None]
    meets = ((bins() @ bins().T).abs() < sines).float()
    over_uniform = (directions @ meets / meets.mean(1, keepdim=True)).amin(2)
    least = torch.where(
        ratios > settings.most_ratio, settings.thin_sampling, settings.least_sampling
    )
    return 2 * (half_angles[:, None] * (over_uniform < least)).amax(0)
