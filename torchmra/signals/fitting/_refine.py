"""Fisher scoring and EM over a whole source, from a start to a fit with its verdict."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...io import Source
from ...loss import squared
from ...mixture import EMLoop, Parameters, Passes, Step
from ...selection import NO_SIGNAL, NOT_GAUSSIAN, Verdict
from ...selection.moment_fit import merging_factor
from ..diagnostics import Residuals, squared_error
from ..likelihood import (
    DataStatistics,
    PaperUpdate,
    Scoring,
    Unknowns,
    count_reals,
    empty_frequencies,
)
from ..nuisances import Finding, having
from ._fitted import SignalFit, from_signals
from ._mixture import LEAST_SIGNAL, SignalMixture
from ._nuisances import Context, evident_nuisances
from ._search import RowSearch
from ._verdict import check_fit, examine_fit


class Refinement:
    """It runs on all ranks."""

    def __init__(self, context: Context, source: Source, statistics: DataStatistics) -> None:
        self._context, self._statistics = context, statistics
        self._options, self._settings = context.options, context.settings.refinement
        most = self._settings.most_passes
        self._passes = Passes(source, statistics.count, context.clock, context.monitor, most)

    def run(self, start: SignalFit) -> SignalFit:
        """If there is no time for a single pass, ``start`` comes back.

        A nuisance can be too slight to spoil the moments, and yet show in the refined fit's
        residuals. The refinement then goes on with it.
        """
        fit, context = self._run(start), self._context
        failed = set() if fit.verdict is None else set(fit.verdict.failed)
        if not (start.explains_data and start.from_moments and failed & set(context.allowed)):
            return fit
        found = fit.model.signals, fit.model.weights, math.sqrt(fit.model.parameters.variance)
        richer = self._passes.source.decide(lambda: RowSearch(context).from_signals(*found))
        made, again = self._passes.made, self._run(replace(start, model=richer.model))
        return again if again.passes > made else fit

    def _run(self, start: SignalFit) -> SignalFit:
        model, varies = start.model, start.model.has("varies_shapes")
        if model.margin is None:
            model = replace(model, margin=math.inf)
        is_rough = varies or start.has_failed("shapes") or start.has_failed(NO_SIGNAL)
        self._context.monitor.stage("EM", unit="passes")
        model, loop = self._run_em(model, start, is_rough)
        if not self._passes.made:
            return replace(start, converged=False)
        if varies:
            # No check can test such a model, so the verdict stays that on the one without it.
            fit = replace(
                self._fit(model, loop),
                verdict=start.verdict,
                expected_error=start.expected_error,
                converged=not self._context.clock.expired(),
            )
        else:
            fit = self._passes.source.decide(lambda: self._checked(model, loop, start))
        loop.record(last=True)
        fit = fit.with_costs_of(start) if start.from_moments else fit
        return replace(fit, costs_by_K=start.costs_by_K, halves=start.halves)

    def from_signals(
        self, signals: Tensor | None, weights: Tensor, sigma: float | None
    ) -> SignalFit:
        """EM under the paper's model, from ``signals`` or else from Gaussian ones."""
        statistics, update = self._statistics, self._paper_update(sigma)
        if signals is None:
            shape, generator = (len(weights), *statistics.fourier.shape), self._context.generator
            signals = torch.randn(shape, dtype=statistics.level.dtype, generator=generator)
            signals = signals * math.sqrt(update.prior_variance) + statistics.level
        # An unknown sigma starts high, which anneals the first steps.
        variance = (statistics.variance or 1.0) if sigma is None else sigma**2
        self._context.monitor.stage("EM", unit="passes")
        model, loop = self._run_paper(update, signals, weights, variance)
        loop.record(last=True)
        return self._checked(model, loop, None)

    # The steps.

    def _run_em(
        self, model: SignalMixture, start: SignalFit, is_rough: bool
    ) -> tuple[SignalMixture, EMLoop]:
        """A rough model leaves more than noise, so it is not worth fitting closely.

        Scoring simulates rows from the model, so it needs one that explains the data.
        """
        settings, sigma = self._settings, self._options.sigma
        empty = empty_frequencies(self._context.rows(settings.glance), model.parameters.variance)
        unknowns = Unknowns(self._options.weights is None, sigma is None, empty)
        is_plain = not model.findings and model.margin == math.inf and model.max_shift is None
        if is_plain and len(model.fourier.shape) == 1:
            sigma = math.sqrt(model.parameters.variance) if sigma is None else sigma
            update, slack = self._paper_update(sigma), settings.rough_slack if is_rough else 0.0
            update.empty_share = unknowns.empty_share
            scoring = self._scoring(model, unknowns) if start.explains_data and sigma else None
            return self._run_paper(update, model.signals, model.weights, sigma**2, slack, scoring)
        steps = settings.varying_steps if model.has("varies_shapes") else settings.steps
        return self._context.run_em(
            model,
            self._passes,
            min(settings.max_iter, steps),
            settings.rough_slack if is_rough else settings.slack,
            accelerate=settings.accelerate and not is_rough,
            prior_variance=settings.prior_variance,
            empty_share=unknowns.empty_share,
        )

    def _scoring(self, model: SignalMixture, unknowns: Unknowns) -> Callable[[Step], Step] | None:
        """``None`` if finding the information would take longer than EM."""
        settings, reals = self._context.settings.information, count_reals(model.signals)
        are_few = 2 * self._passes.count < settings.rows(reals)
        if are_few or reals > settings.most_unknowns or not model.weights.all():
            return None
        scoring = Scoring(unknowns, settings)
        # One rank decides, so that rounding cannot make them stop at different passes.
        return lambda step: self._passes.source.decide(lambda: scoring(step))

    def _paper_update(self, sigma: float | None) -> PaperUpdate:
        """The default prior leaves room for noise of level ``sigma``, if that is known."""
        statistics, given = self._statistics, self._settings.prior_variance
        total = statistics.variance or 1.0
        return PaperUpdate(
            statistics.fourier,
            self._passes,
            free_weights=self._options.weights is None,
            free_sigma=self._options.sigma is None,
            statistics=statistics,
            prior_mean=0.0 if given is None else -statistics.level.item(),
            prior_variance=given or max(total - (sigma or 0.0) ** 2, LEAST_SIGNAL * total),
            backend=self._options.backend,
        )

    def _run_paper(
        self,
        update: PaperUpdate,
        signals: Tensor,
        weights: Tensor,
        variance: float,
        slack: float = 0.0,
        scoring: Callable[[Step], Step] | None = None,
    ) -> tuple[SignalMixture, EMLoop]:
        """The paper's model has faster steps, and a stopping rule of its own."""
        settings, level, generator = self._settings, self._statistics.level, self._context.generator
        unit = None if settings.prior_variance is None else math.sqrt(settings.prior_variance)
        loop = EMLoop(update, generator, settings.accelerate, unit, slack, settings=settings.loop)
        loop.scoring = scoring
        start = Parameters(signals - level, weights, max(variance, update.least_variance))
        end = loop.run(start, settings.max_iter)
        model = from_signals(end.signals + level, end.weights, end.variance, {})
        return replace(model, margin=math.inf), loop

    def _fit(self, model: SignalMixture, loop: EMLoop) -> SignalFit:
        """With no verdict yet."""
        history = torch.tensor(loop.objectives, dtype=torch.float64)
        return SignalFit(
            model=model,
            count=self._passes.count,
            cost=-loop.objectives[-1] if loop.objectives else math.inf,
            start_costs=-history[-1:],
            converged=loop.converged,
            outliers=0 if loop.best is None else loop.best.outliers,
            passes=self._passes.made,
            log_posterior=history,
        )

    # The verdict, and the expected error.

    def _checked(self, model: SignalMixture, loop: EMLoop, start: SignalFit | None) -> SignalFit:
        context, settings, count = self._context, self._settings, self._passes.count
        is_plain = isinstance(loop.update, PaperUpdate)
        if context.clock.expired() or (is_plain and not loop.converged):
            return self._fit(model, loop)
        moments_agree = start is not None and start.from_moments and start.explains_data
        if moments_agree and is_plain:
            # A glance will do, where a full check would take as long as EM did.
            rows = context.rows(settings.glance)
        else:
            # The model is tested, and its nuisances are measured, on the sample alone.
            rows = context.sample.with_high_energy_rows()
            samples = settings.beyond_sample if moments_agree else 1
            count = min(count, samples * context.sample.size)
        most, verdict = settings.analysed.rows(context.sample.shape), None
        if (residuals := examine_fit(context, model, rows, count, most)) is not None:
            free = self._options.weights is None
            verdict = check_fit(model, rows, residuals, count, free_weights=free)
            model = _with_outliers_named(model, residuals)
        verdict = _with_earlier(verdict, None if start is None else start.verdict)
        harm = 0.0 if verdict is None else verdict.harm
        error = math.hypot(self._error(model, rows, count), self._reliance_on_gains(model), harm)
        return replace(self._fit(model, loop), verdict=verdict, expected_error=error)

    def _error(self, model: SignalMixture, rows: Tensor, count: int) -> float:
        """The relative error that the noise in ``count`` rows causes."""
        means = not model.has("hides_means")
        square = squared_error(
            rows,
            model.parameters,
            model.likelihood,
            count,
            self._settings.error,
            free_weights=self._options.weights is None,
            means=means,
        )
        signals = model.signals
        signals = signals if means else signals - signals.mean(-1, keepdim=True)
        factor = merging_factor(self._options.K, len(signals), count, model.fourier.reals)
        energy = float(squared(signals).sum())
        return factor * math.sqrt(square / energy) if energy else 0.0

    def _reliance_on_gains(self, model: SignalMixture) -> float:
        """The share of rows that change class if the gains are taken to vary less, by class energy.

        Gains are not quite Gaussian. Where classes differ in little but size, that misplaces rows,
        and each signal is off by about its share of them.
        """
        gains, factor = having("scales_signal", model.findings), self._settings.narrower_gains
        if not gains or len(model.weights) == 1:
            return 0.0
        narrower = {name: Finding(factor * model.findings[name].size) for name in gains}
        starts = model, replace(model, findings={**model.findings, **narrower})
        rows = self._context.rows(self._settings.glance)
        first, second = (self._context.refit(start, rows).weights for start in starts)
        moved = (first - second) / first.maximum(second).clamp_min(1e-9)
        energies = model.fourier.energies(model.coefficients)
        return math.sqrt(energies @ moved.square() / energies.sum().clamp_min(1e-300))


def _with_outliers_named(model: SignalMixture, residuals: Residuals) -> SignalMixture:
    """The start named them by fewer rows than these residuals are of."""
    if model.margin == math.inf:
        return model
    evident = evident_nuisances(residuals)
    kinds = {name: evident[name] for name in having("is_outlier", evident)}
    return replace(model, findings={**model.without("is_outlier").findings, **kinds})


def _with_earlier(verdict: Verdict | None, earlier: Verdict | None) -> Verdict | None:
    """A misfit of the moments still counts, since they see through more noise than the rows do.
    So does noise that is not Gaussian, which the refined signals have come to explain.

    Rows that are too short or too clean leave no residuals to test. Then the moments alone decide.
    """
    if earlier is None:
        return verdict
    verdict = verdict or Verdict((), earlier.misfit)
    return verdict.plus(
        *(c for c in earlier.failed.values() if c.code in ("moments", NOT_GAUSSIAN))
    )
