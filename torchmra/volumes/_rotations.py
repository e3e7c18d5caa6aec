"""Rotations as matrices, and distributions of viewing directions as smooth histograms.

An image's transform at ``(x, y)`` is the volume's at ``R @ (x, y, 0)``. So the last column of ``R``
is the viewing direction. This is RELION's convention.
"""

import math
from functools import cache

import torch
from torch import Tensor

from .._util.devices import on

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
BINS = 192
# Of the von Mises-Fisher kernel that spreads a direction over the bins: about 8 degrees.
_CONCENTRATION = 50.0


def even_views(count: int) -> Tensor:
    """``(count, 3, 3)``, with directions spread evenly over the sphere on a Fibonacci spiral."""
    steps = torch.arange(count, dtype=torch.float64)
    return _toward(_GOLDEN_ANGLE * steps, (1 - (2 * steps + 1) / count).acos()).float()


def random_rotations(count: int, generator: torch.Generator | None) -> Tensor:
    """``(count, 3, 3)``, uniformly distributed."""
    quaternions = torch.randn(count, 4, generator=generator)
    lengths = quaternions[:, 1:].norm(dim=1, keepdim=True)
    return from_vectors(2 * lengths.atan2(quaternions[:, :1]) * quaternions[:, 1:] / lengths)


def from_vectors(vectors: Tensor) -> Tensor:
    """The rotations about ``vectors`` ``(..., 3)`` by their lengths: Rodrigues' formula."""
    x, y, z = vectors.unbind(-1)
    zero = torch.zeros_like(x)
    cross = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))
    half_turns = vectors.norm(dim=-1)[..., None, None] / math.pi
    identity = torch.eye(3, dtype=vectors.dtype, device=vectors.device)
    sine, versine = half_turns.sinc(), (half_turns / 2).sinc().square() / 2
    rotations: Tensor = identity + sine * cross + versine * (cross @ cross)
    return rotations


def in_plane(angles: Tensor) -> Tensor:
    """The rotations about ``z``, from ``x`` toward ``y``."""
    return from_vectors(torch.nn.functional.pad(angles[..., None], (2, 0)))


def euler_angles(rotations: Tensor) -> Tensor:
    """``(n, 3)`` in radians: RELION's rot, tilt and psi, about ``z``, then ``y``, then ``z``."""
    x, y, z = rotations[:, :, 2].unbind(1)
    rot, tilt = y.atan2(x), x.hypot(y).atan2(z)
    # What is left is a turn in the plane. Taken so, psi is right even where the tilt is zero.
    left = _toward(rot, tilt).mT @ rotations
    return torch.stack([rot, tilt, left[:, 1, 0].atan2(left[:, 0, 0])], 1)


def from_euler_angles(angles: Tensor) -> Tensor:
    """The reverse."""
    return _toward(angles[:, 0], angles[:, 1]) @ in_plane(angles[:, 2])


def _toward(azimuths: Tensor, tilts: Tensor) -> Tensor:
    return in_plane(azimuths) @ from_vectors(torch.nn.functional.pad(tilts[:, None], (1, 1)))


@cache
def bins() -> Tensor:
    """``(BINS, 3)``, as ``(x, y, z)``."""
    return even_views(BINS)[:, :, 2].clone()


def uniform(K: int) -> Tensor:
    return torch.full((K, BINS), 1 / BINS)


def memberships(directions: Tensor, centres: Tensor | None = None) -> Tensor:
    """``(n, BINS)``: how each of ``directions`` ``(n, 3)`` is shared among the bins.

    A layer gives its own copy of their ``centres``.
    """
    centres = on(bins(), directions, directions.dtype) if centres is None else centres
    cosines = directions @ centres.T
    # Denormal numbers are slow.
    return (_CONCENTRATION * cosines.clamp_min(0)).softmax(1)


def density_at(histograms: Tensor, directions: Tensor) -> Tensor:
    """``(..., n)``, over that of the uniform distribution."""
    return BINS * histograms @ memberships(directions).T
