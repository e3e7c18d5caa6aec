"""Where EM over all the rows starts: from a search in the rows, or from a first estimate."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import squared
from ...mixture import ClassSearch, Parameters, merge, split
from ...selection import Verdict, is_better
from ..likelihood import Fourier, fourier_for, row_norms
from ..nuisances import NUISANCES, SCALE, Finding, having, typical_powers
from ._fitted import SignalFit, from_signals, tidied
from ._mixture import SignalMixture
from ._nuisances import Context, is_hopeless, select_nuisances
from ._settings import RowSearchSettings
from ._verdict import check_fit, check_residuals, examine_fit


class _Checked(NamedTuple):
    model: SignalMixture
    verdict: Verdict | None

    @property
    def passed(self) -> bool:
        return self.verdict is not None and self.verdict.passed


@dataclass(frozen=True, eq=False)
class RowSearch:
    """All its work is on the sample."""

    context: Context

    def search(self, failed: SignalFit | None) -> SignalFit:
        """From a moment fit that failed, if EM can mend that, and else from the rows alone."""
        if failed is not None and not self.context.clock.expired():
            mended = self._check(self._with_nuisances(failed))
            if mended.passed:
                return self._fit(*mended).with_costs_of(failed)
        return self.from_rows()

    def from_rows(self) -> SignalFit:
        """Search for classes whose shapes may vary, then see if nuisances alone will do."""
        context, rows = self.context, self._short_rows
        context.monitor.stage("search in the rows", unit="fits")
        search = ClassSearch(context.generator, context.clock, self._settings.classes)
        models = self._candidate_models(search)
        stabilities, explained = {}, cache(self._explained)

        def fit(K: int) -> SignalMixture:
            found, stability = search.run(models, rows, K)
            stabilities[found] = stability
            context.monitor.advance()
            return found

        if context.options.K == "auto":
            most = min(context.options.most_K, len(rows))
            found, costs = search.choose_K(fit, lambda found: explained(found).passed, rows, most)
        else:
            found, costs = fit(context.options.K), None
        return replace(self._fit(*explained(found)), stability=stabilities[found], costs_by_K=costs)

    def from_moments(self, fit: SignalFit) -> SignalFit:
        """From a moment fit that explains the data, with the nuisances that the rows show."""
        assert fit.verdict is not None
        start = self._fit(self._with_nuisances(fit), None).with_costs_of(fit)
        return replace(start, verdict=fit.verdict)

    def from_signals(self, signals: Tensor, weights: Tensor, sigma: float) -> SignalFit:
        """With the nuisances that the rows show about these signals."""
        context, options = self.context, self.context.options
        model = from_signals(signals, weights, sigma**2, {})
        model = replace(model, max_shift=options.max_shift, settings=self._settings)
        if options.model:
            model, _ = select_nuisances(context, context.refit(model, self._rows), self._rows)
        return self._fit(model, None)

    def _fit(self, model: SignalMixture, verdict: Verdict | None) -> SignalFit:
        return SignalFit(
            model=tidied(model, self.context.options),
            count=self.context.sample.count,
            verdict=verdict,
            expected_error=None if verdict is None else verdict.harm,
        )

    def _check(self, model: SignalMixture) -> _Checked:
        context, rows = self.context, self._rows
        residuals = examine_fit(context, model, rows, context.sample.count)
        if residuals is None or context.clock.expired():
            return _Checked(model, None)
        free = context.options.weights is None
        verdict = check_fit(model, rows, residuals, len(rows), free_weights=free)
        if not model.findings and not residuals.draws.outliers.any():
            model = replace(model, margin=math.inf)
        return _Checked(model, verdict)

    # The models that the search tries.

    def _candidate_models(self, search: ClassSearch) -> list[SignalMixture]:
        """Without classes yet. If the rows' sizes spread widely, scaling them is tried first."""
        rows, models = self._short_rows, self._empty_models({})
        scale = SCALE.of_rows(rows) if SCALE.name in self._allowed else None
        if scale is None:
            return models
        scaled = self._empty_models({SCALE.name: scale})
        K = self.context.options.most_K
        with_scale = search.seeded(scaled[0], rows, K).log_likelihood(rows)
        without = search.seeded(models[0], rows, K).log_likelihood(rows)
        least_gain = SCALE.least_gain * models[0].fourier.reals
        return scaled if is_better(with_scale, without, least_gain) else models

    def _empty_models(self, given: dict[str, Finding]) -> list[SignalMixture]:
        """One for each of the settings' ``models`` that is allowed and differs from the others."""
        full, tried = self._empty_model(given), self._settings.models
        models: dict[frozenset[str], SignalMixture] = {}
        for names in tried:
            left_out = set().union(*tried) - set(names)
            findings = {n: finding for n, finding in full.findings.items() if n not in left_out}
            handicap = 0.0 if having("scales_signal", names) else self._settings.handicap
            model = replace(full, findings=findings, handicap=handicap)
            models.setdefault(frozenset(findings), model)
        return list(models.values())

    def _empty_model(self, given: dict[str, Finding]) -> SignalMixture:
        """With a first guess at the noise, and at each nuisance that can make one."""
        rows, max_shift = self._short_rows, self.context.options.max_shift
        fourier, level = Fourier.of(rows), _median_level(rows)
        model = SignalMixture(
            fourier,
            level,
            Parameters(fourier.analyse(rows[:1]).flatten(1)[:0], level.real[:0], 1.0),
            given,
            margin=None if having("sets_aside", self._allowed) else math.inf,
            max_shift=max_shift and max_shift * fourier.L / self._fourier.L,
            may_vary=bool(having("varies_shapes", self._allowed)),
            settings=self._settings,
        )
        coefficients, _ = model.likelihood.analyse(rows)
        variance = float(typical_powers(coefficients, fourier).sum()) / fourier.reals
        variance = variance or float(squared(coefficients).mean()) or 1.0
        findings = dict(given)
        for name in self._allowed:
            if (finding := NUISANCES[name].guess(coefficients, fourier)) is not None:
                findings[name] = finding
                if (factor := NUISANCES[name].noise_factor(finding)) is not None:
                    coefficients = coefficients / factor.sqrt()
        return replace(model, findings=findings).with_parameters(variance=variance)

    # From classes to a model of nuisances that leaves only noise.

    def _explained(self, found: SignalMixture) -> _Checked:
        """A model without variation if that leaves only noise, and else ``found`` as it is."""
        varying = self._weighted(found.resized(self._fourier, self.context.options.max_shift))
        if self.context.clock.expired():
            return _Checked(varying, None)
        model, verdict = self._without_variation(found)
        if verdict is None:
            return _Checked(self._unchecked(varying, model), None)
        if not verdict.passed and (robust := self._without_lightest_class(found)) is not None:
            second = self._without_variation(robust)
            if second.passed:
                return second
        # Whitening can erase the classes, so it stays only if it leaves nothing but noise.
        may_hide_classes = not verdict.passed and model.has("hides_classes")
        varies = found.may_vary and ("shapes" in verdict.failed or may_hide_classes)
        return _Checked(varying if varies else model, verdict)

    def _unchecked(self, varying: SignalMixture, model: SignalMixture) -> SignalMixture:
        """Short or noiseless rows show no nuisance, so only a far better fit keeps any."""
        rows, least_gain = self._rows, self._settings.gain_of_unchecked
        bare = replace(model, findings={}, margin=math.inf)
        bare = self.context.refit(self._weighted(bare), rows)
        is_far_better = is_better(
            varying.log_likelihood(rows), bare.log_likelihood(rows), least_gain
        )
        return varying if is_far_better else bare

    def _without_variation(self, found: SignalMixture) -> _Checked:
        """With the nuisances that the rows show. A glance at a few may tell that none will do."""
        context, settings = self.context, self._settings
        count = max(settings.glance, settings.glance_per_class * len(found.weights))
        few = self._short_rows[:count]
        model, residuals = select_nuisances(context, self._weighted(found), few, rounds=1, steps=1)
        whole = found.resized(self._fourier, context.options.max_shift).without("varies_shapes")
        if residuals is not None and is_hopeless(residuals):
            return _Checked(self._weighted(whole), check_residuals(model, few, residuals))
        model = self._weighted(whole.iterate(self._rows, settings.steps))
        model, residuals = select_nuisances(context, replace(model, reach=None), self._rows)
        if residuals is None:
            return _Checked(model, None)
        if is_hopeless(residuals):
            return self._check(model)
        return self._check(self._with_classes_that_count(model, may_merge=True))

    def _without_lightest_class(self, found: SignalMixture) -> SignalMixture | None:
        """A light class may be junk, or the noise's spikes. Then a split puts it to better use."""
        K, settings, rows = len(found.weights), self._settings, self._short_rows
        tails = having("weighs_rows", self.context.allowed)
        if K * float(found.weights.min()) > settings.light_class or not tails:
            return None
        kept = torch.arange(K) != found.weights.argmin()
        fewer = found.without("varies_shapes").with_classes(found.means[kept], found.weights[kept])
        findings = {**fewer.findings, **dict.fromkeys(tails, Finding(settings.robust_degrees))}
        fewer = replace(fewer, findings=findings).setting_aside(len(rows)).iterate(rows, 1)
        return split(fewer, rows).iterate(rows, settings.steps)

    def _with_nuisances(self, fit: SignalFit) -> SignalMixture:
        """A moment fit with the nuisances that the rows show, and any class that it lacks."""
        context, model = self.context, replace(fit.model, settings=self._settings)
        if not fit.explains_data:
            # Once fractions of a sample are allowed, smooth signals cannot rule them out.
            model = model.without("has_fractions")
            model = context.refit(model, self._rows, self._settings.split_steps)
            model, _ = select_nuisances(context, model, self._rows)
        elif model.findings or fit.outliers:
            # Moments of more rows than the sample may show what it cannot.
            kept = [] if context.sample.is_whole else having("in_moments", model.findings)
            model, _ = select_nuisances(context, model, self._rows, kept)
        else:
            model = replace(model, margin=math.inf)
        if not context.options.model:
            return model
        return self._with_classes_that_count(model, may_merge=False)

    def _with_classes_that_count(self, given: SignalMixture, *, may_merge: bool) -> SignalMixture:
        """Up to K classes, each of which gains more than a class that is not there would.

        Classes that are much alike can be one to the moments or to the search, and two here.
        """
        context, options, rows, model = self.context, self.context.options, self._rows, given
        if options.K == "auto" or options.weights is not None:
            return given
        least_gain = context.settings.verdict.overfit * model.fourier.reals / len(rows)

        def is_worth_a_class(more: SignalMixture, fewer: SignalMixture) -> bool:
            return is_better(more.log_likelihood(rows), fewer.log_likelihood(rows), least_gain)

        while may_merge and len(model.weights) > 1 and not context.clock.expired():
            fewer = context.refit(merge(model, rows), rows)
            if is_worth_a_class(model, fewer):
                break
            model = fewer
        while len(model.weights) < options.K and not context.clock.expired():
            more = context.refit(split(model, rows), rows, self._settings.split_steps)
            if not is_worth_a_class(more, model):
                break
            model = more
        if model is given:
            return given
        # What a missing class left may have passed for a nuisance.
        return select_nuisances(context, model, rows)[0]

    def _weighted(self, model: SignalMixture) -> SignalMixture:
        """With known weights, if there are any: the largest goes to the largest class."""
        if (weights := self.context.options.weights) is None:
            return model
        order = model.weights.argsort(stable=True)[weights.argsort().argsort()]
        return model.with_parameters(signals=model.parameters.signals[order], weights=weights)

    # What it works on.

    @property
    def _settings(self) -> RowSearchSettings:
        return self.context.settings.search

    @property
    def _allowed(self) -> list[str]:
        """The nuisances that such rows are long enough for."""
        allowed, L = self.context.allowed, self._fourier.L
        return [name for name, own in NUISANCES.items() if name in allowed and own.shortest <= L]

    @property
    def _fourier(self) -> Fourier:
        return Fourier.of(self._rows)

    @cached_property
    def _rows(self) -> Tensor:
        return self.context.rows(self.context.settings.nuisances.measured)

    @cached_property
    def _short_rows(self) -> Tensor:
        settings = self._settings
        least = settings.rows_per_class * self.context.options.most_K
        rows = self.context.sample.rows(max(len(self._rows), least))
        # One spike can outweigh all the other rows in a covariance.
        norms = row_norms(rows)
        ordinary = norms.quantile(settings.ordinary, interpolation="lower")
        rows = _shortened(rows[norms <= settings.outlying * ordinary], settings)
        return rows[: max(settings.searched.rows(rows.shape[1:]), least)]


