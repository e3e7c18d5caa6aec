"""Figures of signals. Imported only to draw, since matplotlib is slow to load."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._util.checks import Array
from .._util.plots import PANELS_PER_ROW
from ._metrics import align

_ROWS_SHOWN, _CHANNELS_SHOWN = 25, 8


def draw_signals(
    signals: Tensor,
    weights: Tensor,
    truth: Tensor | None = None,
    rows: Sequence[Tensor] | None = None,
    centre: bool = True,
    note: str = "",
) -> Figure:
    """One panel for each signal and channel, titled with its weight, over any known truth.

    ``rows`` holds some of each signal's rows, aligned to it. They are drawn behind it, and their
    residuals below. With ``centre`` each signal's peak is put in the middle.
    A ``note`` goes on top.
    """
    K, L = len(signals), signals.shape[-1]
    values = signals.numpy(force=True).reshape(K, -1, L)
    targets: dict[int, Array] = {}
    if truth is not None:
        alignment = align(truth, signals)
        for true_signal, k, shift in zip(truth, alignment.order, alignment.shifts, strict=True):
            targets[int(k)] = np.roll(true_signal.numpy(force=True).reshape(-1, L), -int(shift), -1)
    C = min(values.shape[1], _CHANNELS_SHOWN)
    figure, panels, below = _layout(K, C, rows is not None)
    top = 1 - 0.08 / figure.get_figheight()
    if note:
        figure.text(0.5, top, note, ha="center", va="top", size=9, color="0.3", wrap=True)
    for place, panel in enumerate(panels):
        channel, k = divmod(place, K)
        # The shift is arbitrary; with the peak in the middle, no feature is cut in two.
        peak = int(np.abs(values[k] - values[k].mean(1, keepdims=True)).max(0).argmax())
        shift = L // 2 - peak if centre else 0
        signal = np.roll(values[k, channel], shift)
        if rows is not None:
            aligned = rows[k].numpy(force=True).reshape(-1, *values.shape[1:])[:, channel]
            _draw_rows(panel, below[place], np.roll(aligned, shift, 1).real, signal.real)
        parts = [(np.real, "real part"), (np.imag, "imaginary part")]
        for part, label in parts if signals.is_complex() else [(np.real, "estimate")]:
            if k in targets:
                name, target = "truth" if part is np.real else None, targets[k][channel]
                panel.plot(part(np.roll(target, shift)), color="gold", lw=4.5, label=name)
            panel.plot(part(signal), lw=1.5, label=label)
        which = f", channel {channel} of {values.shape[1]}" if signals.ndim == 3 else ""
        panel.set_title(f"signal {k}, weight {float(weights[k]):.3f}{which}")
        (below or panels)[place].set_xlabel("sample (peak centred)" if centre else "sample")
    legend = {
        label: handle
        for panel in (*panels, *below)
        for handle, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    if len(legend) > 1:
        columns = 2 * K
        corner: Any = "lower center" if below else "outside lower center"
        figure.legend(legend.values(), legend, loc=corner, ncols=columns, frameon=False)
    return figure


def _layout(K: int, C: int, with_residuals: bool) -> tuple[Figure, list[Axes], list[Axes]]:
    """The panels of one channel come first, and each channel begins a line."""
    lines = -(-K // PANELS_PER_ROW)
    rows, columns = C * lines, -(-K // lines)
    places = [channel * lines * columns + k for channel in range(C) for k in range(K)]
    if not with_residuals:
        figure = Figure(figsize=(3.6 * columns + 0.4, 2.5 * rows + 0.5), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, place + 1) for place in places], []
    # Laid out by hand, in inches: an automatic layout takes longer than a small fit.
    width, height = 4.2 * columns + 0.3, 4.3 * rows + 0.95
    figure = Figure(figsize=(width, height))

    def axes(k: int, bottom: float, tall: float) -> Axes:
        x, y = 0.9 + 4.2 * (k % columns), height - 0.35 - 4.3 * (k // columns + 1) + bottom
        return figure.add_axes((x / width, y / height, 3.45 / width, tall / height))

    panels = [axes(k, 1.7, 2.25) for k in places]
    below = [axes(k, 0.45, 1.1) for k in places]
    for k, (panel, lower) in enumerate(zip(panels, below, strict=True)):
        lower.sharex(panel)
        lower.sharey(below[k - k % K])
        panel.tick_params(labelbottom=False)
        lower.set_ylabel("residual" if places[k] % columns == 0 else "")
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
