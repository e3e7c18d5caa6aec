"""``fit``: the pass, the search and the refinement, in one call."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from .._util.checks import Backend, TensorLike, as_tensor, check_channel_axis, check_signals
from .._util.devices import whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import Source, SourceLike, with_paths_listed
from ..loss import Simplex, Weighting
from ..optim import FitOptions, Optimizer
from ._moments import Moments, stored_signal_sums
from ._pipeline import SignalPipeline
from ._result import FitResult
from .nuisances import check_model


@whatever_the_default
def fit(
    source_or_moments: "SourceLike | Moments",
    K: int | Literal["auto"],
    sigma: float | None = None,
    weights: TensorLike | None = None,
    optimizer: Optimizer = "lbfgs",
    weighting: Weighting = "whitened",
    restarts: int = 8,
    temper: bool = True,
    refine: bool | Literal["auto"] = "auto",
    max_seconds: float | None = None,
    seed: int | None = None,
    *,
    simplex: Simplex = "sphere",
    max_K: int = 8,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
    model: str | Sequence[str] = "auto",
    max_shift: float | None = None,
    channel_axis: int | None = None,
) -> FitResult:
    """Recover ``K`` signals and their weights from shifted, noisy, unlabelled observations.

    One pass over the data gives its mean, power spectrum and bispectrum. The signals are then found
    by least squares, as in Eq. (3.5) of the paper. If that does not explain the data, EM takes
    over.

    The cost is that of :class:`MomentLoss`, but ``fit`` runs all its starts at once and does not
    call that layer. To change the cost or the model, use :func:`fit_model`.

    Parameters
    ----------
    source_or_moments : source or Moments
        Anything that :func:`compute_moments` takes, or its result. Passes run on the data's device,
        and the result lies there. All but very large searches run on the CPU.
    K : int or "auto"
        The number of signals. ``"auto"`` takes the smallest, up to ``max_K``, that explains the
        data.
    sigma : float, optional
        The noise's standard deviation in each sample; estimated by default.
    weights : Tensor or array, optional
        ``(K,)`` mixing weights; estimated by default.
    optimizer : {"lbfgs", "adam"}
        The optimiser for the random starts. The best of them is always finished by L-BFGS.
    weighting : {"whitened", "paper"}
        The weights in the cost; see :class:`MomentLoss`.
    restarts : int
        How many random starts to run, as one batch.
    temper : bool
        If no start explains the data and the starts disagree, go on by Langevin dynamics.
    refine : bool or "auto"
        ``True`` finishes with EM, which reads the observations several more times. ``False`` keeps
        to the moments. ``"auto"`` reads nothing again: if the moments give a poor or imprecise fit,
        EM runs on a random sample of about four million numbers that the pass has kept.
    max_seconds : float, optional
        The time allowed after the pass. When it is up, the best result so far is returned, with a
        warning if observations were given. It replaces tempering's default limit.
    seed : int, optional
        The same seed gives the same result, unless ``max_seconds`` cuts the work short. On a GPU
        it gives the same random numbers, but rounding may differ from run to run.
    simplex : {"sphere", "softmax"}
        How estimated weights are parametrised; see :class:`HeteroMRAModel`.
    max_K : int
        The largest K that ``"auto"`` tries.
    log_dir : path, optional
        Where to write a TensorBoard log.
    truth : Tensor or array, optional
        The true signals, so that the log can show the error. The fit never sees them.
    backend : {"auto", "torch"}
        With ``"auto"``, work on the CPU goes through the compiled kernels.
    model : "auto", "paper" or names of nuisances
        ``"paper"`` assumes whole shifts and white noise. ``"auto"`` tries that first, and adds any
        of these nuisances that the data shows: ``"baseline"``, ``"ramp"``, ``"gain"``,
        ``"subsample"``, ``"coloured"``, ``"heavy_tails"``, ``"junk"``, ``"spike"``,
        ``"uneven_shifts"``, ``"channel_noise"``, ``"scale"`` and ``"variation"``.
    max_shift : float, optional
        The largest shift either way, in samples; by default any shift is allowed. With 0 the rows
        are not shifted, so position tells classes apart. Only EM can keep to this limit.
    channel_axis : int, optional
        1 for observations ``(N, C, L)``, and 2 or -1 for ``(N, L, C)``. The channels share a shift,
        and the signals are ``(K, C, L)``.

    Returns
    -------
    FitResult
        The signals, their weights and the noise level. Check ``fits_data`` before you use them.

    Raises
    ------
    FitInterrupted
        On Ctrl-C after the pass. It is a ``KeyboardInterrupt`` that holds the best result so far.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> result = mra.fit(mra.simulate(truth, 20_000, sigma=0.5, seed=0), K=2, seed=0)
    >>> result.fits_data, mra.relative_error(truth, result.signals) < 0.05
    (True, True)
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
        model=check_model(model),
        max_shift=max_shift,
    ).checked()
    truth = None if truth is None else check_signals(truth, "truth")
    with Monitor(log_dir, truth) as monitor:
        given = with_paths_listed(source_or_moments)
        data = stored_signal_sums(given) or Source(given, channel_axis=channel_axis)
        result = SignalPipeline(options, monitor).run(data)
    has_channels = result.signals.ndim == 3
    return (
        replace(result, channel_axis=check_channel_axis(channel_axis)) if has_channels else result
    )
