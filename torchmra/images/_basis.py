"""The eigenimages as a layer."""

import torch
from torch import Tensor, nn


class SteerableBasis(nn.Module):
    """A differentiable map between images and ``H`` orthonormal coefficients.

    Rotating an image by ``t`` multiplies coefficient ``j`` by ``exp(-i frequencies[j] t)``.
    """

    centre: Tensor
    parts: Tensor

    def __init__(self, centre: Tensor, parts: Tensor, frequencies: list[int]) -> None:
        """``parts`` holds each eigenimage's real part and then its conjugate's imaginary part."""
        super().__init__()
        self.frequencies = frequencies
        self.register_buffer("centre", centre)
        self.register_buffer("parts", parts)

    def forward(self, images: Tensor) -> Tensor:
        """Coefficients ``(..., H)`` of images ``(..., side, side)``."""
        centred = (images - self.centre.to(images.dtype)).flatten(-2)
        with torch.autocast(images.device.type if not images.is_meta else "cpu", enabled=False):
            parts = centred @ self.parts.to(images.dtype).flatten(1).T
        return torch.complex(parts[..., 0::2], parts[..., 1::2])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The images with these coefficients. One of a frequency above zero stands for two."""
        twice = coefficients.real.new_tensor([1 + (k > 0) for k in self.frequencies])
        parts = torch.view_as_real(coefficients * twice).flatten(-2)
        varying = (parts @ self.parts.to(parts.dtype).flatten(1)).unflatten(-1, self.centre.shape)
        return self.centre.to(parts.dtype).add(varying)
