"""Comparing two fits to the same rows: which is better, and how well their classes agree."""

import math

import torch
from torch import Tensor

# Fits of one size differ in few rows, so their comparison is held to one standard error.
_DEVIATIONS = 1.0
_POWER_ITERATIONS, _SPARE_AXES = 2, 8


def is_better(candidate: Tensor, current: Tensor, least_gain: float = 0.0) -> bool:
    """A paired test of two fits' ``(n,)`` log likelihoods, with a smallest gain that matters."""
    gains = candidate - current
    standard_error = float(gains.std(correction=0)) / math.sqrt(len(gains))
    return float(gains.mean()) > max(_DEVIATIONS * standard_error, least_gain)


def agreement(one: Tensor, other: Tensor) -> float:
    """From 0 to 1: the adjusted Rand index between classes drawn from two ``(n, K)`` posteriors.

    Rows near a border then count against it, even if both fits put the border in one place.
    """

    def pairs(shares: Tensor) -> float:
        """Of different rows that fall into the same cell."""
        return float(shares.sum(0).square().sum() - shares.square().sum())

    both = float((one.T @ other).square().sum() - one.square().sum(1) @ other.square().sum(1))
    chance = pairs(one) * pairs(other) / max(len(one) * (len(one) - 1), 1)
    most = (pairs(one) + pairs(other)) / 2
    return min(max((both - chance) / (most - chance), 0.0), 1.0) if most - chance > 1e-6 else 0.0


def class_agreements(one: Tensor, other: Tensor) -> Tensor:
    """``(K,)``, from 0 to 1: each class's correlation with the most similar one of the ``other``.

    It is that between a row's being in the two classes, both drawn from their posteriors.
    """
    first, second = one.mean(0)[:, None], other.mean(0)
    variances = (first * (1 - first) * second * (1 - second)).clamp_min(1e-24)
    return ((one.T @ other / len(one) - first * second) / variances.sqrt()).amax(1).clamp(0, 1)


def principal_axes(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The largest ``count`` mean squares of ``points`` ``(..., n, D)``, and their unit directions.

    They are found by subspace iteration (Halko, Martinsson and Tropp, 2011), from a fixed start.
    """
    (n, D), generator = points.shape[-2:], torch.Generator().manual_seed(0)
    basis = torch.randn(D, min(count + _SPARE_AXES, n, D), generator=generator).to(points)
    for _ in range(_POWER_ITERATIONS):
        basis = torch.linalg.qr(points.mT @ (points @ basis)).Q
    along = points @ basis
    variances, axes = torch.linalg.eigh(along.mT @ along / n)
    return variances.flip(-1)[..., :count].clamp_min(0), (basis @ axes.flip(-1)[..., :count]).mT
