"""Matching estimates to references, in order and under the group."""

import math
from dataclasses import dataclass

import scipy  # It loads its parts on first use, and most fits need none.
import torch
from torch import Tensor

# A correlation is sampled this many times per period of its top frequency before Newton's method.
_OVERSAMPLING = 16
_NEWTON_STEPS = 6


@dataclass(frozen=True, eq=False)
class Alignment:
    """Estimates matched to the truth: ``signals[k]`` is ``estimate[order[k]]``, moved.

    Attributes
    ----------
    signals : Tensor
        The signals, images or volumes, in the order and the pose of the truth.
    order : Tensor
        ``(K,)``: which estimate each of them is. Index the estimated weights by it.
    shifts : Tensor
        How each was moved. For signals it is ``(K,)``, as ``torch.roll`` takes it. See also
        :func:`align_images` and :func:`align_volumes`.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> estimate, weights = truth.flip(0), torch.tensor([0.25, 0.75])
    >>> weights[mra.align(truth, estimate).order].tolist()
    [0.75, 0.25]
    """

    signals: Tensor
    order: Tensor
    shifts: Tensor


def best_order(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Rows and columns of the matching with the least total distance, by the Hungarian method."""
    rows, columns = scipy.optimize.linear_sum_assignment(distances.numpy(force=True))
    device = distances.device
    return torch.as_tensor(rows, device=device), torch.as_tensor(columns, device=device)


def best_angles(cross: Tensor, frequencies: Tensor) -> Tensor:
    """The angle ``t`` that maximises ``Re sum_j cross[..., j] exp(i frequencies[j] t)``."""
    size = _OVERSAMPLING * (int(frequencies.abs().max()) + 1)
    spectrum = cross.new_zeros(*cross.shape[:-1], size).index_add_(-1, frequencies % size, cross)
    spacing = 2 * math.pi / size
    angles: Tensor = torch.fft.ifft(spectrum).real.argmax(-1).to(cross.real.dtype) * spacing
    for _ in range(_NEWTON_STEPS):
        terms = cross * torch.exp(1j * angles.unsqueeze(-1) * frequencies)
        slope = -(terms.imag * frequencies).sum(-1)
        curvature = (terms.real * frequencies**2).sum(-1)
        angles = angles + torch.where(curvature > 0, slope / curvature, 0).clamp(-spacing, spacing)
    return angles
