"""``fit`` and ``em`` under an action: the pass, the search of ``orbits/``, and the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from .._result import FitInterrupted, verdict_fields
from .._util.checks import TensorLike, check_seed, warn
from .._util.clock import Clock
from .._util.devices import home_of, moved
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import Sampler, Source
from ..optim import FitOptions
from ..orbits import (
    Action,
    ActionFit,
    ActionSearch,
    ActionSettings,
    Central,
    MomentPlan,
    check_signals_of,
    measure,
    orbit_shape,
    read,
    refuse_with_action,
    stored_action,
)
from ._result import FitResult


def fit_action(
    source: Any,
    action: Action,
    options: FitOptions,
    log_dir: PathLike | None,
    truth: TensorLike | None,
    device: torch.device | str | None,
    order: int = 3,
    components: int | TensorLike | None = None,
    work: Callable[[ActionSearch], ActionFit] = ActionSearch.fit,
    settings: ActionSettings = ActionSettings(),
) -> FitResult:
    plan = MomentPlan.checked(
        order, components, orbit_shape(action, options.most_K if options.K != "auto" else 1)[1:]
    )
    refuse_with_action(
        weighting=options.weighting != "whitened",
        model=options.model not in ("auto", ()),
        max_shift=options.max_shift is not None,
    )
    truth = (
        None if truth is None else check_signals_of(action, truth, "truth").detach().cpu().double()
    )
    with Monitor(log_dir, truth) as monitor:
        data = read(source, action, device)
        result = run_action(data, action, options, plan, monitor, work, settings)
    if options.max_seconds and not result.converged and isinstance(data, Source):
        warn_of_time(options)
    return result


def run_action(
    data: Source | Central,
    action: Action,
    options: FitOptions,
    plan: MomentPlan,
    monitor: Monitor,
    work: Callable[[ActionSearch], ActionFit] = ActionSearch.fit,
    settings: ActionSettings = ActionSettings(),
) -> FitResult:
    sampler = again = None
    if isinstance(data, Source):
        if options.refine is True:
            (again := data).require_repeatable("Refinement")
        sampler = (
            Sampler(data, check_seed(options.seed), settings=settings.sample)
            if options.refine
            else None
        )
        data = measure(data, orbit_shape(action)[1:], plan, sampler)
    elif options.refine is True:
        raise ValueError("Refinement needs the observations, not only their moments; give those.")
    clock, home = Clock(options.max_seconds), home_of(data.mean.device)
    with clock.catching_interrupts(), torch.inference_mode(False), torch.no_grad():
        moments, sample = data.for_search(plan.order), sampler.finish() if sampler else None
        fit = work(ActionSearch(action, moments, options, clock, monitor, sample, again, settings))
        result = moved(_result(fit, options, moments.count), home)
        assert result.action is not None
        result.action.to(home)
    if clock.interrupted:
        raise FitInterrupted(replace(result, converged=False))
    return result


def warn_of_time(options: FitOptions) -> None:
    warn(
        f"The fit was stopped at max_seconds = {options.max_seconds:g}. This is the best result so "
        "far; allow more time for a better one."
    )


def _result(fit: ActionFit, options: FitOptions, count: int | None) -> FitResult:
    flat, point = fit.flat, fit.point
    signals, weights, action = fit.signals, flat.weights(point), flat.fitted_action(point)
    if options.weights is None:
        weights, order = weights.sort(descending=True, stable=True)
        signals = signals[order]
    return FitResult(
        signals=signals,
        weights=weights,
        sigma=float(flat.variance(point).relu().sqrt()) if options.sigma is None else options.sigma,
        cost=fit.cost,
        start_costs=weights.new_tensor([fit.cost]) if fit.start_costs is None else fit.start_costs,
        converged=fit.converged,
        expected_error=fit.expected_error,
        **verdict_fields(fit.verdict),
        count=count,
        fallback=fit.fallback,
        passes=fit.passes,
        sample_count=fit.sample_count,
        log_posterior=fit.log_posterior,
        costs_by_K=fit.costs_by_K,
        seed=check_seed(options.seed),
        action=action,
        _inner=stored_action(action, signals),
    )
