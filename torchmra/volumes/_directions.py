"""Distributions of viewing directions, as smooth histograms on the sphere."""

from functools import cache

import torch
from torch import Tensor

from .._util.devices import on
from ._rotations import even_views

BINS = 192
# Of the von Mises-Fisher kernel that spreads a direction over the bins: about 8 degrees.
_CONCENTRATION = 50.0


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
