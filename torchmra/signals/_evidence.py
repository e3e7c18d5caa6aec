"""A fit beside the rows that it is of, so that a user can see whether to believe it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..data import Sample
from ._metrics import shift_signals
from ._result import FitResult
from .likelihood import Hypotheses, draw, unit_ramp
from .recording import Recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4000


def fit_figure(result: FitResult, truth: Tensor | None, sample: Sample | None) -> "Figure":
    from ._figures import draw_signals

    rows = None
    if sample is not None and result.signals.isfinite().all():
        rows = aligned_rows(sample.rows(_ROWS), result)
    return draw_signals(result.signals, result.weights, truth, rows)


def aligned_rows(rows: Tensor, result: FitResult) -> list[Tensor]:
    """Each signal's rows, moved onto it, and without the baselines, ramps and gains it allows for.

    Classes and shifts are drawn from their posterior. The most probable ones would line the noise
    up with the signal, and so flatter it. Outliers are left out.
    """
    recording, generator = Recording.of_result(result), torch.Generator().manual_seed(0)
    signals, names = recording.parameters.signals, recording.findings
    draws = draw(Hypotheses.of(recording.parameters, recording.likelihood), rows, generator, "auto")
    expected = shift_signals(signals[draws.classes], draws.shifts)
    ramp = unit_ramp(rows.shape[1]).to(expected.dtype).expand_as(expected)
    shapes = {"gain": expected, "baseline": torch.ones_like(expected), "ramp": ramp}
    residuals = rows - recording.level - expected
    if taken := [shape for name, shape in shapes.items() if name in names]:
        basis = torch.stack(taken, -1)
        residuals -= (basis @ torch.linalg.lstsq(basis, residuals.unsqueeze(-1)).solution).squeeze(
            -1
        )
    aligned = recording.signals[draws.classes] + shift_signals(residuals, -draws.shifts)
    return [aligned[(draws.classes == k) & ~draws.outliers] for k in range(len(signals))]
