"""The paper's own weights for the cost, from Eq. (3.5)."""

from dataclasses import replace

import torch
from torch import Tensor

from .._util.devices import on
from ..loss import Problem, plain_target
from ..moments import Sums
from ..optim import FitOptions, make_problem
from ._space import SignalSpace


def paper_weights(
    multiplicity: Tensor, degree: Tensor, L: int, P: float, variance: Tensor
) -> Tensor:
    """``(..., T)`` weights of the paper's cost, as published, for ``sigma^2`` ``(..., 1)``.

    Its published scale is ``(sigma^4 L^2 + 3 P^2) / (2 L^2)``; the paper's text omits the ``L^2``.
    """
    noise = variance * L
    third = (noise * noise + 3 * P**2) / 2
    first, second = third / L, third / (noise + 2 * P)
    factors = torch.cat([first, first, second, torch.full_like(first, L / 2)], -1)
    return multiplicity * factors.index_select(-1, degree)


def one_channel(sums: Sums) -> SignalSpace:
    if not isinstance(sums.space, SignalSpace):
        raise ValueError("The paper's weighting is for one channel; use the whitened one.")
    return sums.space


def paper_problem(sums: Sums, options: FitOptions) -> Problem:
    space, problem = one_channel(sums), make_problem(sums, options, target=plain_target(sums))
    multiplicity = space.multiplicity(problem.entry_weights)
    degree = on(space.table.degree, multiplicity)
    variance = multiplicity.new_tensor([problem.largest_variance()])
    weights = paper_weights(multiplicity, degree, space.L, space.L, variance)
    return replace(problem, entry_weights=weights, reweight=False)
