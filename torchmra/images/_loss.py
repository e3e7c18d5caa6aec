"""The misfit between a mixture of images and the moments of a stack, as a layer."""

import math
from copy import deepcopy

from torch import Tensor

from .._checks import TensorLike, as_tensor, check_classes, check_number
from ..data import Source, SourceLike
from ..model import InvariantLoss, whitened_target
from ..monitor import Monitor
from ._moments import image_space_of, sum_images


class ImageMomentLoss(InvariantLoss):
    """How far the rotation-invariant moments of a mixture of images are from those of ``source``.

    Building it reads the source twice, as :func:`fit_images` does with the same arguments.
    The loss sees an image only through the data's eigenimages; :meth:`project` removes the rest.
    """

    def __init__(self, source: SourceLike, K: int, sigma: float | None = None) -> None:
        K, images = check_classes(K), Source(source, 2)
        sigma = None if sigma is None else check_number(sigma, "sigma")
        sums = sum_images(images, Monitor(), K=K, sigma=sigma)
        space = image_space_of(sums)
        sigma = math.sqrt(space.spectra.variance(K)) if sigma is None else sigma
        super().__init__(space.table, whitened_target(sums), sigma)
        self._basis = deepcopy(space.basis).to(sums.packed.device)

    def forward(
        self,
        images: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """The cost ``(...)`` of images ``(..., K, H, W)``; see :class:`MomentLoss`."""
        return self._misfit(self._analyse(images), weights, sigma)

    def project(self, images: TensorLike) -> Tensor:
        """The part of ``images`` ``(..., K, H, W)`` that the loss depends on."""
        return self._basis.synthesise(self._analyse(images))

    def _analyse(self, images: TensorLike) -> Tensor:
        images, (height, width) = as_tensor(images, "images"), self._basis.centre.shape
        if images.ndim < 3 or images.shape[-2:] != (height, width) or images.is_complex():
            raise ValueError(
                f"images must be real, of shape (..., K, {height}, {width}), "
                f"not {images.dtype} of shape {tuple(images.shape)}."
            )
        return self._basis.forward(images)
