"""The test of a mixture that was found elsewhere.

The bootstrap tests a minimum of the cost, so the nearest one is found first. The mixture itself
must then be close to that minimum, or do as well as the true signals and weights would.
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
from .._checks import DEVIATIONS, Check, Verdict
from ._bootstrap import CheckedRun, compare, offset_factor, sampling_errors
from ._search import Estimate, MomentSearch, finish, relative_distance
from ._settings import MomentFitSettings

# A class that varies by less than this share of the data counts as flat.
_FLAT = 1e-3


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

    problem, least = best.problem, settings.verdict.off_minimum
    suited = Mixture(whitened, _best_weights(problem, whitened))
    given = suited if weights is None else Mixture(whitened, weights)
    distance = relative_distance(sums.space, nearest.coefficients, coefficients[shares > 0])
    harm = max(
        distance * offset_factor(problem, best.mixture),
        float((given.weights[shares > 0] - nearest.weights).abs().max()),
    )
    checks, misfit = nearest.verdict.checks, nearest.verdict.misfit
    if nearest.verdict.passed and max(harm, _worst_class(sums, best.mixture, start)) > least:
        excess, limit = math.inf, 1.0
        if problem.count is not None:
            costs, spreads = _of_truth(replace(run, problem=problem), best.mixture, settings)
            cost = float(problem.terms(suited).sum())
            excess, limit = compare(cost, costs, settings.verdict.cost_deviations)
            misfit, allowed = max(misfit or 0.0, excess), max(least, DEVIATIONS * spreads)
            excess = max(
                excess, limit * float((given.weights - suited.weights).abs().max()) / allowed
            )
        checks += (Check("off_minimum", excess, limit, harm),)
    error = nearest.expected_error
    return replace(
        nearest,
        coefficients=coefficients,
        weights=given.weights,
        sigma=math.sqrt(problem.project(suited).variance),
        expected_error=None if error is None else math.hypot(error, distance),
        verdict=Verdict(checks, misfit),
    )


def _worst_class(sums: Sums, nearest: Mixture, given: Mixture) -> float:
    """The largest relative distance between two classes, whitened and without their means.

    Neither a strong frequency nor a large class can hide a wrong shape from it.
    """
    varying, distances = torch.arange(sums.space.table.coefficients) >= sums.space.table.means, []
    for near, other in zip(
        nearest.coefficients * varying, given.coefficients * varying, strict=True
    ):
        share = min(float(near.abs().max()) / _FLAT, 1.0)
        distances.append(share * relative_distance(sums.space, near[None], other[None]))
    return max(distances)


def _of_truth(run: CheckedRun, truth: Mixture, settings: MomentFitSettings) -> tuple[Tensor, float]:
    """What true signals cost at their best weights, and the largest standard error of those.

    At the true weights, the classes' chance shares could outweigh all else in the cost.
    """
    problem = run.problem
    alone, roots = _alone(problem, truth.coefficients), problem.entry_weights.sqrt()
    free = alone[1:] - alone[0]
    free = free if problem.variance is not None else torch.cat([free, problem.target.bias[None]])
    free, costs, moves = as_reals(free * roots), [], []
    sizes = free.norm(dim=1, keepdim=True).clamp_min(1e-300)
    solver = torch.linalg.pinv(free / sizes) / sizes.T
    for errors in sampling_errors(run, truth, settings.replicates):
        weighted = as_reals(errors * roots)
        moves.append(weighted @ solver)
        costs.append((weighted - moves[-1] @ free).square().sum(1))
    others = torch.cat(moves)[:, : truth.K - 1]
    return torch.cat(costs), float(torch.cat([others, others.sum(1, True)], 1).std(0).max())


def _alone(problem: Problem, coefficients: Tensor) -> Tensor:
    """``(K, T)``: the entries of each signal."""
    ones = problem.target.noise.new_ones(len(coefficients), 1)
    return problem.table.contract(coefficients[:, None], ones)


def _best_weights(problem: Problem, coefficients: Tensor) -> Tensor:
    """The residual is linear in the weights and in ``sigma^2``, none of which can be negative."""
    target, K, alone = problem.target, len(coefficients), _alone(problem, coefficients)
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
