"""Fitting signals to their moments: the search, set up for cyclic shifts."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from .._checks import (
    MAX_RESTARTS,
    Backend,
    check_choice,
    check_classes,
    check_count,
    check_number,
    check_seed,
    check_weights,
)
from .._clock import Clock
from ..model import Simplex, Weighting, paper_weights, signal_target, whitened_weights
from ..moments import Moments, most_signals, on
from ..monitor import Monitor
from ._problem import Mixture, Problem
from ._result import FitResult
from ._search import Optimizer, Search, Solution

# K="auto" gives each K this share of the tempering budget: those that are too small use it all.
_AUTO_SHARE = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class FitOptions:
    """The arguments of :func:`fit`, checked before any data is read."""

    K: int | Literal["auto"]
    sigma: float | None = None
    weights: Tensor | None = None
    optimizer: Optimizer = "lbfgs"
    weighting: Weighting = "whitened"
    restarts: int = 8
    temper: bool = True
    refine: bool = False
    max_seconds: float | None = None
    seed: int | None = None
    simplex: Simplex = "sphere"
    max_K: int = 8
    backend: Backend = "auto"

    def checked(self) -> "FitOptions":
        check_choice(self.optimizer, "optimizer", "lbfgs", "adam")
        check_choice(self.weighting, "weighting", "whitened", "paper")
        check_choice(self.simplex, "simplex", "sphere", "softmax")
        check_choice(self.backend, "backend", "auto", "torch")
        K, weights, seconds = self.K, self.weights, self.max_seconds
        if isinstance(K, str):
            if K != "auto":
                raise ValueError(f"K must be a whole number or 'auto', not {K!r}.")
            if weights is not None:
                raise ValueError(
                    "Known weights fix K, so K cannot be 'auto'; give one or the other."
                )
        else:
            K = check_classes(K)
            weights = None if weights is None else check_weights(weights, K).detach().cpu().double()
        return replace(
            self,
            K=K,
            sigma=None if self.sigma is None else check_number(self.sigma, "sigma"),
            weights=weights,
            restarts=check_count(self.restarts, "restarts", 1, MAX_RESTARTS),
            max_seconds=seconds
            if seconds is None
            else check_number(seconds, "max_seconds", positive=True),
            seed=check_seed(self.seed),
            max_K=check_classes(self.max_K),
        )


def signal_search(moments: Moments, options: FitOptions, clock: Clock, monitor: Monitor) -> Search:
    moments._check_single()
    moments = replace(moments, _packed=moments._packed.detach(), _pivot=moments._pivot.detach())
    moments = moments._double()
    if not moments._packed.isfinite().all():
        raise ValueError("The moments hold NaN or infinity; check the observations behind them.")
    space, target = moments._space, signal_target(moments, options.weighting)
    problem = Problem(
        space.table,
        target,
        whitened_weights(space.table, target.amplitude),
        None if options.sigma is None else options.sigma**2,
        None if options.weights is None else options.weights.to(target.amplitude),
        None if moments._tally is None else moments._tally.effective,
        options.simplex,
        options.backend,
    )
    if options.weighting == "paper":
        multiplicity = space.multiplicity(target.amplitude)
        degree = on(space.table.degree, multiplicity)
        variance = multiplicity.new_tensor([problem.largest_variance()])
        weights = paper_weights(multiplicity, degree, space.L, space.L, variance)
        problem = replace(problem, entry_weights=weights)

    def render(mixture: Mixture) -> Tensor:
        return space.synthesise(target.colour(mixture.coefficients))

    return Search(
        problem,
        torch.Generator().manual_seed(check_seed(options.seed)),
        clock,
        monitor,
        render,
        options.optimizer,
        options.restarts,
        options.temper,
        reweight=options.weighting == "whitened",
    )


def fit_moments(
    moments: Moments, options: FitOptions, search: Search
) -> tuple[FitResult, Solution]:
    """Run the ``search`` that :func:`signal_search` set up for these arguments."""
    shape = moments.L, moments._space.is_complex, options.weights is not None
    # With no equation to spare, several exact solutions are the rule.
    bound, unique = most_signals(*shape), most_signals(*shape, spare=1 + (options.sigma is None))
    costs_by_K = None
    if options.K == "auto":
        solution, costs_by_K = _choose_K(search, min(options.max_K, bound))
        K = solution.mixture.K
    else:
        if (K := options.K) > bound:
            warnings.warn(
                f"K = {K} is above {bound}, the most that the moments of length {moments.L} can "
                "identify: the answer is not unique. Lower K, or use longer signals.",
                stacklevel=5,
            )
        solution = search.solve(K)
    if search.monitor.logging:
        search.record(solution, last=True)
    mixture, trust = complete(solution.mixture, K, options.weights is None), solution.trust
    assert search.render is not None
    result = FitResult(
        signals=search.render(mixture),
        weights=mixture.weights,
        sigma=math.sqrt(solution.variance) if options.sigma is None else options.sigma,
        cost=solution.cost,
        start_costs=solution.start_costs,
        converged=solution.converged and (bool(trust.fits_data) or not search.clock.expired()),
        expected_error=math.inf if unique < solution.mixture.K else trust.expected_error,
        fits_data=trust.fits_data,
        misfit=trust.misfit,
        count=moments.count,
        costs_by_K=costs_by_K,
        seed=check_seed(options.seed),
    )
    return result, solution


def complete(mixture: Mixture, K: int, sort: bool) -> Mixture:
    """``K`` signals, heaviest first if ``sort``; spare ones repeat the first, with weight 0."""
    if not sort:
        return Mixture(mixture.coefficients, mixture.weights.clone())
    order = mixture.weights.argsort(descending=True, stable=True)
    coefficients = mixture.coefficients[torch.cat([order, order[:1].expand(K - mixture.K)])]
    return Mixture(
        coefficients, torch.nn.functional.pad(mixture.weights[order], (0, K - mixture.K))
    )


def _choose_K(search: Search, most: int) -> tuple[Solution, Tensor]:
    """The first K that explains the data or, if none does, the one that lowers the cost most."""
    solutions = [search.solve(1, _AUTO_SHARE)]
    while (
        not solutions[-1].trust.fits_data and len(solutions) < most and not search.clock.expired()
    ):
        solutions.append(search.solve(len(solutions) + 1, _AUTO_SHARE))
    costs = torch.tensor([solution.cost for solution in solutions], dtype=torch.float64)
    if solutions[-1].trust.fits_data or len(solutions) == 1:
        return solutions[-1], costs[: solutions[-1].mixture.K]
    return solutions[1 + int((costs[1:] / costs[:-1]).argmin())], costs
