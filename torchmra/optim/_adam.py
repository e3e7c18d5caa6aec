"""geoopt's RiemannianAdam, batched over starts."""

import math

import torch
from torch import Tensor

from ..loss import import_geoopt
from ._lbfgs import Minima, Watcher
from ._objective import Objective

_STEPS = 3000
# Rates are in units of the typical coordinate. They hold for the first half, then decay.
_FIRST_RATE, _LAST_RATE = 0.1, 1e-5
_CHECK_EVERY = 50
_SETTLED = 1e-3


def adam(objective: Objective, points: Tensor, *, floor: float, watch: Watcher) -> Minima:
    """Descend from each row of ``points``, and return the best that each reached."""
    geoopt = import_geoopt()
    split, radius = objective.split, objective.radius
    unit = float(points[:, :split].nan_to_num(0, 0, 0).abs().mean()) or 1.0
    signals = geoopt.ManifoldParameter(points[:, :split] / unit, manifold=geoopt.Euclidean())
    on_sphere = objective.on_sphere and points.shape[1] - split > 1
    manifold = geoopt.Sphere() if on_sphere else geoopt.Euclidean()
    weights = geoopt.ManifoldParameter(points[:, split:] / radius, manifold=manifold)
    groups: list[dict[str, object]] = [{"params": [signals]}]
    if objective.free:
        groups.append({"params": [weights], "lr": _FIRST_RATE / 5})
    optimizer = geoopt.optim.RiemannianAdam(groups, lr=_FIRST_RATE, betas=(0.9, 0.99), eps=1e-30)
    decay = math.exp(math.log(_LAST_RATE / _FIRST_RATE) / (_STEPS / 2))
    best, best_costs = points, points.new_full((len(points),), torch.inf)
    converged, checked = torch.zeros_like(best_costs, dtype=torch.bool), best_costs
    for step in range(1, _STEPS + 1):
        points = torch.cat([signals.data * unit, weights.data * radius], 1)
        costs, gradients = objective(points)
        better = costs < best_costs
        best, best_costs = (
            torch.where(better[:, None], points, best),
            costs.where(better, best_costs),
        )
        signals.grad, weights.grad = gradients[:, :split] * unit, gradients[:, split:] * radius
        optimizer.step()
        if 2 * step > _STEPS:
            for group in optimizer.param_groups:
                group["lr"] *= decay
        if step % _CHECK_EVERY == 0:
            converged = (best_costs <= floor) | (checked - best_costs <= _SETTLED * best_costs)
            checked = best_costs
            if watch(points, costs, gradients) or (best_costs <= floor).all():
                break
    return Minima(best, best_costs, converged)
