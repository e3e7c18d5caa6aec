"""Where EM over all the rows starts: from a search in the rows, or from a first estimate."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Sample
from ...mixture import Search, merge, split
from ...optim import FitOptions
from ...selection import Verdict, choose_K, is_better, thresholds
from .._result import FitResult
from ..likelihood import Fourier
from ..nuisances import NUISANCES, Finding
from ._convert import from_result, from_signals, to_result, verdict_fields
from ._mixture import SignalMixture
from ._models import candidate_models, shortened, without_outlying_rows
from ._nuisances import Context, is_hopeless, select_nuisances
from ._verdict import check_fit, check_residuals, examine_fit

# Numbers in the rows that the search uses, and in those on which nuisances are chosen.
_SEARCHED, _FOR_NUISANCES = 1 << 17, 1 << 19
_LEAST_ROWS, _ROWS_PER_CLASS = 1000, 100
# So many rows show whether any nuisance could explain what a fit leaves.
_GLANCE, _GLANCE_PER_CLASS = 256, 64
# EM's steps to settle a fit, and to part two classes that are much alike.
_STEPS, _SPLIT_STEPS = 3, 12
# Of Student's t, where a fit must not be led by outliers.
_DEGREES = 10.0


class _Found(NamedTuple):
    model: SignalMixture
    verdict: Verdict | None


@dataclass(frozen=True, eq=False)
class Starter:
    context: Context
    sample: Sample
    monitor: Monitor

    @classmethod
    def of(cls, options: FitOptions, sample: Sample, clock: Clock, monitor: Monitor) -> "Starter":
        return cls(Context.of(options, clock), sample, monitor)

    def search(self, first: FitResult | None) -> FitResult:
        """From a moment fit that failed, if EM can mend that, and else from the rows alone."""
        if first is None:
            return self.from_rows()
        if not self.context.clock.expired():
            mended = self._result(*self._checked(self._with_nuisances(first)))
            if mended.fits_data:
                return _with_costs(mended, first)
        return self.from_rows()

    def from_rows(self) -> FitResult:
        """Search for classes whose shapes may vary, then see if nuisances alone will do."""
        options, clock = self.context.options, self.context.clock
        self.monitor.stage("search in the rows", unit="fits")
        search, rows = Search(self.context.generator, clock), self._short_rows
        K, costs = options.max_K if options.K == "auto" else options.K, None
        reach = options.max_shift and options.max_shift * rows.shape[-1] / self._fourier.L
        allowed = [n for n in self.context.allowed if NUISANCES[n].shortest <= self._fourier.L]
        models = candidate_models(rows, allowed, reach, K, search)
        stabilities, explained = {}, cache(self._explained)

        def fit(K: int) -> SignalMixture:
            found, stability = search.run(models, rows, K)
            stabilities[found] = stability
            self.monitor.advance()
            return found

        def explains(found: SignalMixture) -> bool:
            verdict = explained(found).verdict
            return verdict is not None and verdict.passed

        if options.K == "auto":
            found, costs = choose_K(fit, explains, rows, min(K, len(rows)), clock)
        else:
            found = fit(K)
        result = self._result(*explained(found))
        return replace(result, stability=stabilities[found], costs_by_K=costs)

    def from_estimate(self, first: FitResult) -> FitResult:
        """From a moment fit that explains the data."""
        result = to_result(self._with_nuisances(first), self.context.options, self.sample.count)
        return replace(_with_costs(result, first), fits_data=True, misfit=first.misfit)

    def from_signals(self, signals: Tensor, weights: Tensor, sigma: float) -> FitResult:
        """With the nuisances that the rows show about these signals."""
        context, options = self.context, self.context.options
        model = replace(from_signals(signals, weights, sigma**2, {}), max_shift=options.max_shift)
        if options.model:
            model, _ = select_nuisances(
                context, context.refit(model, self._rows), self._rows, self.sample.count
            )
        return to_result(model, options, self.sample.count)

    def _with_nuisances(self, first: FitResult) -> SignalMixture:
        """With the nuisances that the rows show, and with any class that ``first`` has to spare."""
        options = self.context.options
        model = from_result(first, (first.weights > 0) | (options.weights is not None))
        if first.fits_data and not first.nuisances and not first.outliers:
            model = replace(model, margin=math.inf)
        else:
            if not first.fits_data:
                # Once fractions of a sample are allowed, smooth signals cannot rule them out.
                model = self.context.refit(model.without("subsample"), self._rows, _SPLIT_STEPS)
            # Moments of more rows than the sample may show what it cannot.
            shown = first.fits_data and not self.sample.is_whole
            kept = [name for name in model.findings if shown and NUISANCES[name].in_moments]
            model, _ = select_nuisances(self.context, model, self._rows, self.sample.count, kept)
        return self._with_classes_that_count(model, may_merge=False) if options.model else model

    def _checked(self, model: SignalMixture) -> _Found:
        context, rows = self.context, self._rows
        residuals = examine_fit(model, rows, self.sample.count, context.generator, len(rows))
        if residuals is None or context.clock.expired():
            return _Found(model, None)
        free = context.options.weights is None
        verdict = check_fit(model, rows, residuals, len(rows), free_weights=free)
        if not model.findings and not residuals.draws.outliers.any():
            model = replace(model, margin=math.inf)
        return _Found(model, verdict)

    def _explained(self, found: SignalMixture) -> _Found:
        """A model without variation if that leaves only noise, and else ``found`` as it is."""
        whole = self._weighted(found.resized(self._fourier, self.context.options.max_shift))
        if self.context.clock.expired():
            return _Found(whole, None)
        model, verdict = self._without_variation(found)
        if verdict is None:
            # Short or noiseless rows show no nuisance, so only a far better fit keeps any.
            bare, rows = replace(model.without(*model.findings), margin=math.inf), self._rows
            bare = self.context.refit(self._weighted(bare), rows)
            is_rich = is_better(whole.log_likelihood(rows), bare.log_likelihood(rows), 1.0)
            return _Found(whole if is_rich else bare, None)
        if not verdict.passed and (robust := self._without_lightest_class(found)) is not None:
            second = self._without_variation(robust)
            if second.verdict is not None and second.verdict.passed:
                return second
        # Whitening can erase the classes, so it stays only if it leaves nothing but noise.
        varies = "shapes" in verdict.failed or (not verdict.passed and model.has("hides_classes"))
        return _Found(whole if varies and found.may_vary else model, verdict)

    def _without_variation(self, found: SignalMixture) -> _Found:
        """With the nuisances that the rows show. A glance at a few may tell that none will do."""
        context, count = self.context, self.sample.count
        rows = self._short_rows[: max(_GLANCE, _GLANCE_PER_CLASS * len(found.weights))]
        model, residuals = select_nuisances(
            context, self._weighted(found), rows, count, rounds=1, steps=1
        )
        whole = found.resized(self._fourier, context.options.max_shift).without("variation")
        if residuals is not None and is_hopeless(residuals):
            return _Found(self._weighted(whole), check_residuals(model, rows, residuals))
        model = self._weighted(whole.iterate(self._rows, _STEPS))
        model, residuals = select_nuisances(context, replace(model, reach=None), self._rows, count)
        if residuals is None:
            return _Found(model, None)
        if is_hopeless(residuals):
            return self._checked(model)
        return self._checked(self._with_classes_that_count(model, may_merge=True))

    def _without_lightest_class(self, found: SignalMixture) -> SignalMixture | None:
        """A light class may be junk, or the noise's spikes. Then a split puts it to better use."""
        K, lightest = len(found.weights), float(found.weights.min())
        if K * lightest > thresholds.LIGHT_CLASS or "heavy_tails" not in self.context.allowed:
            return None
        kept, rows = torch.arange(K) != found.weights.argmin(), self._short_rows
        fewer = found.without("variation").with_classes(found.means[kept], found.weights[kept])
        tails = {**fewer.findings, "heavy_tails": Finding(_DEGREES)}
        fewer = replace(fewer, findings=tails).setting_aside(len(rows)).iterate(rows, 1)
        return split(fewer, rows).iterate(rows, _STEPS)

    def _with_classes_that_count(self, model: SignalMixture, *, may_merge: bool) -> SignalMixture:
        """Up to K classes, each of which gains more than a class that is not there would.

        Classes that are much alike can be one to the moments or to the search, and two here.
        """
        context, options, rows, given = self.context, self.context.options, self._rows, model
        if options.K == "auto" or options.weights is not None:
            return model
        least_gain = thresholds.OVERFIT * model.fourier.reals / len(rows)

        def counts(more: SignalMixture, fewer: SignalMixture) -> bool:
            return is_better(more.log_likelihood(rows), fewer.log_likelihood(rows), least_gain)

        while may_merge and len(model.weights) > 1 and not context.clock.expired():
            if counts(model, fewer := context.refit(merge(model, rows), rows)):
                break
            model = fewer
        while len(model.weights) < options.K and not context.clock.expired():
            if not counts(more := context.refit(split(model, rows), rows, _SPLIT_STEPS), model):
                break
            model = more
        # What a missing class left may have passed for a nuisance.
        return (
            model
            if model is given
            else select_nuisances(context, model, rows, self.sample.count)[0]
        )

    def _weighted(self, model: SignalMixture) -> SignalMixture:
        """With known weights, if there are any: the largest goes to the largest class."""
        if (weights := self.context.options.weights) is None:
            return model
        order = model.weights.argsort(stable=True)[weights.argsort().argsort()]
        return model.with_parameters(signals=model.parameters.signals[order], weights=weights)

    def _result(self, model: SignalMixture, verdict: Verdict | None) -> FitResult:
        result = to_result(model, self.context.options, self.sample.count)
        error = None if verdict is None else verdict.harm
        return replace(result, expected_error=error, **verdict_fields(verdict))

    @cached_property
    def _rows(self) -> Tensor:
        return self.sample.rows(max(_FOR_NUISANCES // math.prod(self.sample.shape), _LEAST_ROWS))

    @cached_property
    def _short_rows(self) -> Tensor:
        options = self.context.options
        least = _ROWS_PER_CLASS * (options.max_K if options.K == "auto" else options.K)
        rows = shortened(without_outlying_rows(self.sample.rows(max(len(self._rows), least))))
        return rows[: max(_SEARCHED // rows[0].numel(), least, _LEAST_ROWS)]

    @property
    def _fourier(self) -> Fourier:
        return Fourier.of(self._rows)


def _with_costs(result: FitResult, first: FitResult) -> FitResult:
    return replace(
        result, cost=first.cost, start_costs=first.start_costs, costs_by_K=first.costs_by_K
    )
