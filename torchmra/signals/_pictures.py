"""How a log measures and shows signals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from .._util.monitor import Subject
from ._metrics import relative_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Pictures(Subject):
    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return relative_error(truth, estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_signals

        return draw_signals(estimates, weights, truth)
