"""``fit`` and its steps: when the moments are enough, and when EM takes over."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import torch

from .._pipeline import Measured, Pipeline
from .._util.checks import (
    Backend,
    TensorLike,
    as_tensor,
    check_channel_axis,
    check_seed,
    check_signals,
)
from .._util.clock import Clock
from .._util.devices import CPU, moved, whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import Sampler, Source, SourceLike, warn_of_orientation
from ..loss import Simplex, Weighting
from ..moments import Sums, sum_source
from ..optim import FitOptions, Optimizer
from ..orbits import Action, PlainMoments, refuse_with_action, refuse_without_action
from ..selection import GOOD_ERROR, Check, Verdict
from ..selection.moment_fit import Estimate, fit_sums
from ._action import fit_action, warn_of_time
from ._loss import paper_problem
from ._metrics import offset_factor
from ._moments import Moments, rows_or_moments
from ._result import FitResult
from ._space import count_entries, space_of
from .fitting import (
    Context,
    Refinement,
    RowSearch,
    SampleResidualChecks,
    Scored,
    SignalFit,
    SignalSettings,
    StreamScorer,
    gaussian_noise,
    moment_fit,
    scored_fit,
    to_result,
)
from .likelihood import DataStatistics
from .nuisances import NUISANCES, check_model, check_room, having


@whatever_the_default
def fit(
    source_or_moments: "SourceLike | Moments | PlainMoments",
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
    device: torch.device | str | None = None,
    action: Action | None = None,
    order: int = 3,
    components: int | TensorLike | None = None,
    size_matters: bool | Literal["auto"] = "auto",
) -> FitResult:
    """Recover ``K`` signals and their weights from shifted, noisy, unlabelled observations.

    One pass over the data gives its mean, power spectrum and bispectrum. The signals are then found
    by least squares, as in Eq. (3.5) of the paper. Within the same pass, Fisher scoring brings
    them to the accuracy of :func:`cramer_rao_bound`. If the paper's model does not explain the
    data, EM takes over.

    The cost is that of :class:`MomentLoss`, but ``fit`` runs all its starts at once and does not
    call that layer. To change the cost or the model, use :func:`fit_model`.

    Parameters
    ----------
    source_or_moments : source or Moments
        Anything that :func:`compute_moments` takes, or its result.
    K : int or "auto"
        The number of signals. ``"auto"`` takes the smallest, up to ``max_K``, that explains the
        data. If none does, as is usual for real rows, it compares them all; see ``costs_by_K``.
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
        ``False`` keeps to the moments, which is the paper's method. ``True`` maximises the
        likelihood, and reads the observations again for that: two or three times under the paper's
        model. ``"auto"`` reads nothing again. It scores the rows as they stream, and keeps a random
        sample of about four million numbers. It refines on that if it holds all the rows, or if
        the fit is poor. The result's ``fallback`` says if scoring could not be used.
    max_seconds : float, optional
        The time allowed after the pass. When it is up, the best result so far is returned, with a
        warning if observations were given. It replaces tempering's default limit. Each search
        for a start within the pass may take as long again.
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
    device : torch.device, optional
        Where the passes run and the result lies; by default, where the data is. The data goes
        there a few batches at a time. All but very large searches run on the CPU.
    action : Action, optional
        What happens to a signal, in place of even cyclic shifts. The signals are then
        ``(K, *action.shape)``. The fit matches :class:`PlainMoments`, and EM refines it on the
        sample, or with ``refine=True`` on all the rows. There are no nuisances, ``temper`` runs
        more starts, and ``simplex`` and ``backend`` have no effect.
    order, components
        With an action; as for :func:`compute_moments`.
    size_matters : bool or "auto"
        ``True`` if rows of one shape and different sizes are of different classes; there are then
        no gains. ``False`` sorts by shape alone, and scales each row to one norm. ``"auto"`` allows
        for gains. It scales the rows only if their sizes spread widely, the noise grows with the
        size, and size says little of shape. The signals are always in the rows' units.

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
        size_matters=size_matters,
    ).checked()
    if action is not None:
        refuse_with_action(
            channel_axis=channel_axis is not None, size_matters=size_matters != "auto"
        )
        return fit_action(
            source_or_moments, action, options, log_dir, truth, device, order, components
        )
    refuse_without_action(source_or_moments, order, components)
    truth = None if truth is None else check_signals(truth, "truth")
    with Monitor(log_dir, truth) as monitor:
        data = rows_or_moments(source_or_moments, channel_axis, device)
        return SignalPipeline(options, monitor, channel_axis=channel_axis).run(data)