def _shortened(rows: Tensor, settings: RowSearchSettings) -> Tensor:
    """Without the high frequencies that hold little, which makes the search far faster."""
    fourier = Fourier.of(rows)
    coefficients = fourier.analyse(rows)
    power = squared(coefficients[..., 1:]).median(0).values
    power = power / power.sum(1, keepdim=True).clamp_min(1e-300)
    # The median frequency is taken to hold only noise.
    surplus = (power - power.median(1, keepdim=True).values).clamp_min(0).sum(0)
    frequencies = fourier.angles[1:].abs() * fourier.L / (2 * math.pi)
    L, needed = settings.short, settings.kept_power * surplus.sum()
    while fourier.L > L and surplus[2 * frequencies < L - 1].sum() < needed:
        L *= 2
    if fourier.L <= L:
        return rows
    # An odd length has no Nyquist frequency, which would lose its phase.
    short = fourier_for((*fourier.shape[:-1], L - 1), fourier.is_complex)
    return short.synthesise(short.resize(coefficients))


def _median_level(rows: Tensor) -> Tensor:
    """``(C,)``: the median of the rows' means, which a spike leaves alone."""
    means = rows.mean(-1).reshape(len(rows), -1)
    if means.is_complex():
        return torch.complex(means.real.median(0).values, means.imag.median(0).values)
    return means.median(0).values
