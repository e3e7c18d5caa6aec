"""Local refinement: Gauss-Newton steps on each particle's rotation and shift."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._kernels import slices as kernels
from ..._kernels.native import split, use_kernels
from ..._util.checks import Backend
from .._rotations import from_vectors
from .._slices import FINENESS, POINT_WORK, as_array, extract_with_derivatives

# A step is held back as if by a prior of this many radians, which matters only for empty volumes.
_WIDEST_TURN = 0.3
# In pixels: the prior of shifts that are known to be zero.
_LEAST_SPREAD = 1e-3
# Points of all slices that the torch path takes at once.
_BLOCK = 1 << 19


class Candidates(NamedTuple):
    """Poses to be refined. A particle may have several."""

    owners: Tensor
    """Each one's particle."""
    which: Tensor
    """Its volume."""
    rotations: Tensor
    shifts: Tensor
    """``(n, 2)``, as ``(x, y)`` in pixels."""

    def take(self, index: Tensor | slice | tuple[Tensor | slice, Tensor | int]) -> "Candidates":
        return Candidates(*(tensor[index] for tensor in self))


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """Over noise alone, a slice ``v`` has log odds ``sum(Re(matched* v) - gains |v|^2 / 2)``."""

    grids: Tensor
    plane: Tensor
    """``(2, P)``, in whole waves."""
    matched: Tensor
    """``(particles, P)``: each times its CTF and the noise's precision."""
    gains: Tensor
    """The squared CTFs times that precision."""
    side: int
    spread: float
    """Of the shifts' Gaussian prior."""
    backend: Backend

    def __call__(self, start: Candidates, steps: int) -> tuple[Candidates, Tensor]:
        """The refined poses, and the log of each peak's mass by Laplace's approximation."""
        unit, spread = self._radians_per_pixel, max(self.spread, _LEAST_SPREAD)
        priors = self.gains.new_tensor([_WIDEST_TURN**-2] * 3 + [(unit * spread) ** -2] * 2)
        best, (heights, derivatives, curvatures) = start, self._quadratics(start, priors)
        lengths = torch.ones_like(heights)
        for _ in range(steps):
            moves = torch.linalg.solve_ex(curvatures, derivatives).result * lengths[:, None]
            rotations = best.rotations @ from_vectors(moves[:, :3])
            trial = best._replace(rotations=rotations, shifts=best.shifts + moves[:, 3:] / unit)
            found = self._quadratics(trial, priors)
            is_higher = found[0] > heights
            pairs = zip(
                (*trial[2:], *found), (*best[2:], heights, derivatives, curvatures), strict=True
            )
            rotations, shifts, heights, derivatives, curvatures = (
                new.where(is_higher.view(-1, *[1] * (new.ndim - 1)), old) for new, old in pairs
            )
            best = best._replace(rotations=rotations, shifts=shifts)
            lengths = lengths.where(is_higher, lengths / 3)
        return best, heights - torch.linalg.slogdet(curvatures).logabsdet / 2

    @property
    def _radians_per_pixel(self) -> float:
        """The phase that a shift gives to one step of the grids."""
        return 2 * math.pi / (FINENESS * self.side)

    def _quadratics(self, poses: Candidates, priors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log posterior, and its gradient and curvature in three angles and two phases."""
        phases = self._radians_per_pixel * poses.shifts
        if use_kernels(self.backend, self.grids.device):
            products = self._compiled(poses, phases)
        else:
            step = max(_BLOCK // self.plane.shape[1], 1)
            blocks = (slice(first, first + step) for first in range(0, len(phases), step))
            products = torch.cat(
                [self._products(poses.take(block), phases[block]) for block in blocks]
            )
        prior_gradients = torch.nn.functional.pad(phases * priors[3:], (3, 0))
        heights = (
            products[:, 6, 0] - (products[:, 0, 0] + (prior_gradients[:, 3:] * phases).sum(1)) / 2
        )
        derivatives = products[:, 6, 1:] - products[:, 0, 1:] - prior_gradients
        return heights, derivatives, products[:, 1:6, 1:] + priors.diag()

    def _products(self, poses: Candidates, phases: Tensor) -> Tensor:
        """``(n, 7, 6)``: the slice and its five derivatives, times those six and the particle."""
        a, b = plane = FINENESS * self.plane
        values, gradients = extract_with_derivatives(
            self.grids, poses.which, poses.rotations, plane
        )
        x, y, z = gradients.unbind(1)
        derivatives = z * b, -z * a, y * a - x * b, -1j * a * values, -1j * b * values
        terms = torch.stack([values, *derivatives], 1)
        centred = self.matched[poses.owners] * torch.exp(1j * (phases[..., None] * plane).sum(1))
        others = torch.cat([terms * self.gains[poses.owners, None], centred[:, None]], 1)
        return (others @ terms.mH).real

    def _compiled(self, poses: Candidates, phases: Tensor) -> Tensor:
        products = phases.new_empty(len(phases), 7, 6)
        grids, plane, gains = map(as_array, (self.grids, FINENESS * self.plane, self.gains))
        owners, which, rotations, turns = map(as_array, (*poses[:3], phases))
        matched, found = self.matched.contiguous().numpy(), products.numpy()

        def task(start: int, stop: int) -> None:
            block = slice(start, stop)
            given = which[block], rotations[block], turns[block], plane, owners[block]
            kernels.products(grids, *given, matched, gains, found[block])

        split(task, len(found), work=2 * POINT_WORK * len(found) * plane.shape[1])
        return products
