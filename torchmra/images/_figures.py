"""Figures of images. Imported only to draw, since matplotlib is slow to load."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from .._util.plots import panel_grid
from ..loss import as_reals
from ..moments import Table

# The width of a class on the sheet, in inches.
_TILE = 1.6


def draw_images(images: Tensor, weights: Tensor) -> Figure:
    values = images.numpy(force=True)
    figure, panels = panel_grid(len(values), 2.3, 2.5)
    for k, (panel, image) in enumerate(zip(panels, values, strict=True)):
        panel.imshow(image, cmap="gray", vmin=values.min(), vmax=values.max())
        panel.set_title(f"class {k}, weight {float(weights[k]):.3f}", fontsize=10)
        panel.set_axis_off()
    return figure


def draw_sheet(
    images: Tensor, captions: Sequence[str], is_junk: Sequence[bool], pixel_size: float | None
) -> Figure:
    """All classes on one grey scale, in one picture, since a panel for each is slow to draw."""
    values, (K, side, _) = images.numpy(force=True), images.shape
    least = min(K, max(math.ceil(math.sqrt(K)), 4))
    columns = min(range(least, least + 3), key=lambda count: -K % count)
    rows, across, down = -(-K // columns), 1.04 * side, 1.27 * side
    figure = Figure(figsize=(_TILE * columns, _TILE * rows * down / across))
    sheet = figure.add_axes((0, 0, 1, 1))
    sound = values[~np.array(is_junk)] if not all(is_junk) else values
    low, high = np.quantile(sound, [0.0002, 0.9998])
    for k, (image, caption) in enumerate(zip(values, captions, strict=True)):
        left, top = (k % columns + 0.02) * across, (k // columns + 0.015) * down
        extent = (left, left + side, top + side, top)
        sheet.imshow(image, cmap="gray", vmin=low, vmax=high, extent=extent)
        colour = "firebrick" if is_junk[k] else "black"
        where = left + side / 2, top + 1.02 * side
        sheet.text(*where, caption, ha="center", va="top", fontsize=8, color=colour)
    length = _round_length(0.4 * side * (pixel_size or 1))
    sheet.plot(
        [0.08 * side, 0.08 * side + length / (pixel_size or 1)], [0.96 * side] * 2, "w", lw=3
    )
    label = f"{length:g} {'Å' if pixel_size else 'px'}"
    sheet.text(0.08 * side, 0.93 * side, label, color="white", fontsize=8)
    sheet.set(xlim=(0, columns * across), ylim=(rows * down, 0))
    sheet.set_axis_off()
    return figure


def draw_moments(table: Table, both: Tensor, wavelengths: Tensor, in_angstrom: bool) -> Figure:
    """``both`` holds the measured entries and the modelled ones, ``(2, T)``, whitened."""
    figure, (powers, *others) = panel_grid(3, 3.6, 3.3)
    order = wavelengths.argsort()
    styles = {"label": "measured", "marker": "o", "mfc": "none"}, {"label": "model", "marker": "."}
    for power, style in zip(table.power(both), styles, strict=True):
        powers.semilogx(wavelengths[order], power[order], linestyle="", ms=5, **style)
    unit = "Å" if in_angstrom else "pixels"
    powers.set(xlabel=f"wavelength ({unit})", ylabel="share of the power")
    powers.set_title("Power that is not noise", fontsize=10)
    powers.xaxis.set_major_formatter("{x:g}")
    powers.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "235" else "")
    powers.invert_xaxis()
    powers.legend(fontsize=8)
    for panel, degree, name in zip(others, (2, 3), ("Pairs", "Triples"), strict=True):
        measured, modelled = as_reals(both[:, table.degree == degree])
        missed = float((modelled - measured).norm() / measured.norm().clamp_min(1e-30))
        panel.axline((0, 0), slope=1, color="grey", linewidth=0.7)
        panel.plot(measured, modelled, ".", ms=2, alpha=0.5, rasterized=True)
        panel.set(xlabel="measured", ylabel="model")
        panel.set_title(f"{name}: off by {missed:.0%}", fontsize=10)
    return figure


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return max(step * power for step in (1, 2, 5) if step * power <= most)
