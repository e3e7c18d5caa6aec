"""How good a division into classes is, and where it might be taken further."""

import math

import torch
from torch import Tensor

from ...model import as_reals
from .._metrics import shift_signals
from ..likelihood import Draws
from ._residuals import Residuals

# The directions in which a class's shape may vary freely.
_RANK = 8


def class_likelihood(rows: Tensor, draws: Draws) -> float:
    """The log likelihood for each number, if each class had a covariance of its own.

    Cutting a smooth range of shapes in two gains little under it, and a true class gains much.
    """
    aligned = shift_signals(rows - rows.mean(1, keepdim=True), -draws.shifts)
    aligned = as_reals(aligned)
    aligned, classes = aligned[~draws.outliers], draws.classes[~draws.outliers]
    count, reals = aligned.shape
    rank, total = min(_RANK, reals // 4), 0.0
    # It keeps a class of a few rows from seeming to have no noise.
    floor = 1e-4 * float(aligned.var(0).mean()) + 1e-300
    for k in classes.unique():
        own = aligned[classes == k]
        variances = torch.linalg.svdvals(own - own.mean(0)).square() / len(own)
        free = min(rank, len(own) // 4)
        rest = float(variances[free:].sum()) / (reals - free) + floor
        spread = float((variances[:free] + floor).log().sum()) + (reals - free) * math.log(rest)
        total += len(own) * (math.log(len(own) / count) - spread / 2)
    return total / max(count * reals, 1)


def best_split(residuals: Residuals) -> tuple[int, Tensor]:
    """The class whose rows vary most beyond noise in one direction, and that variation ``(L,)``."""
    space, noise = residuals.likelihood.space, as_reals(residuals.noise)
    found = []
    for k in residuals.classes.unique().tolist():
        own = noise[residuals.classes == k]
        _, values, axes = torch.linalg.svd(own, full_matrices=False)
        variance, root = float(values[0]) ** 2 / len(own), 1 + math.sqrt(own.shape[1] / len(own))
        found.append(((variance - root**2) * math.sqrt(len(own)), k, variance, axes[0]))
    _, k, variance, axis = max(found, key=lambda entry: entry[0])
    scale = (residuals.spectrum * residuals.variance * max(variance - 1, 0) / 2).sqrt()
    coefficients = residuals.noise.new_zeros(space.table.coefficients)
    coefficients[residuals.frequencies] = (
        torch.view_as_complex(axis.contiguous().view(-1, 2).clone()) * scale
    )
    return k, space.synthesise(coefficients)
