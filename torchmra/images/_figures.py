"""Figures of images. Imported only to draw, since matplotlib is slow to load."""

from matplotlib.figure import Figure
from torch import Tensor

from ..plots import panel_grid


def draw_images(images: Tensor, weights: Tensor) -> Figure:
    values = images.numpy(force=True)
    figure, panels = panel_grid(len(values), 2.3, 2.5)
    for k, (panel, image) in enumerate(zip(panels, values, strict=True)):
        panel.imshow(image, cmap="gray", vmin=values.min(), vmax=values.max())
        panel.set_title(f"class {k}, weight {float(weights[k]):.3f}", fontsize=10)
        panel.set_axis_off()
    return figure