@dataclass(eq=False)
class SignalPipeline(Pipeline[SignalFit, FitResult]):
    settings: SignalSettings = SignalSettings()
    channel_axis: int | None = None
    """For the result of stored moments. A source has its own."""
    _scored: Scored | str = field(default="", init=False)
    """What scoring made of the latest pass, or why there was none."""

    def run(self, data: Source | Sums) -> FitResult:
        if isinstance(data, Sums):
            return super().run(data)
        self.channel_axis = data.channel_axis
        result = super().run(data)
        if self.options.max_seconds and not result.converged:
            warn_of_time(self.options)
        return result

    def against_the_clock(self, work: Callable[[Clock], FitResult]) -> FitResult:
        def checked_only_if_finished(clock: Clock) -> FitResult:
            result = work(clock)
            is_cut_short = clock.expired() and not result.converged
            return replace(result, fits_data=None) if is_cut_short and result.fits_data else result

        return super().against_the_clock(checked_only_if_finished)

    def measure(self, source: Source) -> Measured:
        measured = self._measure(source)
        assert measured.sample is not None
        warn_of_orientation(source, measured.sample)
        return measured

    def _measure(self, source: Source) -> Measured:
        sampler = Sampler(source, check_seed(self.options.seed), settings=self.settings.sample)
        if self._skips_moments(source):
            DataStatistics.of_source(source, sampler)
            self._scored = "it needs moments, and this fit takes none"
            return Measured(None, sampler.finish())
        options = self.options
        scorer = StreamScorer(options, self.settings, self._fit_first_rows)
        scores = options.refine == "auto" and not self._named and options.sigma != 0
        then = scorer.add if scores else None
        sums = sum_source(
            source, space_of, self.monitor, options.backend, sampler=sampler, then=then
        )
        sample, self._scored = sampler.finish(), "it needs the paper's model, with some noise"
        if scores and not sample.is_whole:
            self._scored = scorer.finish(source)
        return Measured(sums, sample)

    def for_search(self, measured: Measured) -> Measured:
        return measured.for_solver(self.options, self.settings.moments.solver)

    def search(self, measured: Measured, clock: Clock) -> SignalFit:
        """The steps of a fit, between the pass and any further passes of EM."""
        if measured.sample is None or self.options.refine is False:
            fit = self._fit_moments(measured, clock)
            if self.options.refine is False or fit.count is None:
                return fit
            return replace(fit, fallback="it needs the rows, not their moments")
        rows, by_moments, by_rows = RowSearch(self.context(measured, clock)), None, None

        # 1. Fit the moments, Eq. (3.5), if the rows are many enough for them to help.
        if self._moments_help(measured):
            by_moments = self._fit_moments(measured, clock, quick=True)

        # 2. If that does not explain the data, search for classes in a sample of the rows.
        if by_moments is None or not by_moments.explains_data:
            by_rows = rows.search(by_moments)

        # 3. If the rows are too noisy or too short to judge those classes, fit the moments in full.
        if by_rows and self._needs_moments(by_rows, measured) and not clock.expired():
            by_moments = self._fit_moments(measured, clock)
            by_rows = _with_misfit_of(by_moments, by_rows)

        best = by_moments if by_moments and by_moments.explains_data else by_rows
        assert best is not None
        return self._finish(best, best is by_moments, rows, measured, clock)

    def _finish(
        self, best: SignalFit, by_moments: bool, rows: RowSearch, measured: Measured, clock: Clock
    ) -> SignalFit:
        """The later steps, from the better of those fits."""
        context, fallback = self.context(measured, clock), None
        # The likelihood, unlike the moments, is misled by strong noise that is not Gaussian.
        noise = gaussian_noise(best, context)
        may_stay = by_moments and self.options.refine == "auto" and not self._only_for_em
        if noise.failed and may_stay:
            return replace(best, fallback="the noise is strong and not Gaussian")

        # 4. What scoring found within the pass is the answer, unless the better fit refutes it.
        if self.options.refine == "auto" and not (context.sample.is_whole or noise.failed):
            scored = scored_fit(self._scored, best, measured.sums, context)
            if not isinstance(scored, str):
                return scored
            fallback = scored

        # 5. Else moments that explain the data are the answer, unless EM would do better.
        if by_moments:
            if not self._needs_em(best, measured):
                return replace(best, fallback=fallback)
            best = rows.from_moments(best)
        if noise.failed and best.verdict:
            best = replace(best, verdict=best.verdict.plus(noise))

        # 6. Finish by scoring or EM: here on the sample, or in ``refine`` on all the rows.
        if self.options.refine is True:
            return best
        return replace(self._refine_on_sample(best, measured, clock), fallback=fallback)

    def refine(self, fit: SignalFit, source: Source, measured: Measured, clock: Clock) -> SignalFit:
        if self.options.refine is not True:
            return fit
        sums = measured.sums
        statistics = DataStatistics.of_sums(sums) if sums else DataStatistics.of_source(source)
        return Refinement(self.context(measured, clock), source, statistics).run(fit)

    def result(self, fit: SignalFit) -> FitResult:
        has_channels = len(fit.model.fourier.shape) == 2
        channel_axis = check_channel_axis(self.channel_axis) if has_channels else None
        return to_result(fit, self.options, self.sample, channel_axis)

    # The work in those steps.

    def context(self, measured: Measured, clock: Clock) -> Context:
        assert measured.sample is not None
        return Context(self.options, self.settings, measured.sample, clock, self.monitor)

    def estimate(self, measured: Measured, clock: Clock, *, quick: bool = False) -> Estimate:
        """The moment fit, with its starts."""
        options, sums = self.options, measured.sums
        assert sums is not None
        check_room(options.model, sums.space.shape[-1])
        problem = residual_checks = None
        if options.weighting == "paper":
            problem = paper_problem(sums, options)
            options, quick = replace(options, model=()), False
        elif measured.sample is not None and options.model:
            residual_checks = SampleResidualChecks(sums, self.context(measured, clock))
        return fit_sums(
            sums,
            options,
            clock,
            self.monitor,
            settings=self.settings.moments,
            nuisances=[
                n
                for n in NUISANCES.values()
                if not (n.scales_signal and options.size_matters is True)
            ],
            residual_checks=residual_checks,
            problem=problem,
            quick=quick,
        )

    def _fit_moments(self, measured: Measured, clock: Clock, *, quick: bool = False) -> SignalFit:
        assert measured.sums is not None
        estimate = self.estimate(measured, clock, quick=quick)
        return moment_fit(estimate, self.options, measured.sums.count)

    def _fit_first_rows(self, sums: Sums, clock: Clock) -> SignalFit:
        """Under the paper's model, and with nothing in the log."""
        options = replace(self.options, model=(), weighting="whitened", optimizer="lbfgs")
        if options.weights is not None and len(options.weights.unique()) > 1:
            options = replace(options, weights=None)  # Else starts end with them in a wrong order.
        rough = replace(self.settings.moments, replicates=self.settings.stream.replicates)
        first = SignalPipeline(options, Monitor(), replace(self.settings, moments=rough))
        with torch.inference_mode(False), torch.no_grad():
            estimate = first.estimate(first.for_search(Measured(sums)), clock, quick=True)
            return moved(moment_fit(estimate, options, sums.count), CPU)

    def _refine_on_sample(self, start: SignalFit, measured: Measured, clock: Clock) -> SignalFit:
        context, settings = self.context(measured, clock), self.settings
        sample, rows = context.sample, context.sample.with_high_energy_rows()
        limited = replace(settings.refinement, most_passes=settings.auto_numbers // rows.numel())
        context = replace(context, settings=replace(settings, refinement=limited))
        source = Source(rows, rows.ndim - 1)
        fit = Refinement(context, source, DataStatistics.of_source(source)).run(start)
        seen = len(rows) if fit.passes and not sample.is_whole else None
        return replace(fit, count=sample.count, sample_count=seen)

    # The decisions between them.

    def check(self, data: Source | Sums) -> None:
        options = self.options
        if isinstance(data, Source):
            data.refuse_one_recording()
        if options.refine is True and isinstance(data, Source):
            data.require_repeatable("Refinement")
        elif options.refine is True:
            raise ValueError(
                "Refinement needs the observations, not only their moments; give those."
            )
        if self._only_for_em and (isinstance(data, Sums) or options.refine is False):
            raise ValueError(
                f"Only EM can allow for {self._only_for_em[0]}; give the observations, and do "
                "not turn refine off."
            )
        if self._named and options.weighting == "paper":
            raise ValueError("The paper's weighting has no nuisances; use the whitened one.")
        if isinstance(data, Sums) and not data.bands and having("sets_aside", self._named):
            raise ValueError(
                "These moments hold no bands of energy, so no row can be set aside. Compute them "
                "again with compute_moments or torchmra moments, or give the observations."
            )

    def _skips_moments(self, source: Source) -> bool:
        """Whether they are of no use to this fit, or too many. One look at the rows tells."""
        if self.options.refine is False or self.options.weighting == "paper":
            return False
        if self.options.max_shift is not None or self.options.size_matters is False:
            return True
        if source.ndim == 1 or (rows := source.peek_without_loss()) is None:
            return False
        return count_entries(rows.shape[1:], rows.is_complex()) > self.settings.most_entries

    def _moments_help(self, measured: Measured) -> bool:
        if measured.sums is not None and self.options.weighting == "paper":
            return True
        assert measured.sample is not None
        are_many = measured.sample.count >= self.settings.rows_for_moments * measured.shape[-1]
        are_many = are_many or isinstance(self._scored, Scored)  # Then fewer were enough.
        return are_many and self._moments_are_unique(measured)

    def _moments_are_unique(self, measured: Measured) -> bool:
        """Whether there are moments, and enough of them to tell so many classes apart."""
        sums, K, known = measured.sums, self.options.K, self.options.weights is not None
        return sums is not None and (K == "auto" or sums.space.most_classes(known, spare=2) >= K)

    def _needs_moments(self, by_rows: SignalFit, measured: Measured) -> bool:
        """Whether the moments can judge better: the rows are tiny or clean, or many and noisy."""
        model, verdict = by_rows.model, by_rows.verdict
        if not self._moments_are_unique(measured):
            return False
        if verdict is None:
            return not model.has("varies_shapes")
        is_noisy = model.energy < self.settings.alignable * model.parameters.variance
        is_hopeless = (verdict.misfit or 0.0) > self.settings.verdict.hopeless_misfit
        return self._moments_help(measured) and is_noisy and not is_hopeless

    def _needs_em(self, by_moments: SignalFit, measured: Measured) -> bool:
        if self.options.refine is True or self._only_for_em:
            return True
        assert measured.sample is not None
        if measured.sample.is_whole:
            # Unless the noise is weaker than the least that a likelihood needs.
            return (by_moments.sigma or 0.0) ** 2 >= by_moments.model.parameters.variance
        is_useful = measured.sample.size >= self.settings.useful_share * measured.sample.count
        return is_useful and _shape_error(by_moments) > GOOD_ERROR

    @property
    def _named(self) -> tuple[str, ...]:
        return () if self.options.model == "auto" else self.options.model

    @property
    def _only_for_em(self) -> list[str]:
        names = [n for n in self._named if not (NUISANCES[n].in_moments or NUISANCES[n].sets_aside)]
        if self.options.size_matters is False:
            names.append("size_matters=False (--no-size-matters)")
        return names if self.options.max_shift is None else [*names, "max_shift"]


def _with_misfit_of(by_moments: SignalFit, by_rows: SignalFit) -> SignalFit:
    """If no signals explain the moments, that counts against the fit to the rows too."""
    if by_moments.verdict is None or by_moments.verdict.passed:
        return by_rows
    if by_rows.verdict is not None and not by_moments.has_failed("moments"):
        return by_rows  # The moments were matched, but at a false minimum that the rows refute.
    nuisances = (NUISANCES[name] for name in by_rows.model.findings)
    if any(nuisance.biases and not nuisance.in_moments for nuisance in nuisances):
        return by_rows  # The moments cannot allow for that nuisance, so they had to fail.
    checks = () if by_rows.verdict is None else by_rows.verdict.checks
    misfit = by_moments.verdict.misfit
    failure = Check("moments", misfit or math.inf, -math.inf)
    return replace(by_rows, verdict=Verdict((*checks, failure), misfit))


def _shape_error(fit: SignalFit) -> float:
    """The expected error relative to what varies, which an offset in the data does not flatter."""
    error, signals = fit.expected_error or 0.0, fit.model.signals
    return error if fit.model.has("hides_means") else error * offset_factor(signals)
