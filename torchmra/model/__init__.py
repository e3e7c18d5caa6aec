"""The model's parameters, and the cost that ties them to measured moments."""

from ._loss import InvariantLoss, MomentLoss
from ._model import HeteroMRAModel
from ._simplex import Simplex, from_weights, import_geoopt, to_weights
from ._target import (
    Target,
    Weighting,
    paper_weights,
    signal_target,
    squared,
    whitened_target,
    whitened_weights,
)

__all__ = [
    "HeteroMRAModel",
    "InvariantLoss",
    "MomentLoss",
    "Simplex",
    "Target",
    "Weighting",
    "from_weights",
    "import_geoopt",
    "paper_weights",
    "signal_target",
    "squared",
    "to_weights",
    "whitened_target",
    "whitened_weights",
]
