"""The fit of the plain moments: its starts, its finish, and the search for another answer."""

import math
from dataclasses import replace
from functools import partial
from itertools import count

import torch
from torch import Tensor

from ..optim import Minima, Restarts, adam_steps
from ..selection import Check, VerdictSettings
from ._flat import FlatModel, value_and_gradient
from ._run import ActionRun, inverse_root
from ._verdict import EXACT, ActionFit, Linearisation, centred


def fit_moments(run: ActionRun) -> tuple[ActionFit, Tensor]:
    """The fit, and where the best starts ended."""
    flat, settings, S = run.flat, run.settings, run.flat.options.restarts
    restarts = Restarts(S * (2 * settings.rounds - 1 if flat.options.temper else 1), run.clock)
    points, lowest = torch.zeros(0, flat.n, dtype=torch.float64), math.inf
    while not restarts.is_over:
        # Every other batch starts from the best point, with one class changed.
        starts = flat.draw(S, run.generator)
        if len(restarts) // S % 2:
            starts = _with_one_class_changed(run, points[restarts.best], starts)
        ends = _descend_starts(run, starts)
        points = torch.cat([points, ends.points])
        restarts.costs += ends.costs.tolist()
        costs = torch.tensor(restarts.costs, dtype=torch.float64)
        if not costs.isfinite().any():
            raise ValueError("The cost is NaN or infinite at every start; check the orbit.")
        if costs.min() < 0.999 * lowest:
            best, lowest = _finish(run, points[restarts.best]), float(costs.min())
            near = Linearisation(flat, best.points[0], run.count, run.generator)
        agreeing = costs.view(-1, S)[::2] < lowest + max(near.gain_limit / 4, 1e-3 * lowest)
        is_exact = run.count is None and best.costs[0] < EXACT
        needed = settings.quorum * (1 if near.fit().matches else 2)
        if is_exact or agreeing.sum() >= needed or (near.fit().matches and near.undetermined):
            break
    fit = near.fit().with_errors(near.variances, near.undetermined, "undetermined")
    if fit.verdict.passed:
        fit = _with_rivals(run, fit, points[costs < fit.cost + near.gain_limit])
    run.log(fit.point, "cost/total", fit.cost, last=True)
    converged = bool(best.converged[0]) and not run.clock.expired()
    # Ends that fit about as well come first, each cost once, and then the repeats and the rest.
    ranked, order = costs.sort()
    is_new = (ranked.diff(prepend=ranked[:1] * 0) > 1e-4 * ranked) & (
        ranked < fit.cost + near.gain_limit
    )
    ends_kept = points[order[is_new.logical_not().argsort(stable=True)[:S]]]
    return replace(fit, converged=converged, start_costs=costs), ends_kept


def judge_signals(run: ActionRun, signals: Tensor) -> ActionFit:
    """Of given signals, with all else that is unknown at its best."""
    flat = run.flat
    point = flat.encode(signals, None, flat.unit)
    for _ in range(2):  # The first curvature is of a distribution that may be far off.
        point = _finish(run, _with_best_variance(flat, point[None])[0], flat.sizes[0]).points[0]
    near = Linearisation(flat, point, run.count, run.generator)
    # A fit that is this near to the minimum passes, however precise the moments are.
    moved = flat.weights(point - near.step) - flat.weights(point)
    distance = max(
        centred(signals, float(near.change.norm() / signals.norm())), float(moved.norm())
    )
    fit = near.fit(slack=math.inf if distance < VerdictSettings.off_minimum else 1.0)
    undetermined = near.undetermined if fit.matches else 0
    return fit.with_errors(near.variances + near.change.square(), undetermined, "undetermined")


def _with_rivals(run: ActionRun, fit: ActionFit, ends: Tensor) -> ActionFit:
    """Full rank makes an answer unique only nearby. These ``ends`` fit about as well."""
    flat, signals = run.flat, fit.signals
    limit = max(3 * fit.expected_error, 0.01 / centred(signals, 1))
    for end in ends:
        if flat.symmetry.distance(signals, flat.signals(end)) > limit:
            # It may only have stopped early, in a flat valley.
            other = flat.signals(_finish(run, end).points[0])
            if (distance := flat.symmetry.distance(signals, other)) > limit:
                return replace(fit, expected_error=distance).plus(Check("rivals", distance, limit))
    return fit


