"""How far to trust a fit, by a parametric bootstrap that never touches the observations.

Sampling errors of the moments are simulated from the fitted model and fitted in turn. The spread
of the refits is the expected error, and their costs are what a correct fit's cost looks like.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._native import LANES
from ..model import squared
from ..moments import on, sum_coefficients
from ._lbfgs import Watcher, lbfgs
from ._objective import Objective
from ._problem import Mixture, Problem, white_noise

_REPLICATES = 3 * LANES
# Errors shrink as 1 / sqrt(N), so a few observations and a rescaling stand in for all of them.
_ROWS = 512
# The log cost of a correct fit is this many deviations above its mean about once in 500.
_DEVIATIONS = 3.3
_ITERATIONS, _TOLERANCE = 600, 2e-3
# Entries of all the replicates that are refitted together.
_ENTRY_BUDGET = 1 << 23


@dataclass(frozen=True)
class Trust:
    fits_data: bool | None = None
    expected_error: float | None = None
    misfit: float | None = None
    """The cost over that of a typical correct fit."""


def bootstrap(
    problem: Problem, mixture: Mixture, cost: float, generator: torch.Generator, watch: Watcher
) -> Trust:
    """Judge ``mixture``, a minimum of ``problem`` of this ``cost``; no verdict if stopped."""
    costs, errors = [], []
    together = _REPLICATES if problem.table.entries * _REPLICATES < _ENTRY_BUDGET else LANES
    for _ in range(_REPLICATES // together):
        values = torch.stack([_simulate(problem, mixture, generator) for _ in range(together)])
        objective = Objective(problem, mixture.K, mixture, values)
        start = objective.encode(mixture[None]).repeat(together, 1)
        points, ends, _ = lbfgs(
            objective, start, iterations=_ITERATIONS, floor=0.0, tolerance=_TOLERANCE, watch=watch
        )
        if watch(points[:0], ends[:0], points[:0]):
            return Trust()
        costs.append(ends)
        errors.append(_relative_errors(problem, mixture, objective.decode(points)))
    logs = torch.cat(costs).clamp_min(1e-300).log()
    excess = math.log(max(cost, 1e-300)) - float(logs.mean())
    fits = excess <= _DEVIATIONS * float(logs.std())
    misfit, error = math.exp(min(excess, 700)), float(torch.cat(errors).median())
    # What the model fails to explain acts as more noise, so the error is scaled up to match.
    return Trust(fits, error if fits else error * math.sqrt(misfit), misfit)


def _simulate(problem: Problem, mixture: Mixture, generator: torch.Generator) -> Tensor:
    """Entries as ``problem.count`` observations of ``mixture`` might give them."""
    assert problem.count is not None
    table, target = problem.table, problem.target
    residual, variance = problem.residual(mixture)
    rows = max(min(round(problem.count), _ROWS), 1)
    classes = torch.multinomial(mixture.weights.cpu(), rows, replacement=True, generator=generator)
    # The invariants ignore shifts, and white noise looks the same under any: none are drawn.
    noise = white_noise(table, (rows,), generator, residual.device)
    observed = mixture.coefficients[classes] + (variance * target.noise).sqrt() * noise
    sample = sum_coefficients(table, observed, problem.backend) / rows
    expected = target.values + residual
    # The fit takes the bias from the measured means, so each replicate takes it from its own.
    own_bias = table.noise_bias(sample, target.noise)
    error = (sample - variance * own_bias) - (expected - variance * target.bias)
    return expected + math.sqrt(rows / problem.count) * error


def _relative_errors(problem: Problem, mixture: Mixture, refits: Mixture) -> Tensor:
    colour = problem.target.colour
    # A complex coefficient of a real signal stands for its conjugate as well.
    counts = 2.0 - on(problem.table.real, mixture.weights).double()
    signals = colour(mixture.coefficients)
    errors = (counts * squared(colour(refits.coefficients) - signals)).sum((-2, -1))
    return (errors / (counts * squared(signals)).sum().clamp_min(1e-300)).sqrt()
