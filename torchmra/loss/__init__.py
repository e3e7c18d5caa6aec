"""The cost that ties a mixture to measured moments: its target, weights and residual."""

from ._cost import (
    Misfit,
    PairedMisfit,
    Target,
    Weighting,
    as_reals,
    plain_target,
    squared,
    weighted_squares,
    whitened_target,
    whitened_weights,
)
from ._loss import InvariantLoss, UnbiasedMisfit
from ._problem import (
    EXACT,
    Mixture,
    MomentModel,
    Nuisance,
    Problem,
    Recovered,
    Simplex,
    from_weights,
    import_geoopt,
    to_weights,
    white_noise,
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
    "Simplex",
    "Target",
    "UnbiasedMisfit",
    "Weighting",
    "as_reals",
    "from_weights",
    "import_geoopt",
    "plain_target",
    "squared",
    "to_weights",
    "weighted_squares",
    "white_noise",
    "whitened_target",
    "whitened_weights",
]
