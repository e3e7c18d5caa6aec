"""Other minima that explain the moments about as well, which refits near the best cannot see."""

import math

import torch
from torch import Tensor

from ..._util.align import best_angles, best_order
from ...loss import squared
from ...moments import Space
from ._search import Search


def competing_distance(search: Search) -> float:
    """The relative distance from the best start to the farthest one of nearly the same cost."""
    starts, best = search.starts, search.best
    problem, lowest = starts.objective.problem, float(starts.costs.min())
    space = problem.moment_model.space
    # One standard deviation of a sum of this many squares, over its mean.
    slack = 1 + math.sqrt(2 / space.numbers())
    if best.mixture.K != starts.objective.K or lowest > slack * best.cost:
        return 0.0  # Dropping a signal, or tempering, has left the starts behind.
    order = starts.costs.argsort()
    close = starts.mixtures[order[starts.costs[order] <= slack * lowest]]
    estimates = (
        problem.target.colour(problem.recover(close).coefficients) * ~problem.moment_model.unknown
    )
    return max(_distance(space, estimates[0], competitor) for competitor in estimates)


def _distance(space: Space, reference: Tensor, other: Tensor) -> float:
    """Between two sets of coefficients ``(K, H)``, at the best order and alignment."""
    counts, frequencies = space.counts(reference), space.frequencies.to(reference.device)
    angles = best_angles(counts * reference[:, None] * other.conj(), frequencies)
    moved = other * torch.exp(-1j * angles[..., None] * frequencies)
    squares = squared(moved - reference[:, None]) @ counts
    energy = (squared(reference) @ counts).sum().clamp_min(1e-300)
    return math.sqrt(squares[best_order(squares)].sum() / energy)
