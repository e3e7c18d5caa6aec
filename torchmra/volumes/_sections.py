"""How a log shows volumes."""

from typing import TYPE_CHECKING

from torch import Tensor

from .._util.monitor import Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Sections(Subject):
    noun = "volumes"

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_sections

        return draw_sections(estimates, weights)


# The volumes change their size from stage to stage.
SECTIONS = _Sections(())
