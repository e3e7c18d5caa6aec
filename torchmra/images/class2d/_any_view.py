"""A particle in any view: a Gaussian with the classes' mean and covariance over all their poses.

A view that has no class still has the size and the power of the others. That tells it from junk,
and takes no alignment. Mirror images count too, since they are the views from the other side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ._classes import Classes
from ._particles import Rows
from ._poses import Poses

# Of more classes than this, as the projections of volumes are, a few stand for all.
_MANY, _FEW = 128, 32


class AnyView(NamedTuple):
    """Rotations leave it alone, so its covariance has a block for each angular frequency."""

    mean: Tensor
    """``(Q,)``, at angular frequency zero."""
    factors: Tensor
    """``(M, Q, Q)``: roots of the blocks, with columns that the mean CTF leaves orthogonal."""
    precisions: Tensor
    """``(Q,)``, of the noise."""

    @classmethod
    def of(cls, classes: Classes, poses: Poses, shift_log_priors: Tensor) -> "AnyView":
        if classes.K > _MANY:
            classes = classes.take(torch.linspace(0, classes.K - 1, _FEW).long())
        (Q, _, M), roots = classes.rings.shape, classes.roots[:, 0]
        by_ring = classes.coefficients.float().flatten(2).transpose(0, 1)
        moved = (by_ring @ poses.movers).view(Q, -1, 2, M)
        shares = (classes.weights[:, None] * shift_log_priors.exp()).flatten().float()
        mean = moved[:, :, 0, 0] @ shares
        moved[:, :, 0, 0] -= mean[:, None]
        weighted = (moved * shares.sqrt()[:, None, None]).movedim(3, 0).contiguous().flatten(2)
        covariances = (weighted @ weighted.mT).double()
        covariances[1:] /= 2  # Each has a real and an imaginary part.
        variances, axes = torch.linalg.eigh(roots * covariances * roots.T)
        factors = axes * variances.clamp_min(0).sqrt()[:, None] / roots
        return cls(mean, factors.float(), 1 / classes.noise.float())

    def to(self, device: torch.device) -> "AnyView":
        return AnyView(*(tensor.to(device) for tensor in self))

    def evidence(self, rows: Rows) -> Tensor:
        """``(n,)``: the log of how much likelier each image is as this than as noise alone.

        It is exact for the mean CTF, and right to first order for any other.
        """
        information = rows.gains * self.precisions
        matched = rows.coefficients * self.precisions[:, None, None]
        of_mean = (matched[:, :, 0, 0] - information * self.mean / 2) @ self.mean
        matched[:, :, 0, 0] -= information * self.mean
        squares = torch.einsum("nqim,mqp->mnip", matched, self.factors).square().sum(2)
        variances = 1 + information @ self.factors.square()
        logs = variances.log().sum(2)
        return of_mean + (squares / variances).sum((0, 2)) / 2 - logs.sum(0) + logs[0] / 2
