"""The cost that ties a mixture to measured moments: its target, weights and residual."""

from ._loss import InvariantLoss
from ._nuisance import MomentModel, Nuisance, Recovered
from ._pairs import PairedMisfit
from ._problem import EXACT, Mixture, Problem
from ._resample import Resampler, sampling_errors
from ._residual import Misfit, weighted_squares
from ._sampling import UnbiasedMisfit
from ._simplex import Simplex, from_weights, import_geoopt, to_weights
from ._target import (
    Target,
    Weighting,
    as_reals,
    plain_target,
    squared,
    whitened_target,
    whitened_weights,
)

__all__ = [
    "EXACT",
    "InvariantLoss",
    "Misfit",
    "Mixture",
    "MomentModel",
    "Nuisance",
    "PairedMisfit",
    "Problem",
    "Recovered",
    "Resampler",
    "Simplex",
    "Target",
    "UnbiasedMisfit",
    "Weighting",
    "as_reals",
    "from_weights",
    "import_geoopt",
    "plain_target",
    "sampling_errors",
    "squared",
    "to_weights",
    "weighted_squares",
    "whitened_target",
    "whitened_weights",
]
