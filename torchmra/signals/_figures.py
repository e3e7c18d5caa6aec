"""Figures of signals. Imported only to draw, since matplotlib is slow to load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._checks import Array
from ..plots import PANELS_PER_ROW, panel_grid
from ._metrics import align

_ROWS_SHOWN = 25


def draw_signals(
    signals: Tensor,
    weights: Tensor,
    truth: Tensor | None = None,
    rows: Sequence[Tensor] | None = None,
) -> Figure:
    """One panel for each signal, titled with its weight, over the truth if that is known.

    ``rows`` holds some of each signal's rows, aligned to it. They are drawn behind it, and their
    residuals below.
    """
    values = signals.numpy(force=True)
    targets: dict[int, Array] = {}
    if truth is not None:
        alignment = align(truth, signals)
        for own, k, shift in zip(truth, alignment.order, alignment.shifts, strict=True):
            targets[int(k)] = np.roll(own.numpy(force=True), -int(shift))
    figure, panels, below = _layout(len(values), rows is not None)
    for k, (panel, signal) in enumerate(zip(panels, values, strict=True)):
        # The shift is arbitrary; with the peak in the middle, no feature is cut in two.
        shift = len(signal) // 2 - int(np.abs(signal - signal.mean()).argmax())
        if rows is not None:
            aligned = np.roll(rows[k].numpy(force=True), shift, 1)
            _draw_rows(panel, below[k], aligned.real, np.roll(signal, shift).real)
        parts = [(np.real, "real part"), (np.imag, "imaginary part")]
        for part, label in parts if signals.is_complex() else [(np.real, "estimate")]:
            if k in targets:
                name = "truth" if part is np.real else None
                panel.plot(part(np.roll(targets[k], shift)), color="gold", lw=4.5, label=name)
            panel.plot(part(np.roll(signal, shift)), lw=1.5, label=label)
        panel.set_title(f"signal {k}, weight {float(weights[k]):.3f}")
        (below or panels)[k].set_xlabel("sample (peak centred)")
    legend = {
        label: handle
        for panel in (*panels, *below)
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if len(legend) > 1:
        columns = 2 * len(values)
        place: Any = "lower center" if below else "outside lower center"
        figure.legend(legend.values(), legend, loc=place, ncols=columns, frameon=False)
    return figure


def _layout(count: int, with_residuals: bool) -> tuple[Figure, list[Axes], list[Axes]]:
    if not with_residuals:
        return *panel_grid(count, 3.6, 2.5), []
    rows = -(-count // PANELS_PER_ROW)
    columns = -(-count // rows)
    # Laid out by hand, in inches: an automatic layout takes longer than a small fit.
    width, height = 4.2 * columns + 0.3, 4.3 * rows + 0.6
    figure = Figure(figsize=(width, height))

    def axes(k: int, bottom: float, tall: float) -> Axes:
        x, y = 0.9 + 4.2 * (k % columns), height - 4.3 * (k // columns + 1) + bottom
        return figure.add_axes((x / width, y / height, 3.45 / width, tall / height))

    panels = [axes(k, 1.7, 2.25) for k in range(count)]
    below = [axes(k, 0.45, 1.1) for k in range(count)]
    for k, (panel, lower) in enumerate(zip(panels, below, strict=True)):
        lower.sharex(panel)
        lower.sharey(below[0])
        panel.tick_params(labelbottom=False)
        lower.set_ylabel("residual" if k % columns == 0 else "")
    return figure, panels, below


def _draw_rows(panel: Axes, lower: Axes, rows: Array, signal: Array) -> None:
    """Noise alone leaves a band of even width about zero."""
    if not len(rows):
        return
    residuals = rows - signal
    for axes, values in ((lower, residuals), (panel, rows)):
        lines = axes.plot(values[:_ROWS_SHOWN].T, color="0.55", lw=0.5, alpha=0.45)
    lines[0].set_label("aligned rows")
    low, high = np.quantile(residuals, [0.05, 0.95], axis=0)
    samples, label = np.arange(len(signal)), "90% of residuals"
    lower.fill_between(samples, low, high, color="C3", alpha=0.25, lw=0, zorder=3, label=label)
    lower.plot(residuals.mean(0), color="C3", lw=1.2, label="mean residual", zorder=4)
