"""The Fourier-Bessel basis of the disc, in which a rotation only turns each coefficient's phase."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import jn_zeros, jv
from torch import Tensor

from ..._util.checks import Array
from ..._util.devices import on

MIN_SIDE, MAX_SIDE = 8, 512
# The share of the Nyquist frequency that is kept. Nearer to it, the sampled functions stop being
# orthonormal, and white noise would not stay white.
_BAND = 0.9
# Larger images keep only the detail that this radius in pixels resolves, which bounds memory.
_FINEST_RADIUS = 64.5
_SPLINE_STEP = 0.2


class FourierBessel:
    """``J_k(zero_kq r / R) exp(i k theta)`` for ``k >= 0`` on the disc inscribed in the image.

    The centre is the middle of the pixel grid. Each function's real and imaginary part is even or
    odd along both axes, so only one quadrant is stored and multiplied.
    """

    def __init__(self, side: int) -> None:
        self.side, radius = side, side / 2
        axis = np.arange(side // 2, side) - (side - 1) / 2
        y, x = np.meshgrid(axis, axis, indexing="ij")
        r, theta = np.hypot(x, y).ravel() / radius, np.arctan2(y, x).ravel()
        self._inside = torch.from_numpy(r < 1)
        self._places = self._inside.nonzero()[:, 0]  # A mask would make a GPU wait.
        # Folding counts a pixel on an axis twice.
        self._shares = torch.from_numpy(
            0.5 ** ((x == 0).astype(int) + (y == 0)).ravel()[r < 1]
        ).float()
        limit = math.pi * _BAND * min(radius, _FINEST_RADIUS)
        blocks: list[Tensor] = []
        self.fineness: list[Tensor] = []
        """By frequency: each function's wave number, as a share of the highest."""
        self.norms: list[Tensor] = []
        """By frequency: each function's squared norm on the pixel grid, which is nearly one."""
        while len(zeros := _zeros(len(blocks), limit)):
            block = _sample(len(blocks), zeros, limit, r[r < 1], theta[r < 1])
            blocks.append(torch.from_numpy((block / radius).astype(np.complex64)))
            self.fineness.append(torch.from_numpy(zeros / limit))
            self.norms.append(4 * blocks[-1].abs().square().double() @ self._shares.double())
        # Even frequencies come first, since they share their symmetries.
        order = [*range(0, len(blocks), 2), *range(1, len(blocks), 2)]
        sizes = [len(blocks[k]) for k in order]
        self.frequencies = torch.tensor(order).repeat_interleave(torch.tensor(sizes))
        ends = np.cumsum(sizes).tolist()
        self.slices = dict(
            sorted((k, slice(e - n, e)) for k, n, e in zip(order, sizes, ends, strict=True))
        )
        self._parts = [
            (
                torch.cat([b.real for b in blocks[odd::2]]),
                torch.cat([b.imag for b in blocks[odd::2]]),
            )
            for odd in (0, 1)
        ]

    def analyse(self, images: Tensor) -> Tensor:
        """Coefficients ``(n, D)``, in single precision, of real images ``(n, side, side)``."""
        images, middle = images.float(), self.side // 2
        inside, shares = on(self._places, images), on(self._shares, images)

        def fold(values: Tensor, dim: int, sign: int) -> Tensor:
            size = self.side - middle
            mirrored = values.narrow(dim, 0, size).flip(dim)
            return values.narrow(dim, middle, size).add(mirrored, alpha=sign)

        even, odd = fold(images, 1, 1), fold(images, 1, -1)
        coefficients = []
        for sign, (cosines, sines) in zip((1, -1), self._parts, strict=True):
            real = fold(even, 2, sign).flatten(1)[:, inside] * shares @ on(cosines, images).T
            imag = fold(odd, 2, -sign).flatten(1)[:, inside] * shares @ on(sines, images).T
            coefficients.append(torch.complex(real, -imag))
        return torch.cat(coefficients, 1)

    def combine(self, k: int, amounts: Tensor) -> Tensor:
        """Complex images ``(n, side, side)``: frequency ``k``'s functions times ``amounts``."""
        rows, size = self.slices[k], self.side - self.side // 2
        first = rows.start - (len(self._parts[0][0]) if k % 2 else 0)
        parts = (
            part[first : first + rows.stop - rows.start].double() for part in self._parts[k % 2]
        )
        functions = torch.zeros(rows.stop - rows.start, size * size, dtype=torch.cdouble)
        functions[:, self._inside] = torch.complex(*parts)
        functions, skip = functions.view(-1, size, size), self.side % 2
        functions = torch.cat([(-1) ** k * functions[:, :, skip:].flip(2).conj(), functions], 2)
        functions = torch.cat([functions[:, skip:].flip(1).conj(), functions], 1)
        return (amounts.to(functions) @ functions.flatten(1)).view(-1, self.side, self.side)


@lru_cache(maxsize=1)
def fourier_bessel(side: int) -> FourierBessel:
    return FourierBessel(side)


def check_side(shape: tuple[int, ...]) -> int:
    if shape[0] != shape[1] or not MIN_SIDE <= shape[0] <= MAX_SIDE:
        raise ValueError(
            f"Images are {shape[0]} x {shape[1]}, but must be square with a side of {MIN_SIDE} to "
            f"{MAX_SIDE} pixels; crop or downsample them."
        )
    return shape[0]


def _zeros(k: int, limit: float) -> Array:
    zeros: Array = jn_zeros(k, max(int((limit - k) / math.pi) + 2, 1))
    return zeros[zeros <= limit]


def _sample(k: int, zeros: Array, limit: float, r: Array, theta: Array) -> Array:
    """The unit disc's orthonormal functions of frequency ``k`` with these ``zeros``."""
    zeros = zeros[:, None]
    grid = np.arange(0, limit + 2 * _SPLINE_STEP, _SPLINE_STEP)
    radial = CubicSpline(grid, jv(k, grid))(zeros * r) / np.abs(jv(k + 1, zeros))
    # High frequencies all but vanish near the centre, and denormals are ten times slower.
    radial[np.abs(radial) < 1e-10] = 0
    return np.asarray(radial * np.exp(1j * k * theta) / math.sqrt(math.pi))
