"""``em``: expectation-maximisation alone."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from .._result import FitInterrupted
from .._util.checks import (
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
from .._util.clock import Clock
from .._util.devices import moved, whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import Sampler, Source, SourceLike, warn_of_orientation
from ..moments import PublicMoments
from ..optim import FitOptions
from ..orbits import (
    Action,
    ActionFit,
    ActionSearch,
    ActionSettings,
    check_signals_of,
    refuse_with_action,
)
from ._action import fit_action, warn_of_time
from ._result import FitResult, action_of
from .fitting import (
    Context,
    Refinement,
    RefinementSettings,
    RowSearch,
    SignalFit,
    SignalSettings,
    to_result,
)
from .likelihood import DataStatistics
from .nuisances import check_model, check_room


@whatever_the_default
def em(
    source: SourceLike,
    K: int,
    sigma: float | None = None,
    init: TensorLike | FitResult | None = None,
    accelerate: bool = True,
    max_iter: int = RefinementSettings.max_iter,
    seed: int | None = None,
    *,
    weights: TensorLike | None = None,
    prior_variance: float | None = None,
    max_seconds: float | None = None,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
    model: str | Sequence[str] = "paper",
    max_shift: float | None = None,
    channel_axis: int | None = None,
    device: torch.device | str | None = None,
    action: Action | None = None,
    size_matters: bool | Literal["auto"] = "auto",
) -> FitResult:
    """Estimate ``K`` signals by expectation-maximisation over classes and shifts.

    Each step computes Eqs. (4.5) and (4.6). For the paper's own baseline, give
    ``accelerate=False``, uniform ``weights`` and ``prior_variance=1``.

    Parameters
    ----------
    source
        Anything that :func:`compute_moments` takes and that can be read more than once.
    K : int
        The number of signals.
    sigma : float, optional
        The noise level; estimated by default.
    init : Tensor, array or FitResult, optional
        ``(K, L)`` or ``(K, C, L)`` signals to start from; Gaussian ones by default.
    accelerate : bool
        Follow each step by an extrapolation, which is kept only if it beats that step.
    max_iter : int
        The most EM steps. Each is one pass over the data, and so is each extrapolation; a first
        pass finds the data's mean and variance.
    seed : int, optional
        Seeds the start, and the reseeding of classes that lose their observations.
    weights : Tensor or array, optional
        ``(K,)`` class weights; estimated by default.
    prior_variance : float, optional
        Gives the signals the paper's prior ``N(0, prior_variance I)``. By default the prior has
        the mean and the variance of the data, so that scale and offset do not matter.
    max_seconds, log_dir, truth, backend, max_shift, channel_axis, device, size_matters
        As for :func:`fit`.
    model : "paper", "auto" or names of nuisances
        As for :func:`fit`, but the paper's by default. With any other, and with channels or
        ``max_shift``, the start and the nuisances are first found on a sample of the rows.
    action : Action, optional
        As for :func:`fit`; by default that of ``init``. There is then no prior, and L-BFGS on the
        likelihood accelerates. Without ``init``, it goes on from the likeliest of eight starts.

    Returns
    -------
    FitResult
        As from :func:`fit`. Its ``log_posterior`` holds the objective after each step.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> result = mra.em(mra.simulate(truth, 2000, sigma=0.5, seed=0), K=2, seed=0)
    >>> mra.relative_error(truth, result.signals) < 0.05
    True
    """
    options = FitOptions(
        K=check_classes(K),
        sigma=sigma,
        weights=None if weights is None else as_tensor(weights, "weights"),
        max_seconds=max_seconds,
        seed=seed,
        backend=backend,
        model=check_model(model),
        max_shift=max_shift,
        size_matters=size_matters,
    ).checked()
    max_iter = check_count(max_iter, "max_iter")
    if prior_variance is not None:
        prior_variance = check_number(prior_variance, "prior_variance", positive=True)
    if isinstance(source, PublicMoments):
        raise TypeError("EM needs the observations, not only their moments; give those.")
    given = init.signals if isinstance(init, FitResult) else init
    if isinstance(init, FitResult) and action is None:
        action = action_of(init)
    if action is not None:
        refuse_with_action(
            channel_axis=channel_axis is not None,
            prior_variance=prior_variance,
            size_matters=size_matters != "auto",
        )
        work = partial(_under_action, init, _start(action, given, K))
        steps = ActionSettings(accelerate=accelerate, passes=max_iter)
        options = replace(options, refine=True)
        return fit_action(
            source, action, options, log_dir, truth, device, work=work, settings=steps
        )
    signals = None if given is None else check_signals(given, "init").detach()
    data = Source(source, device=device, channel_axis=channel_axis)
    data.require_repeatable("EM")
    settings = SignalSettings(refinement=RefinementSettings(accelerate, max_iter, prior_variance))
    truth = None if truth is None else check_signals(truth, "truth")
    with Monitor(log_dir, truth) as monitor, torch.no_grad():
        sampler = Sampler(data, check_seed(options.seed), settings=settings.sample)
        statistics = DataStatistics.of_source(data, sampler)
        if signals is not None:
            check_start(signals, K, statistics, "init")
        clock = Clock(options.max_seconds)
        start = init if isinstance(init, FitResult) else signals
        with clock.catching_interrupts():
            context = Context(options, settings, sampler.finish(), clock, monitor)
            warn_of_orientation(data, context.sample)
            fit = run_em(context, data, statistics, start)
    result = moved(to_result(fit, options, context.sample, data.channel_axis), data.home)
    if clock.interrupted:
        raise FitInterrupted(result)
    if clock.expired() and not result.converged:
        warn_of_time(options)
    return result


def run_em(
    context: Context, source: Source, statistics: DataStatistics, init: Tensor | FitResult | None
) -> SignalFit:
    options, refinement = context.options, Refinement(context, source, statistics)
    sigma, weights = options.sigma, options.weights
    if isinstance(init, FitResult):
        sigma = (init.sigma or None) if sigma is None else sigma
        weights = init.weights.cpu() if weights is None else weights
        init = init.signals
    signals = None if init is None else in_double(init).cpu().to(statistics.level.dtype)
    weights = check_weights(weights, check_classes(options.K))
    is_plain = not options.model and options.max_shift is None and options.size_matters is not False
    if is_plain and source.channel_axis is None:
        return refinement.from_signals(signals, weights, sigma)
    check_room(options.model, statistics.fourier.L)
    rows = RowSearch(replace(context))  # With a generator of its own.
    if signals is None:
        return refinement.run(rows.from_rows())
    return refinement.run(rows.from_signals(signals, weights, sigma or statistics.variance**0.5))


def _start(action: Action, given: TensorLike | None, K: int) -> Tensor | None:
    signals = None if given is None else check_signals_of(action, given, "init")
    if signals is not None and len(signals) != K:
        raise ValueError(f"init must hold K = {K} signals, not {len(signals)}.")
    return None if signals is None else in_double(signals.detach()).cpu()


def _under_action(init: object, signals: Tensor | None, search: ActionSearch) -> ActionFit:
    if isinstance(init, FitResult):
        return search.em(signals, init.weights.cpu(), init.sigma)
    return search.em(signals)


def check_start(signals: Tensor, K: int, statistics: DataStatistics, name: str) -> None:
    shape = (K, *statistics.fourier.shape)
    too_complex = signals.is_complex() > statistics.fourier.is_complex
    if signals.shape != shape or too_complex:
        raise ValueError(
            f"{name} must have shape {shape} and be real if the data is, "
            f"not {signals.dtype} of shape {tuple(signals.shape)}."
        )
