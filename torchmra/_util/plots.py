"""What figures share. Private, and imported only to draw, since matplotlib is slow to load."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .storage import Writer

PANELS_PER_ROW = 5


def png_writer(figure: Figure) -> Writer:
    def write(path: Path) -> None:
        figure.savefig(path, format="png", dpi=130)

    return write


def panel_grid(count: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // PANELS_PER_ROW)
    columns = -(-count // rows)
    figure = Figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
