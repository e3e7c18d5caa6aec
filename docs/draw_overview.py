"""Draws the README's picture. DATA holds beats/ and betagal/, as for the benchmarks."""

import argparse
from pathlib import Path

import mrcfile
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import torchmra as mra

ROWS, COLUMNS = 3, 4


def show_tiles(axes, images):
    tiles = np.pad(images.astype(float), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    sheet = np.block([list(tiles[row * COLUMNS : (row + 1) * COLUMNS]) for row in range(ROWS)])
    axes.imshow(sheet, "gray", vmin=np.quantile(images, 0.002), vmax=np.quantile(images, 0.998))
    axes.axis("off")


def show_surface(axes, density, zoom=6):
    """Seen along the molecule's shortest axis, and lit from the upper left."""
    level = 0.3 * density.max()
    inside = np.argwhere(density > level)
    frame = np.linalg.eigh(np.cov(inside.T))[1] / zoom
    shape = np.full(3, round(0.85 * zoom * len(density)))
    fine = ndimage.affine_transform(density, frame, inside.mean(0) - frame @ shape / 2, shape)
    depths, is_hit = (fine > level).argmax(0), (fine > level).any(0)
    slopes = np.array([np.take_along_axis(own, depths[None], 0)[0] for own in np.gradient(fine)])
    light = np.tensordot([0.8, 0.4, 0.45], slopes / (np.linalg.norm(slopes, axis=0) + 1e-20), 1)
    shade = (0.25 + 0.75 * light.clip(0)) * (1.5 - 1.5 * depths / len(fine)).clip(0, 1)
    axes.imshow(np.where(is_hit[..., None], shade[..., None].clip(0, 1) * [0.6, 0.8, 1], 1))
    axes.axis("off")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path, metavar="DATA")
data = parser.parse_args().data
figure = Figure(figsize=(15, 2.8), layout="constrained")
raw, signals, particles, classes, volume = figure.subplots(1, 5, width_ratios=[1, 1, 1, 1, 0.8])

beats = np.loadtxt(data / "beats/208.csv", delimiter=",")
result = mra.fit(beats, 3, seed=0)
raw.plot(beats[:: len(beats) // 60].T, color="0.35", lw=0.6, alpha=0.6)
raw.set_title(f"In: {len(beats):,} raw heartbeats")
for signal, weight in zip(result.signals.numpy(), result.weights, strict=True):
    # A signal's shift is arbitrary.
    signals.plot(np.roll(signal, len(signal) // 2 - signal.argmax()), lw=2, label=f"{weight:.0%}")
signals.set_title("Out: three signals and their shares")
signals.legend(frameon=False)
signals.sharey(raw)
for axes in (raw, signals):
    axes.set(xticks=[], yticks=[])

star = data / "betagal/Extract/job009/particles.star"
stack = np.concatenate([mrcfile.read(path) for path in sorted(star.parent.rglob("*.mrcs"))])
show_tiles(particles, stack[:: len(stack) // (ROWS * COLUMNS)][: ROWS * COLUMNS])
particles.set_title(f"In: {len(stack):,} uncurated particles")
show_tiles(classes, mra.fit_images(star, 16, seed=0).images[: ROWS * COLUMNS].numpy())
classes.set_title(f"Out: the first {ROWS * COLUMNS} of 16 classes")
result = mra.fit_volumes(star, 1, seed=0)
show_surface(volume, result.volumes[0].numpy())
volume.set_title(f"Out: their map, at {result.resolutions[0]:.1f} Å")
figure.savefig(Path(__file__).with_name("overview.png"), dpi=100)
