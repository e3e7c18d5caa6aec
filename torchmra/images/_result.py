"""What a fit of images returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from torch import Tensor

from ..solve import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageResult(Result):
    """The outcome of :func:`fit_images`. Fields without a note are as in :class:`FitResult`.

    Attributes
    ----------
    images : Tensor
        ``(K, H, W)``, each in an arbitrary orientation.
    expected_error : float or None
        It includes the detail that lies below the noise, and so is missing from the eigenimages.
    costs_by_K : Tensor or None
        NaN for a K that the images' covariance rules out.
    components : int
        How many eigenimages stood above the noise. The classes are made of these alone.
    pixel_size : float or None
        From the header of an MRC input.
    """

    _KIND = "images"
    _NOUN = "classes"

    images: Tensor = field(repr=False)
    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    expected_error: float | None = None
    fits_data: bool | None = None
    misfit: float | None = None
    doubt: str | None = None
    count: int
    components: int
    costs_by_K: Tensor | None = None
    pixel_size: float | None = None
    seed: int

    def _title(self) -> str:
        K, height, width = self.images.shape
        classes = "classes" if K > 1 else "class"
        return f"K = {K} {classes} of {height} x {width} pixels from N = {self.count:,} images"

    def _findings(self) -> list[str]:
        return [f"The classes are made of {self.components} eigenimages; more images add detail."]

    def _advice(self) -> list[str]:
        return ["The images must be centred, of a few views, without a CTF, and in white noise."]

    def _remedy(self, more: float) -> str:
        # Detail rises above the noise more slowly than sampling errors fall.
        return f"add at least {more:,.0f} more images"


def image_figure(result: ImageResult) -> "Figure":
    from ._figures import draw_images

    return draw_images(result.images, result.weights)
