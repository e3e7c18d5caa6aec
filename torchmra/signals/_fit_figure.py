"""The figure of a fit over its aligned rows, from which a user can judge it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..io import Sample
from ._result import FitResult
from .diagnostics import draw
from .fitting import from_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4000


def fit_figure(result: FitResult, truth: Tensor | None, sample: Sample | None) -> "Figure":
    from ._figures import draw_signals

    rows = None
    if sample is not None and result.signals.isfinite().all():
        rows = aligned_rows(sample.rows(_ROWS), result)
    return draw_signals(result.signals, result.weights, truth, rows, result.max_shift is None)


def aligned_rows(rows: Tensor, result: FitResult) -> list[Tensor]:
    """Each signal's rows, moved onto it, and without the baselines, ramps and gains it allows for.

    Classes and shifts are drawn from their posterior. The most probable ones would line the noise
    up with the signal, and so flatter it. Outliers are left out.
    """
    model = from_result(result)
    draws = draw(model.hypotheses, rows, torch.Generator().manual_seed(0))
    residuals = model.residuals(rows, draws.classes, draws.shifts)
    aligned = model.signals[draws.classes] + model.fourier.synthesise(residuals)
    return [aligned[(draws.classes == k) & ~draws.outliers] for k in range(len(model.weights))]
