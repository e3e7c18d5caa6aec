"""The M-step: back-projected particles, and the volumes that they give."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from .. import _fourier as fourier
from .._slices import FINENESS, insert

# A slice's residual leaks to frequencies that it has no precision at. So each is also held to its
# old value, by this share of the mean precision of its shell or the next.
_DAMPING = 0.05


class Sums(NamedTuple):
    """Spectra ``(..., 2 r + 1, 2 r + 1, r + 1)``, whose ratio is the least-squares volume."""

    values: Tensor
    precisions: Tensor
    """The noise in that ratio has a variance of two over these."""

    def ratio(self) -> Tensor:
        return self.values / (self.precisions + 1e-30) * fourier.inside(self.values.shape[-1] - 1)

    def filtered(self, snr: Tensor) -> Tensor:
        """The Wiener estimate, given each shell's ratio of signal to noise ``(..., r + 1)``."""
        snr, mean = (
            fourier.on_shells(by_shell) for by_shell in (snr, fourier.shell_means(self.precisions))
        )
        return self.values * (snr / (self.precisions * snr + mean + 1e-30))


class BackProjection:
    """What the particles leave of some volumes, summed in Fourier space.

    To sum residuals, and not the particles, keeps the interpolation's errors out of the volumes.
    Repeated, it converges to the least-squares volumes, if their corners are masked each time.
    """

    def __init__(self, count: int, reach: int, device: torch.device, backend: Backend) -> None:
        def zeros(steps: int, dtype: torch.dtype) -> Tensor:
            shape = count, 2 * steps + 1, 2 * steps + 1, steps + 1
            return torch.zeros(shape, dtype=dtype, device=device)

        self.residuals = zeros(FINENESS * reach, torch.complex64)
        self.precisions = zeros(reach, torch.float32)
        self._backend = backend

    def add(
        self, which: Tensor, rotations: Tensor, plane: Tensor, residuals: Tensor, precisions: Tensor
    ) -> None:
        """Slices ``(n, P)`` at ``plane``, in waves. The residuals come times their precisions."""
        insert(self.residuals, which, rotations, FINENESS * plane, residuals, self._backend)
        insert(self.precisions, which, rotations, plane, precisions, self._backend)

    def sums(self, volumes: Tensor) -> Sums:
        """On the CPU. ``volumes`` are those that the residuals are of."""
        precisions = self.precisions.cpu().clone()
        precisions[..., 0] += precisions[..., 0].flip(-1, -2)
        usual = torch.nn.functional.max_pool1d(fourier.shell_means(precisions), 3, 1, 1)
        precisions += _DAMPING * fourier.on_shells(usual)
        side = precisions.shape[-2]
        gradients = torch.stack(
            [fourier.adjoint(residual, side, FINENESS) for residual in self.residuals]
        )
        values = fourier.analyse(gradients.cpu()) * (2 / side**3)
        return Sums(
            values + precisions * fourier.analyse(fourier.resized(volumes, side)), precisions
        )
