"""Volumes, weights and viewing directions as trainable parameters."""

import torch
from torch import Tensor, nn

from .._util.checks import TensorLike, check_classes, check_count, check_seed, check_weights
from . import _fourier as fourier
from ._directions import BINS, bins

# Random volumes, and those fitted to moments, fill a ball of this radius and edge, in boxes.
RADIUS, _EDGE = 0.38, 0.1


def support(side: int) -> Tensor:
    return fourier.ball(side, RADIUS, _EDGE)


class HeteroVolumeModel(nn.Module):
    """``K`` volumes, their mixing weights and their viewing directions, for any torch optimiser.

    Calling it gives the three arguments of :class:`VolumeMomentLoss`: ``loss(*model())``.

    Parameters
    ----------
    side, K : int
        The voxels along an edge, and the number of the volumes.
    weights : Tensor or array, optional
        ``(K,)``. If given they are fixed; otherwise they are learned, starting from uniform.
    dtype, seed : optional
        As for :class:`HeteroMRAModel`, but the type is real.

    Attributes
    ----------
    volumes : Parameter
        ``(K, side, side, side)``. They start as noise in a ball, with projections of about unit
        variance. To set them, copy into this under ``torch.no_grad()``.
    weight_logits, direction_logits : Parameter
        What :attr:`weights` and :attr:`directions` are the softmax of. To keep the directions
        uniform, call ``model.direction_logits.requires_grad_(False)``.
    views : Tensor
        ``(192, 3)``: evenly spread directions, as ``(x, y, z)``.

    Examples
    --------
    >>> volumes, weights, directions = mra.HeteroVolumeModel(side=16, K=2)()
    >>> volumes.shape, weights.tolist(), directions.shape
    (torch.Size([2, 16, 16, 16]), [0.5, 0.5], torch.Size([2, 192]))
    """

    weight_logits: Tensor
    views: Tensor

    def __init__(
        self,
        side: int,
        K: int,
        weights: TensorLike | None = None,
        *,
        dtype: torch.dtype | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.side, self.K = check_count(side, "side", 3), check_classes(K)
        if dtype is not None and not dtype.is_floating_point:
            raise ValueError(f"Volumes are real, so dtype cannot be {dtype}; give torch.float32.")
        generator = None if seed is None else torch.Generator().manual_seed(check_seed(seed))
        device, shape = torch.get_default_device(), (self.K, *[self.side] * 3)
        with torch.device("cpu"):
            noise = torch.randn(shape, dtype=dtype, generator=generator) / self.side**0.5
            volumes = noise * support(self.side).to(noise)
            logits = check_weights(weights, self.K).detach().cpu().to(noise).log()
            self.register_buffer("views", bins().to(noise, copy=True), persistent=False)
        self.volumes = nn.Parameter(volumes)
        if weights is None:
            self.weight_logits = nn.Parameter(logits)
        else:
            self.register_buffer("weight_logits", logits)
        self.direction_logits = nn.Parameter(volumes.new_zeros(self.K, BINS))
        self.to(device)

    def extra_repr(self) -> str:
        return f"side={self.side}, K={self.K}"

    @property
    def weights(self) -> Tensor:
        """``(K,)``, on the simplex."""
        return self.weight_logits.softmax(-1)

    @property
    def directions(self) -> Tensor:
        """``(K, 192)``: the share of each volume's particles seen from near each of ``views``."""
        return self.direction_logits.softmax(-1)

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        """Give the arguments of :class:`VolumeMomentLoss`.

        Returns
        -------
        tuple of Tensor
            :attr:`volumes`, :attr:`weights` and :attr:`directions`.
        """
        return self.volumes, self.weights, self.directions
