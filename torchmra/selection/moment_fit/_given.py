"""The test of a mixture that was found elsewhere.

The bootstrap tests a minimum of the cost, so the nearest one is found first. The mixture itself
must then be close to that minimum, or cost no more than the true signals would.
"""

import math
from dataclasses import replace

import scipy
import torch
from torch import Tensor

from ..._util.checks import check_seed
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...loss import Mixture, Problem, as_reals
from ...moments import Sums
from ...optim import FitOptions, Objective, Starts, make_problem
from .._checks import Check, Verdict
from ._bootstrap import CheckedRun, compare, offset_factor
from ._search import Estimate, MomentSearch, finish, relative_distance
from ._settings import MomentFitSettings


def judge_given(
    sums: Sums,
    coefficients: Tensor,
    weights: Tensor | None,
    options: FitOptions,
    settings: MomentFitSettings = MomentFitSettings(),
) -> Estimate:
    """Of plain ``coefficients`` ``(K, H)``. Without ``weights``, they get the best ones."""
    problem = make_problem(sums, options)
    generator = torch.Generator().manual_seed(check_seed(options.seed))
    run = CheckedRun(problem, options, settings.solver, generator, Clock(), Monitor())
    whitened = problem.target.whiten(coefficients)
    shares = _best_weights(problem, whitened) if weights is None else weights
    start = Mixture(whitened[shares > 0], shares[shares > 0])
    best, objective = finish(run, start, settings), Objective(problem, start.K)
    starts = Starts(objective, objective.encode(best.minimum[None]), shares.new_tensor([best.cost]))
    nearest = Estimate.of(MomentSearch(run, starts, best, settings))
    assert nearest.verdict is not None

    given = Mixture(whitened, _best_weights(best.problem, whitened) if weights is None else weights)
    distance = relative_distance(sums.space, nearest.coefficients, coefficients[shares > 0])
    harm = max(
        distance * offset_factor(problem, best.mixture),
        float((given.weights[shares > 0] - nearest.weights).abs().max()),
    )
    checks, misfit = nearest.verdict.checks, nearest.verdict.misfit
    if nearest.verdict.passed and harm > settings.verdict.off_minimum:
        excess, limit = math.inf, 1.0
        if (typical := best.goodness.costs_of_truth) is not None:
            cost = float(best.problem.terms(given).sum())
            excess, limit = compare(cost, typical, settings.verdict.cost_deviations)
            misfit = max(misfit or 0.0, excess)
        checks += (Check("off_minimum", excess, limit, harm),)
    error = nearest.expected_error
    return replace(
        nearest,
        coefficients=coefficients,
        weights=given.weights,
        sigma=math.sqrt(best.problem.project(given).variance),
        expected_error=None if error is None else math.hypot(error, distance),
        verdict=Verdict(checks, misfit),
    )


def _best_weights(problem: Problem, coefficients: Tensor) -> Tensor:
    """The residual is linear in the weights and in ``sigma^2``, none of which can be negative."""
    target, K = problem.target, len(coefficients)
    alone = problem.table.contract(coefficients[:, None], target.noise.new_ones(K, 1))
    # With weights that sum to one, the residual is the weighted sum of each signal's own.
    columns = alone - target.values + (problem.variance or 0.0) * target.bias
    if problem.variance is None:
        columns = torch.cat([columns, target.bias[None]])
    matrix = as_reals(columns * problem.entry_weights.sqrt()).T.cpu()
    # Scaling a solution scales its residual, so any pull on the sum gives the same proportions.
    pull = float(matrix[:, :K].norm(dim=0).min()) or 1.0
    matrix = torch.cat([pull * (torch.arange(len(columns)) < K)[None].double(), matrix])
    wanted = torch.nn.functional.pad(matrix[0, :1], (0, len(matrix) - 1))
    found = torch.from_numpy(scipy.optimize.nnls(matrix.numpy(), wanted.numpy())[0][:K])
    return (found / found.sum()).to(coefficients.device)
