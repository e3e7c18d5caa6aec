"""What a search found, in plain coordinates and in any space."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...loss import Mixture, squared
from ...moments import Space
from .. import _thresholds as thresholds
from .._checks import NO_SIGNAL, Check, Verdict, tiny_class
from ._competing_minima import competing_distance
from ._search import Search


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Fields without a note are as in :class:`FitResult`."""

    space: Space
    coefficients: Tensor
    """``(K, H)``, without the spare signals."""
    weights: Tensor
    noise: Tensor
    """``(H,)``: the variance of each coefficient's noise."""
    sigma: float
    cost: float
    starts: Mixture
    """Where the plain starts ended."""
    start_costs: Tensor
    converged: bool
    expected_error: float | None
    verdict: Verdict | None
    nuisances: dict[str, float] = field(default_factory=dict)
    outliers: int = 0
    costs_by_K: Tensor | None = None

    @classmethod
    def of(cls, search: Search) -> "Estimate":
        run, best, problem = search.run, search.best, search.run.problem
        space, target, goodness = problem.moment_model.space, problem.target, best.goodness
        weights, sigma = best.mixture.weights, run.options.sigma
        noise = best.recovered.noise * target.amplitude.square()
        if sigma is None:
            counts = space.counts(noise) * (target.noise > 0)
            sigma = math.sqrt((counts * noise).sum() / counts.sum().clamp_min(1))
        checks = list(goodness.checks)
        if goodness.fits_data and problem.weights is None:
            # A spike may take several classes, so the strongest need not be the lightest.
            strongest = int(squared(best.mixture.coefficients).sum(1).argmax())
            checks.append(tiny_class(weights, strongest, problem.count or math.inf))
        # With no equation to spare, several exact solutions are the rule.
        unique = space.most_classes(problem.weights is not None, 1 + (problem.variance is None))
        starts, error = search.starts.mixtures, goodness.expected_error
        if error is not None and problem.count is not None:
            numbers = int(space.counts(torch.zeros(())).sum())
            error *= merging_factor(run.options.K, len(weights), problem.count, numbers)
            if goodness.fits_data and error > thresholds.GOOD_ERROR:
                error = max(error, competing_distance(search))
        if unique < len(weights) or not problem.has_room_for(len(weights)):
            error = math.inf
        return cls(
            space=space,
            coefficients=target.colour(best.recovered.coefficients),
            weights=weights,
            noise=noise,
            sigma=sigma,
            cost=best.cost,
            starts=Mixture(target.colour(starts.coefficients), starts.weights),
            start_costs=search.starts.costs,
            converged=best.converged and (bool(goodness.fits_data) or not run.clock.expired()),
            expected_error=error,
            verdict=None if goodness.fits_data is None else Verdict(tuple(checks), goodness.misfit),
            nuisances={name: float(size) for name, size in best.recovered.sizes.items()},
        )

    @property
    def fits_data(self) -> bool | None:
        return None if self.verdict is None else self.verdict.passed

    @property
    def is_noise(self) -> bool:
        return self.verdict is not None and NO_SIGNAL in self.verdict.failed

    def checked_by(self, *checks: Check) -> "Estimate":
        return self if self.verdict is None else replace(self, verdict=self.verdict.plus(*checks))

    def rendered(self, K: int | str, sort: bool) -> tuple[Tensor, Tensor]:
        """``K`` estimates and their weights; see :func:`complete`."""
        return complete(self.space.render(self.coefficients), self.weights, K, sort)


def merging_factor(asked: int | str, used: int, count: float, numbers: int) -> float:
    """By how much the error may grow if fewer classes are ``used`` than were ``asked`` for.

    Two classes pass for one until they are some ``(rows / numbers) ^ (1/4)`` errors apart.
    """
    if isinstance(asked, str) or asked <= used:
        return 1.0
    return max(1.5 * math.pow(count / used / numbers, 0.25), 1.0)


def complete(estimates: Tensor, weights: Tensor, K: int | str, sort: bool) -> tuple[Tensor, Tensor]:
    """``K`` estimates, heaviest first if ``sort``; spare ones repeat the first, with weight 0."""
    if not sort:
        return estimates, weights.clone()
    order = weights.argsort(descending=True, stable=True)
    spare = 0 if isinstance(K, str) else K - len(weights)
    padded = torch.nn.functional.pad(weights[order], (0, spare))
    return estimates[torch.cat([order, order[:1].expand(spare)])], padded
