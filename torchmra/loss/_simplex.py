"""Two smooth maps onto the simplex of mixing weights."""

import warnings
from types import ModuleType
from typing import Literal, TypeAlias

import torch
from torch import Tensor

Simplex: TypeAlias = Literal["sphere", "softmax"]


def to_weights(point: Tensor, simplex: Simplex) -> Tensor:
    """Weights ``(..., K)``: the squares of a point on a sphere, or the softmax of logits."""
    if simplex == "softmax":
        return point.softmax(-1)
    squares = point.square()
    return squares / squares.sum(-1, keepdim=True)


def from_weights(weights: Tensor, simplex: Simplex) -> Tensor:
    """A point that :func:`to_weights` maps to ``weights``."""
    if simplex == "sphere":
        return weights.sqrt()
    return weights.clamp_min(torch.finfo(weights.dtype).tiny).log()


def import_geoopt() -> ModuleType:
    """geoopt, which is slow to import and warns dozens of times about TorchScript as it loads."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*torch.jit.script")
        import geoopt
    module: ModuleType = geoopt
    return module
