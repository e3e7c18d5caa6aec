"""An error between images that ignores their order and orientation, and how a log shows them."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from .._util.align import Alignment, best_angles, best_order
from .._util.checks import TensorLike, as_tensor, check_finite, in_double
from .._util.devices import whatever_the_default
from .._util.monitor import Subject
from .basis import check_side, fourier_bessel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@whatever_the_default
def align_images(truth: TensorLike, estimate: TensorLike) -> Alignment:
    """Reorder and rotate estimated images to lie closest to true ones.

    Parameters
    ----------
    truth, estimate : Tensor or array
        ``(K, H, W)`` and ``(J, H, W)`` with ``J >= K``; spare estimates are left out.

    Returns
    -------
    Alignment
        Its ``signals`` are the images. Its ``shifts`` are their angles in degrees, as
        ``scipy.ndimage.rotate`` takes them.

    Examples
    --------
    >>> truth = torch.randn(2, 16, 16)
    >>> mra.align_images(truth, truth.flip(0).rot90(1, (1, 2))).order.tolist()
    [1, 0]
    """
    truth = in_double(check_images(truth, "truth")).cpu()
    estimate = in_double(check_images(estimate, "estimate")).cpu()
    if estimate.shape[1:] != truth.shape[1:] or len(estimate) < len(truth):
        raise ValueError(
            f"truth has shape {tuple(truth.shape)} and estimate {tuple(estimate.shape)}; "
            "the estimate needs the same size and at least as many images."
        )
    bessel, level = fourier_bessel(truth.shape[1]), truth[:, 0, 0].mean()
    first, second = (
        bessel.analyse(images - level).to(torch.cdouble) for images in (truth, estimate)
    )
    angles = -best_angles(first[:, None] * second.conj(), bessel.frequencies).rad2deg() % 360
    turned = torch.from_numpy(
        np.array(
            [
                [
                    scipy.ndimage.rotate(image, angle, reshape=False, order=5, mode="nearest")
                    for image, angle in zip(estimate.numpy(), row, strict=True)
                ]
                for row in angles.tolist()
            ]
        )
    )
    rows, order = best_order((turned - truth[:, None]).square().sum((-2, -1)))
    return Alignment(turned[rows, order], order, angles[rows, order])


@whatever_the_default
def image_error(truth: TensorLike, estimate: TensorLike) -> float:
    """The error of estimated images at their best rotations and order.

    Parameters
    ----------
    truth, estimate
        As for :func:`align_images`.

    Returns
    -------
    float
        ``|aligned estimate - truth| / |truth|``, over all pixels.

    Examples
    --------
    >>> truth = torch.randn(1, 16, 16)
    >>> round(mra.image_error(truth, 1.1 * truth.rot90(1, (1, 2))), 2)
    0.1
    """
    aligned, truth = align_images(truth, estimate).signals, as_tensor(truth, "truth").detach().cpu()
    if not truth.any():
        raise ValueError("truth is all zeros, so no error is relative to it.")
    return float((aligned - truth).norm() / truth.double().norm())


def check_images(images: TensorLike, name: str) -> Tensor:
    images = as_tensor(images, name).detach()
    if images.ndim != 3 or not len(images) or images.is_complex():
        raise ValueError(
            f"{name} must be real, of shape (K, H, W), not {images.dtype} {tuple(images.shape)}."
        )
    check_side(images.shape[1:])
    check_finite(images, name)
    return images


class ImageSubject(Subject):
    """How a log measures and shows images."""

    noun = "images"

    def error(self, truth: Tensor, estimates: Tensor) -> float:
        return image_error(truth, estimates)

    def draw(self, estimates: Tensor, weights: Tensor, truth: Tensor | None) -> "Figure":
        from ._figures import draw_images

        return draw_images(estimates, weights)
