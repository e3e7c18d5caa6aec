"""How a log measures and shows images."""

from typing import TYPE_CHECKING

from torch import Tensor

from .._util.monitor import Subject
from ._metrics import image_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Pictures(Subject):
    noun = "images"

    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return image_error(truth, estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_images

        return draw_images(estimates, weights)
