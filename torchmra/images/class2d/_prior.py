"""The prior on the classes, which is learned from all of them together, and what it gives."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ._rings import Rings


def most_probable(
    gathered: Tensor, gains: Tensor, noise: Tensor, rings: Rings, radius: float
) -> Tensor:
    """The classes ``(K, Q, 2, M)`` from their sums: Wiener-filtered, and zero beyond ``radius``."""
    information = gains / noise + 1e-30
    variances = _variances(gathered, gains, noise, rings)
    mask = rings.mask(radius)
    covariances = mask * variances.T[:, None] @ mask
    roots = information.sqrt()[:, None, :, None]
    systems = roots * covariances * roots.mT + torch.eye(rings.Q)
    sums = (gathered / noise[:, None, None]).permute(0, 3, 1, 2) / roots
    solved = torch.cholesky_solve(sums, torch.linalg.cholesky(systems))
    return (covariances @ (roots * solved)).permute(0, 2, 3, 1)


def _variances(gathered: Tensor, gains: Tensor, noise: Tensor, rings: Rings) -> Tensor:
    """``(Q, M)``: of a class's coefficients, with each class weighted by its particles."""
    reach = rings.mask(2 * rings.radius).diagonal(dim1=1, dim2=2).T * (
        1 + (torch.arange(rings.M) > 0)
    )
    squares = (gathered.square().sum(2) / (gains[..., None] + 1e-30)).sum(0)
    excess = (squares - len(gains) * noise[:, None] * reach).clamp_min(0)
    # The mean over rotations is in a class of its own, and the others are smoothed.
    smooth = avg_pool1d(excess[:, 1:], 3, 1, 1, count_include_pad=False) / 2
    return torch.cat([excess[:, :1], smooth], 1) / (gains.sum(0)[:, None] + 1e-30)
