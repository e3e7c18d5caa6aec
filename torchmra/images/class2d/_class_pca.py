"""How the aligned particles of each class still differ, which shows the way to split it."""

import torch
from torch import Tensor

from ._classes import Classes
from ._particles import Rows
from ._pose_refinement import RefinedPoses
from ._rings import as_complex, as_parts

# Rings count by this power of their signal. At zero, those of noise alone would drown the rest.
_EMPHASIS = 0.25
# No particle counts with more than this factor times the median's length.
_STRONGEST = 1.3


def residuals(classes: Classes, rows: Rows, found: RefinedPoses) -> Tensor:
    """``(n, Q, 2, M)``: what the classes leave of the aligned particles, with white unit noise."""
    centred = classes.rings.move(rows.coefficients.cpu(), -found.shifts.cpu())
    phases = torch.exp(1j * found.angles.cpu()[:, None, None] * torch.arange(classes.rings.M))
    gains = rows.gains.cpu()[..., None, None]
    left = as_parts(as_complex(centred) * phases)
    left -= gains * classes.coefficients.float()[found.classes.cpu()]
    return left / (gains * classes.noise.float()[:, None, None] + 1e-30).sqrt()


def deviations(classes: Classes, left: Tensor, labels: Tensor) -> Tensor:
    """``(n, D)``: the part of the residuals ``left`` in which two views could differ."""
    rings, whitened = classes.rings, classes.coefficients * classes.roots
    signal = classes.weights @ whitened.square().sum((2, 3)) / rings.areas
    emphasis = (signal / signal.max().clamp_min(1e-30)) ** _EMPHASIS
    window = (emphasis[:, None] * rings.mask(classes.radius)).float()
    rows = torch.einsum("mpq,nqim->npim", window, left).flatten(1)
    trivial = (_trivial_changes(classes) * classes.roots).float()
    bases = torch.linalg.qr(torch.einsum("mpq,ktqim->kpimt", window, trivial).flatten(1, 3)).Q
    for k in labels.unique():
        members = rows[labels == k]
        members = members - members.mean(0)
        members = members - members @ bases[k] @ bases[k].T
        lengths = members.norm(dim=1, keepdim=True) + 1e-12
        rows[labels == k] = members * (_STRONGEST * lengths.median() / lengths).clamp_max(1)
    return rows


def _trivial_changes(classes: Classes) -> Tensor:
    """``(K, 4, Q, 2, M)``: of contrast, angle and position. They are no reason for a split."""
    coefficients, rings = classes.coefficients, classes.rings
    turned = as_parts(as_complex(coefficients) * (1j * torch.arange(rings.M)))
    moved = [
        rings.move(coefficients, step.expand(len(coefficients), 2)) - coefficients
        for step in 0.01 * torch.eye(2)
    ]
    return torch.stack([coefficients, turned, *moved], 1)