def _with_one_class_changed(run: ActionRun, best: Tensor, fresh: Tensor) -> Tensor:
    """The class starts afresh, or is moved by an element that keeps most of it."""
    flat, starts = run.flat, best.repeat(len(fresh), 1)
    orbits = flat.atoms(best[None]).values.view(flat.K, -1, flat.D)
    u, weights = starts.split(flat.sizes, 1)[:2]
    weights.fill_(1.0)
    for number, k in enumerate(torch.randint(flat.K, (len(u),), generator=run.generator).tolist()):
        own = slice(k * flat.d, (k + 1) * flat.d)
        u[number, own] = fresh[number, own]
        if number % 4 and flat.d == flat.D:
            sizes = orbits[k].norm(dim=1) + 1e-300
            element = torch.multinomial((sizes / sizes.max()) ** 8, 1, generator=run.generator)
            u[number, own] = torch.linalg.solve(flat.axes, orbits[k, element][0] - flat.centre)
    return starts


def _descend_starts(run: ActionRun, points: Tensor) -> Minima:
    flat, calls = run.flat, count()

    def evaluate(points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        costs, gradients = _least_cost(flat, points, starts)
        if run.monitor.logging and not next(calls) % run.settings.solver.check_every:
            with run.monitor.off_the_clock():
                lowest, leader = costs.nan_to_num(math.inf).min(0)
                point = _with_best_variance(flat, points[leader, None])[0]
                run.log(point, "cost/total", float(lowest))
        return costs, gradients

    if flat.options.optimizer == "adam":
        for _ in adam_steps([(points, 0.05)], run.settings.adam_steps, lambda done: 1 - done):
            costs, points.grad = evaluate(points, points)
            if run.clock.expired():
                break
        ends = Minima(points.detach(), costs.nan_to_num(math.inf), costs.isfinite())
    else:
        # Each kind of coordinate is scaled by its curvature at a start, along a random direction.
        kinds = torch.arange(len(flat.sizes)).repeat_interleave(torch.tensor(flat.sizes))
        signs = torch.randn(flat.n, generator=run.generator).sign().double()
        steps = 1e-4 * torch.nn.functional.one_hot(kinds).T * signs
        moved = torch.cat([flat.features(points[:1] + step) for step in steps])
        slopes = (moved - flat.features(points[:1])).norm(dim=1) / steps.norm(dim=1)
        root = slopes.reciprocal().where(slopes > 1e-9, 0.0)[kinds].diag()
        ends = run.descend(evaluate, points, root, run.settings.start, EXACT / 100)
    return ends._replace(points=_with_best_variance(flat, ends.points))


def _finish(run: ActionRun, point: Tensor, held: int = 0) -> Minima:
    """The nearest minimum, with the first so many coordinates held."""
    flat = run.flat
    root = inverse_root(flat.normal(flat.features, point)[held:, held:])
    root = torch.nn.functional.pad(root, (0, 0, held, 0))
    ends = run.descend(partial(_least_cost, flat), point[None], root, run.settings.finish, EXACT**2)
    return ends._replace(points=_with_best_variance(flat, ends.points))


def _least_cost(flat: FlatModel, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """With its gradient, at the best sigma unless that is known."""
    variance = None if flat.options.sigma is None else flat.options.sigma**2

    def cost(points: Tensor) -> Tensor:
        return flat.cost.residual(*flat.cost.of_atoms(flat.atoms(points)), variance).square().sum(1)

    parts = [value_and_gradient(cost, part) for part in points.split(flat.together)]
    costs, gradients = map(torch.cat, zip(*parts, strict=True))
    return costs, gradients


def _with_best_variance(flat: FlatModel, points: Tensor) -> Tensor:
    parts = (flat.cost.of_atoms(flat.atoms(part)) for part in points.split(flat.together))
    return flat.with_variance(points, torch.cat([flat.cost.best_variance(*own) for own in parts]))
