"""Adam: the one loop that drives it, and its descent from a batch of starts."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..loss import import_geoopt
from ._lbfgs import Minima, Watcher
from ._objective import Objective
from ._options import SolverSettings
from ._parameters import manifold_of


def adam_steps(
    rates: Sequence[tuple[Tensor, float]],
    steps: int,
    schedule: Callable[[float], float],
    *,
    betas: tuple[float, float] = (0.9, 0.99),
    eps: float = 1e-12,
) -> Iterator[int]:
    """Count the steps. The loop's body sets the gradients, and a step follows each time it ends.

    ``rates`` holds each parameter with its learning rate. ``schedule`` gives a factor on those from
    the share of the steps that is done. Parameters on geoopt's manifolds stay on them.
    """
    free: list[dict[str, object]] = []
    bound: list[dict[str, object]] = []
    for parameter, rate in rates:
        groups = free if manifold_of(parameter) is None else bound
        groups.append({"params": [parameter], "initial_lr": rate})
    # geoopt's Adam does not converge on complex parameters, so it only gets those that need it.
    optimizers = [torch.optim.Adam(free, betas=betas, eps=eps)] if free else []
    if bound:
        optimizers.append(import_geoopt().optim.RiemannianAdam(bound, betas=betas, eps=eps))
    for step in range(steps):
        yield step
        factor = schedule(step / steps)
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["lr"] = factor * group["initial_lr"]
            optimizer.step()


def adam(
    objective: Objective, points: Tensor, settings: SolverSettings, *, floor: float, watch: Watcher
) -> Minima:
    """Descend from each row of ``points``, and return the best that each reached."""
    split, radius = objective.split, objective.radius
    unit = float(points[:, :split].nan_to_num(0, 0, 0).abs().mean()) or 1.0
    signals, weights = points[:, :split] / unit, points[:, split:] / radius
    if objective.on_sphere and weights.shape[1] > 1:
        geoopt = import_geoopt()
        weights = geoopt.ManifoldParameter(weights, manifold=geoopt.Sphere())
    first, last = settings.adam_rates
    rates = [(signals, first), (weights, first / 5)] if objective.free else [(signals, first)]

    def schedule(done: float) -> float:
        return float((last / first) ** max(2 * done - 1, 0))

    best, lowest = points, points.new_full((len(points),), torch.inf)
    converged, checked = torch.zeros_like(lowest, dtype=torch.bool), lowest
    for step in adam_steps(rates, settings.adam_steps, schedule, eps=1e-30):
        points = torch.cat([signals.data * unit, weights.data * radius], 1)
        costs, gradients = objective(points)
        better = costs < lowest
        best, lowest = points.where(better[:, None], best), costs.where(better, lowest)
        signals.grad, weights.grad = gradients[:, :split] * unit, gradients[:, split:] * radius
        if (step + 1) % settings.adam_check_every == 0:
            converged = (lowest <= floor) | (checked - lowest <= settings.adam_tolerance * lowest)
            checked = lowest
            if watch(points, costs, gradients) or (lowest <= floor).all():
                break
    return Minima(best, lowest, converged)
