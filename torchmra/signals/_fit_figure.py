"""The figure of a fit over its aligned rows, from which a user can judge it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..io import Sample
from ._result import FitResult
from .diagnostics import draw
from .fitting import from_result
from .nuisances import NUISANCES, SCALE, having

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4000


def fit_figure(result: FitResult, truth: Tensor | None, sample: Sample | None) -> "Figure":
    from ._figures import draw_signals

    rows, note = None, ""
    if sample is not None and result.signals.isfinite().all():
        rows = aligned_rows(sample.rows(_ROWS), result)
        note = _note(result, min(sample.size, _ROWS), sum(map(len, rows)))
    return draw_signals(result.signals, result.weights, truth, rows, result.max_shift is None, note)


def _note(result: FitResult, drawn: int, kept: int) -> str:
    """What was done to the rows, beyond aligning them."""
    sentences, names = [], result.nuisances
    if having("scales_signal", names) or SCALE.name in names:
        sentences.append("Rows are rescaled to their signal's size.")
    if removed := [name for name in having("per_row", names) if not NUISANCES[name].scales_signal]:
        sentences.append(f"Their {' and '.join(f'{name}s' for name in removed)} are taken out.")
    if left := drawn - kept:
        sentences.append(f"Outliers are left out: {left:,} of {drawn:,} rows.")
    return " ".join(sentences)


def aligned_rows(rows: Tensor, result: FitResult) -> list[Tensor]:
    """Each signal's rows, moved onto it, and without the baselines, ramps and gains it allows for.

    Classes and shifts are drawn from their posterior. The most probable ones would line the noise
    up with the signal, and so flatter it. Outliers are left out.
    """
    model = from_result(result)
    draws = draw(model.hypotheses, rows, torch.Generator().manual_seed(0))
    residuals = model.residuals(rows, draws.classes, draws.shifts)
    if model.sizes is not None:
        residuals = residuals * model.sizes[draws.classes, None, None]
    aligned = result.signals.cpu()[draws.classes] + model.fourier.synthesise(residuals)
    return [aligned[(draws.classes == k) & ~draws.outliers] for k in range(len(model.weights))]
