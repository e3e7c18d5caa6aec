"""Figures of results. Private, and imported only to draw, since matplotlib is slow to load."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from ._checks import Array
from ._storage import Writer
from .metrics import align

_PANELS_PER_ROW = 5


def png_writer(figure: Figure) -> Writer:
    def write(path: Path) -> None:
        figure.savefig(path, format="png", dpi=130)

    return write


def draw_signals(signals: Tensor, weights: Tensor, truth: Tensor | None = None) -> Figure:
    """One panel for each signal, titled with its weight, over the truth if that is known."""
    values = signals.numpy(force=True)
    targets: dict[int, Array] = {}
    if truth is not None:
        alignment = align(truth, signals)
        for own, k, shift in zip(truth, alignment.order, alignment.shifts, strict=True):
            targets[int(k)] = np.roll(own.numpy(force=True), -int(shift))
    figure, panels = _panels(len(values), 3.6, 2.5)
    for k, (panel, signal) in enumerate(zip(panels, values, strict=True)):
        # The shift is arbitrary; with the peak in the middle, no feature is cut in two.
        shift = len(signal) // 2 - int(np.abs(signal - signal.mean()).argmax())
        parts = [(np.real, "real part"), (np.imag, "imaginary part")]
        for part, label in parts if signals.is_complex() else [(np.real, "estimate")]:
            if k in targets:
                name = "truth" if part is np.real else None
                panel.plot(part(np.roll(targets[k], shift)), color="0.8", lw=4, label=name)
            panel.plot(part(np.roll(signal, shift)), lw=1.3, label=label)
        panel.set(
            title=f"signal {k}, weight {float(weights[k]):.3f}", xlabel="sample (peak centred)"
        )
    if targets or signals.is_complex():
        handles, labels = panels[min(targets, default=0)].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure


def draw_images(images: Tensor, weights: Tensor) -> Figure:
    values = images.numpy(force=True)
    figure, panels = _panels(len(values), 2.3, 2.5)
    for k, (panel, image) in enumerate(zip(panels, values, strict=True)):
        panel.imshow(image, cmap="gray", vmin=values.min(), vmax=values.max())
        panel.set_title(f"class {k}, weight {float(weights[k]):.3f}", fontsize=10)
        panel.set_axis_off()
    return figure


def _panels(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // _PANELS_PER_ROW)
    columns = -(-count // rows)
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
