"""``fit``: the pass, the search and the refinement, in one call."""

from dataclasses import replace
from typing import Literal

import torch
import torch.distributed as dist

from ._checks import Backend, TensorLike, as_tensor
from ._clock import Clock
from ._storage import PathLike
from .data import Source, SourceLike, stored_moments, sum_source
from .em import refine_result
from .model import Simplex, Weighting
from .moments import Moments
from .monitor import Monitor
from .solve import FitInterrupted, FitOptions, FitResult, Optimizer, fit_moments, signal_search


def fit(
    source_or_moments: "SourceLike | Moments",
    K: int | Literal["auto"],
    sigma: float | None = None,
    weights: TensorLike | None = None,
    optimizer: Optimizer = "lbfgs",
    weighting: Weighting = "whitened",
    restarts: int = 8,
    temper: bool = True,
    refine: bool = False,
    max_seconds: float | None = None,
    seed: int | None = None,
    *,
    simplex: Simplex = "sphere",
    max_K: int = 8,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
) -> FitResult:
    """Recover ``K`` signals and their weights from shifted, noisy, unlabelled observations.

    Parameters
    ----------
    source_or_moments
        Anything that :func:`compute_moments` takes, or :class:`Moments`. The work is done on
        the device of the data.
    K : int or "auto"
        The number of signals, or the smallest up to ``max_K`` that explains the data.
    sigma : float, optional
        The noise level; estimated by default.
    weights : Tensor or array, optional
        ``(K,)`` mixing weights; estimated by default.
    optimizer : {"lbfgs", "adam"}
        What drives the starts. The best of them is always finished by L-BFGS.
    weighting : {"whitened", "paper"}
        The cost; see :class:`MomentLoss`.
    restarts : int
        How many random starts to run, as one batch.
    temper : bool
        If no start explains the data and they do not agree, go on by Langevin dynamics.
    refine : bool
        Finish with accelerated EM, which reads the observations several more times.
    max_seconds : float, optional
        The time allowed after the pass. It replaces tempering's default budget of work.
    seed : int, optional
        The same seed gives the same result, unless ``max_seconds`` cuts the work short.
    simplex : {"sphere", "softmax"}
        How estimated weights are parametrised; see :class:`HeteroMRAModel`.
    log_dir : path, optional
        Where to write a TensorBoard log.
    truth : Tensor or array, optional
        The true signals, so that the log can show the error. The fit never sees them.
    backend : {"auto", "torch"}
        With ``"auto"``, work on the CPU goes through the compiled kernels.

    Raises
    ------
    FitInterrupted
        On Ctrl-C after the pass. It is a ``KeyboardInterrupt`` that holds the best result so far.
    """
    options = FitOptions(
        K=K,
        sigma=sigma,
        weights=None if weights is None else as_tensor(weights, "weights"),
        optimizer=optimizer,
        weighting=weighting,
        restarts=restarts,
        temper=temper,
        refine=refine,
        max_seconds=max_seconds,
        seed=seed,
        simplex=simplex,
        max_K=max_K,
        backend=backend,
    ).checked()
    with Monitor(log_dir, truth) as monitor:
        data = stored_moments(source_or_moments) or Source(source_or_moments)
        return run_fit(data, options, monitor)


@torch.no_grad()
def run_fit(data: Source | Moments, options: FitOptions, monitor: Monitor) -> FitResult:
    """:func:`fit` for checked options. Of a sharded source, every rank gets the same result."""
    if isinstance(data, Moments):
        if options.refine:
            raise ValueError(
                "Refinement needs the observations, not only their moments; give those."
            )
        moments, sharded = data, False
    else:
        if options.refine:
            data.require_repeatable("Refinement")
        moments, sharded = sum_source(data, monitor, backend=options.backend), data.sharded
    if monitor.truth is not None and monitor.truth.shape[1] != moments.L:
        raise ValueError(
            f"truth has length {monitor.truth.shape[1]}, but the data has {moments.L}."
        )
    clock = Clock(options.max_seconds)
    with clock.catching_interrupts():
        results: list[FitResult | None] = [None]
        if not sharded or dist.get_rank() == 0:
            search = signal_search(moments, options, clock, monitor)
            results[0], _ = fit_moments(moments, options, search)
        if sharded:
            dist.broadcast_object_list(results)
        result = results[0]
        assert result is not None
        if isinstance(data, Source) and options.refine:
            result = refine_result(data, moments, result, options, clock, monitor)
    if clock.interrupted:
        raise FitInterrupted(replace(result, converged=False))
    return result
