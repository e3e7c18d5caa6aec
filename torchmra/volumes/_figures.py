"""Figures of volumes. Imported only to draw, since matplotlib is slow to load."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, to_rgba_array
from matplotlib.figure import Figure
from torch import Tensor

from ..images import fourier as image_fourier
from ..images import unit_of
from ._result import VolumeResult, describe_volume, trusted_volumes
from ._rotations import density_at
from ._settings import VolumeStartSettings

# Of a row, in inches: its height, and the widths of the sections, the curve and the directions.
_HEIGHT, _WIDTHS = 2.9, (6.6, 3.4, 3.6)
_MOST_POINTS = 10_000


def draw_sections(volumes: Tensor, weights: Tensor) -> Figure:
    figure = Figure(figsize=(_WIDTHS[0], 2.5 * len(volumes)))
    for k, volume in enumerate(volumes):
        panel = figure.add_axes((0, 1 - (k + 1) / len(volumes), 1, 0.88 / len(volumes)))
        _sections(panel, volume)
        panel.set_title(f"volume {k + 1}, weight {float(weights[k]):.3f}", fontsize=10)
    return figure


def draw_result(result: VolumeResult) -> Figure:
    """A row for each volume. The panels are placed by hand, which takes half the time."""
    K, has_poses = len(result.weights), result.shell_correlations is not None
    width = sum(_WIDTHS) if has_poses else _WIDTHS[0]
    figure = Figure(figsize=(width, _HEIGHT * K))

    def panel(k: int, column: int, left: float, bottom: float) -> Axes:
        x, y = sum(_WIDTHS[:column]) + left, _HEIGHT * (K - 1 - k) + bottom
        size = (_WIDTHS[column] - left - 0.15) / width, (_HEIGHT - bottom - 0.4) / _HEIGHT / K
        return figure.add_axes((x / width, y / _HEIGHT / K, *size))

    for k, is_trusted in enumerate(trusted_volumes(result, VolumeStartSettings())):
        sections = panel(k, 0, 0.15, 0.3)
        _sections(sections, result.volumes[k])
        title = f"Volume {k + 1}{'' if is_trusted else ' (NOT trusted)'}: "
        colour = "black" if is_trusted else "firebrick"
        parts = describe_volume(result, k)
        title += f"{', '.join(parts[:3])}\n{', '.join(parts[3:])}"
        sections.set_title(title.strip(), fontsize=9, color=colour)
        if has_poses:
            _correlation(panel(k, 1, 0.45, 0.55), result, k)
            _directions(panel(k, 2, 0.6, 0.55), result, k)
    return figure


def _sections(panel: Axes, volume: Tensor) -> None:
    """Through the centre, across each axis."""
    values, side = volume.numpy(force=True), len(volume)
    strip = np.concatenate([values.take(side // 2, axis) for axis in range(3)], 1)
    panel.imshow(strip, cmap="gray", origin="lower")
    panel.set_xticks(side * (np.arange(3) + 0.5), [f"across {name}" for name in "zyx"], fontsize=9)
    panel.set_yticks([])
    panel.tick_params(length=0)


def _correlation(panel: Axes, result: VolumeResult, k: int) -> None:
    assert result.shell_correlations is not None
    curve = result.shell_correlations[k].numpy(force=True)
    box = result.volumes.shape[1] * (result.pixel_size or 1.0)
    panel.plot(curve)
    panel.axhline(image_fourier.RESOLVED, color="grey", linewidth=0.8, linestyle="--")
    ticks = np.linspace(0, len(curve) - 1, 6)[1:]
    panel.set_xticks(ticks, [f"{box / waves:.3g}" for waves in ticks])
    panel.set(xlim=(0, len(curve) - 1), ylim=(-0.1, 1.05), xlabel=f"resolution ({unit_of(result)})")
    panel.set_title("Fourier shell correlation of the halves", fontsize=9)


def _directions(panel: Axes, result: VolumeResult, k: int) -> None:
    assert result.directions is not None
    rot, tilt = (
        torch.cartesian_prod(torch.arange(-177.5, 180, 5), torch.arange(2.5, 180, 5)).deg2rad().T
    )
    points = torch.stack([tilt.sin() * rot.cos(), tilt.sin() * rot.sin(), tilt.cos()], 1)
    density = density_at(result.directions[k].cpu().float(), points).view(72, 36).T.numpy()
    picture = panel.imshow(
        density, extent=(-180, 180, 180, 0), aspect="auto", vmin=0, vmax=max(density.max(), 2)
    )
    panel.set(
        xlabel="rot (degrees)", ylabel="tilt (degrees)", xticks=[-180, 0, 180], yticks=[0, 90, 180]
    )
    panel.set_title("Viewing directions, over uniform", fontsize=9)
    panel.figure.colorbar(picture, ax=panel)


def draw_variance(result: VolumeResult, coordinates: Tensor, classes: Tensor) -> Figure:
    """Above, the mean map and where it varies. Below, the first two principal volumes."""
    assert result.principal_volumes is not None and result.variances is not None  # noqa: PT018
    assert result.variance_map is not None
    figure = Figure(figsize=(13.6, 7.4), layout="constrained")
    panels = figure.subplot_mosaic("AB;CD;EF", height_ratios=(1, 1, 1.3))
    mean = torch.tensordot(result.weights.to(result.volumes), result.volumes, 1)
    _sums(panels["A"], mean, "The mean map, summed along each axis", "gray")
    _sums(panels["B"], result.variance_map, "Its variance", "inferno")
    for c, name in enumerate("CD"):
        title = f"Principal volume {c + 1}: variance {float(result.variances[c]):.2f}"
        _sums(panels[name], result.principal_volumes[c], title, "RdBu_r", is_signed=True)
    x, y = coordinates[:, :2].numpy(force=True).T
    numbers, K = classes.numpy(force=True), len(result.weights)
    colours = [f"C{k}" for k in range(K)]
    labels = [f"class {k + 1}" for k in range(K)]
    panels["E"].hist(
        [x[numbers == k] for k in range(K)], 60, stacked=True, color=colours, label=labels
    )
    panels["E"].set(xlabel="coordinate 1", ylabel="particles")
    panels["E"].legend(fontsize=8)
    shown = slice(None, None, len(x) // _MOST_POINTS + 1)
    panels["F"].scatter(x[shown], y[shown], 4, to_rgba_array(colours)[numbers[shown]], linewidths=0)
    panels["F"].set(xlabel="coordinate 1", ylabel="coordinate 2")
    return figure


def _sums(panel: Axes, volume: Tensor, title: str, colours: str, is_signed: bool = False) -> None:
    """Sections through the centre would miss a small domain."""
    values, side = volume.numpy(force=True), len(volume)
    strip = np.concatenate([values.sum(axis) for axis in range(3)], 1)
    norm = CenteredNorm() if is_signed else None
    panel.imshow(strip, cmap=colours, norm=norm, origin="lower")
    panel.set_xticks(side * (np.arange(3) + 0.5), [f"along {name}" for name in "zyx"], fontsize=9)
    panel.set_yticks([])
    panel.tick_params(length=0)
    panel.set_title(title, fontsize=10)
