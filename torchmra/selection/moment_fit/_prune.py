"""Dropping the signals that the data does not call for."""

import math

import torch

from ...loss import EXACT, Mixture
from ...optim import QUENCH, Objective, Run
from ._finish import Solution, finish

# A signal may be spare if doing without it multiplies the cost by less than this.
_SPARE_COST = 4.0


def prune(run: Run, best: Solution) -> Solution:
    """The fit with the fewest signals that still explains the data, if there is one."""
    problem, mixture, cost = run.problem, best.minimum, best.cost
    while problem.weights is None and mixture.K > 1 and not run.clock.expired():
        objective = Objective(problem, mixture.K - 1)
        ends = run.descend(objective, objective.encode(_one_fewer(mixture)), QUENCH, quiet=True)
        if not ends.costs.min() < _SPARE_COST * cost + math.sqrt(EXACT) * problem.size:
            break
        smaller = finish(run, objective.decode(ends.points[int(ends.costs.argmin())]))
        if smaller.goodness.fits_data:
            best = smaller
        elif problem.count is not None:
            break
        mixture, cost = smaller.minimum, min(smaller.cost, cost)
    return best


def _one_fewer(mixture: Mixture) -> Mixture:
    """Two starts: without the lightest signal, and with the two most alike made one."""
    K, weights = mixture.K, mixture.weights
    spectra = mixture.coefficients.abs()
    distances = torch.cdist(spectra, spectra).fill_diagonal_(torch.inf)
    duplicate = min(divmod(int(distances.argmin()), K), key=lambda k: float(weights[k]))
    dropped = torch.tensor([int(weights.argmin()), duplicate], device=weights.device)
    merged = weights.repeat(2, 1).scatter_add(
        1, distances[dropped].argmin(1, keepdim=True), weights[dropped, None]
    )
    others = torch.arange(K - 1, device=weights.device)
    kept = others + (others >= dropped[:, None])
    return Mixture(mixture.coefficients[kept], merged.gather(1, kept))
