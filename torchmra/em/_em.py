"""``em``, and the refinement of a moment fit by it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._checks import (
    Backend,
    TensorLike,
    as_tensor,
    check_classes,
    check_count,
    check_number,
    check_seed,
    check_signals,
    check_weights,
    in_double,
)
from .._clock import Clock
from .._storage import PathLike
from ..data import Source, SourceLike
from ..moments import Moments
from ..monitor import Monitor
from ..solve import FitInterrupted, FitOptions, FitResult
from ._climb import Climb
from ._posterior import Parameters
from ._step import Stepper, Survey

_PAPER_ITERATIONS = 10_000
# The signals are taken to hold at least this share of the data's variance.
_LEAST_SIGNAL = 0.005


def em(
    source: SourceLike,
    K: int,
    sigma: float | None = None,
    init: TensorLike | FitResult | None = None,
    accelerate: bool = True,
    max_iter: int = _PAPER_ITERATIONS,
    seed: int | None = None,
    *,
    weights: TensorLike | None = None,
    prior_variance: float | None = None,
    max_seconds: float | None = None,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
) -> FitResult:
    """Estimate ``K`` signals by expectation-maximisation over classes and shifts.

    The paper's baseline has ``accelerate=False``, uniform ``weights`` and ``prior_variance=1``.

    Parameters
    ----------
    source
        Anything that :func:`compute_moments` takes and that can be read more than once. Each pass
        runs on the device of the batches.
    K : int
        The number of signals.
    sigma : float, optional
        The noise level; estimated by default.
    init : Tensor, array or FitResult, optional
        ``(K, L)`` signals to start from; Gaussian ones by default.
    accelerate : bool
        Follow each step by an extrapolation, which is kept only if it beats that step.
    max_iter : int
        The most EM steps. Each is one pass over the data, and so is each extrapolation; a first
        pass finds the data's mean and variance.
    seed : int, optional
        Seeds the start, and the revival of classes that lose their observations.
    weights : Tensor or array, optional
        ``(K,)`` class weights; estimated by default.
    prior_variance : float, optional
        Gives the signals the paper's prior ``N(0, prior_variance I)``. By default the prior has
        the mean and the variance of the data, so that scale and offset do not matter.
    max_seconds, log_dir, truth, backend
        As for :func:`fit`.
    """
    options = FitOptions(
        K=check_classes(K),
        sigma=sigma,
        weights=None if weights is None else as_tensor(weights, "weights"),
        max_seconds=max_seconds,
        seed=seed,
        backend=backend,
    ).checked()
    max_iter = check_count(max_iter, "max_iter")
    if prior_variance is not None:
        prior_variance = check_number(prior_variance, "prior_variance", positive=True)
    if isinstance(source, Moments):
        raise TypeError("EM needs the observations, not only their moments; give those.")
    given = init.signals if isinstance(init, FitResult) else init
    signals = None if given is None else check_signals(given, "init").detach()
    data = Source(source)
    data.require_repeatable("EM")
    with Monitor(log_dir, truth) as monitor, torch.no_grad():
        survey = Survey.of_source(data)
        if signals is not None and (
            signals.shape != (K, survey.L)
            or signals.is_complex() > isinstance(survey.level, complex)
        ):
            raise ValueError(
                f"init must have shape ({K}, {survey.L}) and be real if the data is, "
                f"not {signals.dtype} of shape {tuple(signals.shape)}."
            )
        clock = Clock(options.max_seconds)
        with clock.catching_interrupts():
            result = run_em(
                data,
                survey,
                options,
                init if isinstance(init, FitResult) else signals,
                clock,
                monitor,
                accelerate=accelerate,
                max_iter=max_iter,
                prior_variance=prior_variance,
            )
    if clock.interrupted:
        raise FitInterrupted(result)
    return result


def refine_result(
    source: Source,
    moments: Moments,
    result: FitResult,
    options: FitOptions,
    clock: Clock,
    monitor: Monitor,
    most_passes: float = math.inf,
) -> FitResult:
    """Accelerated EM from a moment fit. Spare signals stay spare."""
    used = (result.weights > 0) | (options.weights is not None)
    start = replace(result, signals=result.signals[used], weights=result.weights[used])
    options = replace(options, K=len(start.weights))
    refined = run_em(
        source, Survey.of_moments(moments), options, start, clock, monitor, most_passes=most_passes
    )
    if not refined.passes:
        return replace(result, converged=False)
    spare = len(used) - len(start.weights)
    return replace(
        refined,
        signals=torch.cat([refined.signals, refined.signals[:1].expand(spare, -1)]),
        weights=torch.nn.functional.pad(refined.weights, (0, spare)),
        cost=result.cost,
        start_costs=result.start_costs,
        costs_by_K=result.costs_by_K,
    )


def run_em(
    source: Source,
    survey: Survey,
    options: FitOptions,
    init: Tensor | FitResult | None,
    clock: Clock,
    monitor: Monitor,
    *,
    accelerate: bool = True,
    max_iter: int = _PAPER_ITERATIONS,
    most_passes: float = math.inf,
    prior_variance: float | None = None,
) -> FitResult:
    K, seed = check_classes(options.K), check_seed(options.seed)
    # Not the seed itself: with it, users often draw the very signals that are to be found.
    generator = torch.Generator().manual_seed(seed ^ 0x5EED5EED)
    sigma, weights = options.sigma, options.weights
    if isinstance(init, FitResult):
        sigma = (init.sigma or None) if sigma is None else sigma
        weights = init.weights.cpu() if weights is None else weights
        init = init.signals
    total = survey.variance or 1.0
    spread = prior_variance or max(total - (sigma or 0.0) ** 2, _LEAST_SIGNAL * total)
    stepper = Stepper(
        source,
        survey,
        prior_mean=0.0 if prior_variance is None else -survey.level,
        prior_variance=spread,
        free_weights=options.weights is None,
        free_sigma=options.sigma is None,
        most_passes=most_passes,
        clock=clock,
        monitor=monitor,
        backend=options.backend,
    )
    dtype = torch.cdouble if isinstance(survey.level, complex) else torch.double
    if init is None:
        signals = torch.randn(K, survey.L, dtype=dtype, generator=generator) * math.sqrt(spread)
    else:
        signals = in_double(init).cpu().to(dtype) - survey.level
    # An unknown sigma starts high, which anneals the first steps.
    variance = max(total if sigma is None else sigma**2, stepper.least_variance)
    start = Parameters(signals, check_weights(weights, K), variance)
    monitor.stage("EM", unit="passes")
    climb = Climb(stepper, generator, accelerate, prior_variance and math.sqrt(prior_variance))
    end = climb.run(start, max_iter)
    climb.record(last=True)
    history = torch.tensor(climb.objectives, dtype=torch.float64)
    order = torch.arange(K)
    if options.weights is None:
        order = end.weights.argsort(descending=True, stable=True)
    return FitResult(
        signals=(end.signals[order] + survey.level).to(stepper.device),
        weights=end.weights[order].to(stepper.device),
        sigma=math.sqrt(end.variance) if options.sigma is None else options.sigma,
        cost=-climb.objectives[-1] if climb.objectives else math.inf,
        start_costs=-history[-1:],
        converged=climb.converged,
        count=survey.count,
        passes=stepper.passes,
        log_posterior=history,
        seed=seed,
    )
