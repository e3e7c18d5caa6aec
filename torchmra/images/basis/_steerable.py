"""The eigenimages as layers."""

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


class FoldedMap(nn.Module):
    """An affine map from images to coefficients, at half the cost of a plain product.

    A half turn leaves a row of even frequency as it is, and negates one of odd frequency. So each
    needs only the sum, or the difference, of opposite pixels.
    """

    _centre: Tensor
    _even: Tensor
    _odd: Tensor
    _order: Tensor
    _constant: Tensor

    def __init__(
        self, centre: Tensor, rows: Tensor, constant: Tensor, frequencies: list[int]
    ) -> None:
        """``rows @ (image - centre) + constant``, with complex ``rows`` ``(H, pixels)``."""
        super().__init__()
        pixels = centre.numel()
        parts = torch.view_as_real(rows.T.contiguous()).flatten(1)
        even, odd = (
            [j for j in range(len(parts.T)) if frequencies[j // 2] % 2 == k] for k in (0, 1)
        )
        buffers = {
            "centre": centre.flatten(),
            "even": parts[: pixels - pixels // 2, even],
            "odd": parts[: pixels // 2, odd],
            "order": torch.tensor(even + odd, device=rows.device).argsort(),
            "constant": torch.view_as_real(constant).flatten(),
        }
        for name, values in buffers.items():
            self.register_buffer(f"_{name}", values.clone(), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        """Coefficients ``(..., H)`` of images ``(..., side, side)``."""
        dtype, half = images.dtype, len(self._odd)
        centred = images.flatten(-2) - self._centre.to(dtype)
        near, middle, far = centred.split([half, len(self._even) - half, half], -1)
        far, even = far.flip(-1), self._even.to(dtype)
        with torch.autocast(images.device.type if not images.is_meta else "cpu", enabled=False):
            evens = (near + far) @ even[:half] + middle @ even[half:]
            odds = (near - far) @ self._odd.to(dtype)
        parts = torch.cat([evens, odds], -1)
        parts = parts.gather(-1, self._order.expand_as(parts)) + self._constant.to(dtype)
        return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))
