"""Where EM over all the rows starts: from a search in the rows, or from a first estimate."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...loss import squared
from ...mixture import ClassSearch, Parameters, Partition, members_of, merge, split
from ...selection import PARTLY_STABLE, Verdict, is_better
from ..likelihood import Fourier, ShiftedRows, fourier_for, row_norms
from ..nuisances import NUISANCES, RAMP, SCALE, Finding, having, typical_powers
from ._fitted import HalfSearches, SignalFit, from_signals, tidied
from ._mixture import SignalMixture
from ._nuisances import Context, is_hopeless, select_nuisances
from ._settings import RowSearchSettings
from ._verdict import check_fit, check_residuals, examine_fit

# With less noise than this share of the signals' variance, fits differ by how far they converged.
_NOISELESS = 1e-4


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
        context, wanted = self.context, self.context.options.K
        context.monitor.stage("search in the rows", unit="fits")
        K = min(context.options.max_K, len(self._searched)) if wanted == "auto" else wanted
        search, given = self._class_search(K)
        fewest = 1 if wanted == "auto" else max(K - search.settings.depth, 1)
        found = search.run(fewest, K, each=wanted == "auto")

        @cache
        def explained(K: int) -> _Checked:
            context.monitor.advance()
            plain = search.plainest(found[K])
            # The score leaves each row out of its class, so it needs two rows to a class.
            best = found[K] if len(self._searched) >= 2 * K else plain
            return self._explained(
                self._of_partition(best, given), self._of_partition(plain, given, varies=False)
            )

        @cache
        def halves(K: int) -> HalfSearches:
            if (probabilities := search.halves(found[K])) is None:
                return HalfSearches()
            inside = found[K].classes < K
            return HalfSearches(self._searched[inside], probabilities[:, inside])

        costs = None
        if wanted == "auto" and len(found) == K:  # Otherwise time ran out.
            costs = search.costs(found)
            K = int(costs.argmin()) + 1
            if first := next((k for k in found if explained(k).passed), None):
                # In few rows, missing classes can pass for coloured noise.
                passing = (k for k in range(first, max(K, first) + 1) if explained(k).passed)
                K = next((k for k in passing if not explained(k).model.has("hides_classes")), first)
                costs = costs.new_tensor([-found[k + 1].fitted_score for k in range(K)])
            elif (stability := halves(K).stability) is not None and stability < PARTLY_STABLE:
                costs[1:] += self._settings.gain_of_unstable
                K = int(costs.argmin()) + 1
            costs = costs - costs[K - 1]
        return replace(self._fit(*explained(K)), costs_by_K=costs, halves=halves(K))

    def from_templates(self, signals: Tensor) -> SignalMixture:
        """These very signals, with the weights, the noise and the nuisances that the rows show."""
        rows, K, matters = self._searched, len(signals), self.context.options.size_matters
        model = self._empty_model({SCALE.name: SCALE.of_rows(rows)} if matters is False else {})
        fourier, settings, even = self._fourier, self._settings.classes, torch.ones(K).double() / K
        centred, own = (model.likelihood.analyse(z)[0] for z in (self._levelled(signals), rows))
        model = model.without("is_shift_prior")
        model = model.with_parameters(signals=centred.flatten(1), weights=even)
        limits = settings.unexplained * fourier.energies(own * (fourier.angles != 0))
        for _ in range(self._settings.steps):
            classes, shifts = model.infer(rows).likeliest()
            # Rows of a class that has no template must not pass for the way in which rows vary.
            left = fourier.energies(model.residuals(rows, classes, shifts))
            kept = left <= limits.clamp_min(settings.far * left.median())
            model = model.of_partition(rows[kept], classes[kept], shifts[kept].round(), K, centred)
        return model

    def _levelled(self, signals: Tensor) -> Tensor:
        """Given signals at the level of the rows, if those may have baselines."""
        if not having("hides_means", self._allowed):
            return signals
        return signals + self._level.view(*signals.shape[1:-1], 1) - signals.mean((0, -1), True)

    def from_moments(self, fit: SignalFit) -> SignalFit:
        """From a moment fit that explains the data, with the nuisances that the rows show."""
        assert fit.verdict is not None
        start = self._fit(self._with_nuisances(fit), None).with_costs_of(fit)
        return replace(start, verdict=fit.verdict)

    def from_signals(self, signals: Tensor, weights: Tensor, sigma: float) -> SignalFit:
        """With the nuisances that the rows show about these signals."""
        context, options = self.context, self.context.options
        if options.size_matters is False:
            return self._from_start(signals)
        model = from_signals(self._levelled(signals), weights, sigma**2, {})
        model = replace(model, max_shift=options.max_shift, settings=self._settings)
        if options.model:
            model, left = select_nuisances(context, context.refit(model, self._rows), self._rows)
            if is_hopeless(left) and having("varies_shapes", self._allowed):
                return self._from_start(signals)
        return self._fit(model, None)

    def _from_start(self, signals: Tensor) -> SignalFit:
        """The same for rows that vary, or are to be scaled."""
        model = self.from_templates(signals).iterate(self._searched, self._settings.steps)
        plain = replace(model.without("varies_shapes"), margin=None)
        checked = self._explained(model.with_spreads(self._searched), plain)
        return replace(self._fit(*checked), halves=HalfSearches())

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

    # From the rows to classes, and to a model of those.

    def _class_search(self, K: int) -> tuple[ClassSearch, dict[str, Finding]]:
        """On the rows as they are, or else scaled to one size, with that nuisance."""
        rows, matters = self._searched, self.context.options.size_matters
        scale = SCALE.of_rows(rows)
        if matters is False or (SCALE.name in self._allowed and scale.size > SCALE.least_spread):
            norms, scaled = row_norms(rows), {SCALE.name: scale}
            norms = norms.where(norms > 0, norms.max().clamp_min(1e-300))
            centred = rows - rows.mean(-1, keepdim=True)
            search, first = self._prepared(centred / norms.view(-1, *[1] * (rows.ndim - 1)), K)
            if matters is False or self._sizes_are_idle(first, norms.log(), scaled):
                return search, scaled
        return self._prepared(rows - self._level.view(*rows.shape[1:-1], 1), K)[0], {}

    def _sizes_are_idle(self, shapes: Partition, logs: Tensor, scaled: dict[str, Finding]) -> bool:
        """Whether they say little of the rows' ``shapes``, and the noise scales with them."""
        members, rows = members_of(shapes.classes, shapes.K).double(), self._searched
        means = members @ logs / members.sum(1).clamp_min(1)
        if (means @ members).var() > self._settings.telling_sizes * logs.var():
            return False
        fits = (self._of_partition(shapes, given).log_likelihood(rows) for given in (scaled, {}))
        return is_better(next(fits), next(fits), SCALE.least_gain * self._fourier.reals)

    def _prepared(self, rows: Tensor, K: int) -> tuple[ClassSearch, Partition]:
        context, short, reach = self.context, self._short, self.context.options.max_shift
        coefficients = self._fourier.analyse(rows)
        if RAMP.name in self._allowed:
            coefficients = RAMP.damped(coefficients, self._fourier)
        shifted = ShiftedRows.of(
            short,
            short.resize(coefficients),
            reach and reach * short.L / self._fourier.L,
            self._settings.shifts,
            baselines=bool(having("hides_means", self._allowed)),
        )
        search = ClassSearch(shifted, context.generator, context.clock, self._settings.classes)
        return search.prepared(K)

    def _of_partition(
        self, found: Partition, given: dict[str, Finding], *, varies: bool = True
    ) -> SignalMixture:
        """At the rows' full length."""
        inside = found.classes < found.K
        rows, classes = self._searched[inside], found.classes[inside]
        shifts = found.poses[inside].double() * (self._fourier.L / self._short.L)
        # If the shifts are whole, this puts each signal on their grid.
        phases = members_of(classes, found.K).to(torch.cdouble) @ torch.exp(2j * math.pi * shifts)
        shifts = (shifts - phases.angle()[classes] / (2 * math.pi)).round()
        model = self._empty_model(given)
        model = model if varies else model.without("varies_shapes")
        return model.of_partition(rows, classes, shifts, found.K)

    def _empty_model(self, given: dict[str, Finding]) -> SignalMixture:
        """With a first guess at the noise, and at each nuisance that can make one."""
        rows, fourier = self._searched, self._fourier
        model = SignalMixture(
            fourier,
            self._level,
            Parameters(fourier.analyse(rows[:1]).flatten(1)[:0], self._level.real[:0], 1.0),
            given,
            margin=math.inf,
            max_shift=self.context.options.max_shift,
            settings=self._settings,
        )
        if having("sets_aside", self._allowed) or having("varies_shapes", self._allowed):
            model = model.setting_aside(self.context.sample.count)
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

    def _explained(self, found: SignalMixture, plain: SignalMixture) -> _Checked:
        """The ``plain`` model with nuisances if that leaves only noise, and else ``found``."""
        varying = self._weighted(found)
        if self.context.clock.expired():
            return _Checked(varying, None)
        model, verdict = self._without_variation(plain)
        if verdict is None:
            return _Checked(self._unchecked(varying, model), None)
        # Whitening can erase the classes, so it stays only if it leaves nothing but noise.
        may_hide_classes = not verdict.passed and model.has("hides_classes")
        varies = found.has("varies_shapes") and ("shapes" in verdict.failed or may_hide_classes)
        return _Checked(varying if varies else model, verdict)

    def _unchecked(self, varying: SignalMixture, model: SignalMixture) -> SignalMixture:
        """Short or noiseless rows show no nuisance, so only a far better fit keeps any."""
        rows, least_gain = self._rows, self._settings.gain_of_unchecked
        bare = replace(model, findings={}, margin=math.inf)
        bare = self.context.refit(self._weighted(bare), rows)
        least = _NOISELESS * bare.prior_variance
        new, old = (
            fit.with_parameters(variance=max(fit.parameters.variance, least)).log_likelihood(rows)
            for fit in (replace(varying, spreads=None, margin=None), replace(bare, margin=None))
        )
        return varying if is_better(new, old, least_gain) else bare

    def _without_variation(self, found: SignalMixture) -> _Checked:
        """With the nuisances that the rows show. A glance at a few may tell that none will do."""
        context, settings = self.context, self._settings
        # The largest classes will do for that, and time grows with their number.
        largest = found.weights.argsort(descending=True)[: settings.glance_classes]
        few = self._searched[: int(settings.glance / found.weights[largest].sum())]
        if len(largest) < len(found.weights):
            few = few[torch.isin(found.posterior(few).argmax(1), largest)]
        model = found.reordered(largest)
        model = model.with_parameters(weights=model.weights / model.weights.sum())
        model, residuals = select_nuisances(context, model, few, rounds=1, steps=1)
        if residuals is not None and is_hopeless(residuals):
            return _Checked(self._weighted(found), check_residuals(model, few, residuals))
        model = self._weighted(found.iterate(self._rows, settings.steps))
        model, residuals = select_nuisances(context, model, self._rows)
        if residuals is None:
            return _Checked(model, None)
        if is_hopeless(residuals):
            return self._check(model)
        return self._check(self._with_classes_that_count(model, may_merge=True))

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
        """Up to K classes, each of which gains more than a false one would.

        Classes that are much alike can be one to the moments or to the search, and two here.
        """
        context, options, rows, model = self.context, self.context.options, self._rows, given
        if options.K == "auto" or options.weights is not None:
            return given
        while may_merge and len(model.weights) > 1 and not context.clock.expired():
            fewer = context.refit(merge(model, rows), rows)
            if self._is_worth_a_class(model, fewer):
                break
            model = fewer
        while len(model.weights) < options.K and not context.clock.expired():
            more = context.refit(split(model, rows), rows, self._settings.split_steps)
            if not self._is_worth_a_class(more, model):
                break
            model = more
        if model is given:
            return given
        # What a missing class left may have passed for a nuisance.
        return select_nuisances(context, model, rows)[0]

    def _is_worth_a_class(self, more: SignalMixture, fewer: SignalMixture) -> bool:
        """A false class gains the largest eigenvalue of its rows' noise, which few rows lower."""
        rows, reals = self._rows, more.fourier.reals
        edge = (1 + math.sqrt(min(len(rows) / len(fewer.weights) / reals, 1))) ** 2 / 4
        least_gain = self.context.settings.verdict.overfit * edge * reals / len(rows)
        return is_better(more.log_likelihood(rows), fewer.log_likelihood(rows), least_gain)

    def _weighted(self, model: SignalMixture) -> SignalMixture:
        """With known weights, if there are any: the largest goes to the largest class."""
        if (weights := self.context.options.weights) is None:
            return model
        order = model.weights.argsort(stable=True)[weights.argsort().argsort()]
        return model.reordered(order).with_parameters(weights=weights)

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
    def _short(self) -> Fourier:
        """Without the high frequencies that hold little, which makes the search far faster."""
        fourier, settings = self._fourier, self._settings
        power = squared(fourier.analyse(self._rows)[..., 1:]).median(0).values
        power = power / power.sum(1, keepdim=True).clamp_min(1e-300)
        # The median frequency is taken to hold only noise.
        surplus = (power - power.median(1, keepdim=True).values).clamp_min(0).sum(0)
        frequencies = fourier.angles[1:].abs() * fourier.L / (2 * math.pi)
        L, needed = settings.short, settings.kept_power * surplus.sum()
        while fourier.L > L and surplus[2 * frequencies < L - 1].sum() < needed:
            L *= 2
        # An odd length has no Nyquist frequency, which would lose its phase.
        shape = (*fourier.shape[:-1], L - 1)
        return fourier if fourier.L <= L else fourier_for(shape, fourier.is_complex)

    @cached_property
    def _searched(self) -> Tensor:
        settings = self._settings
        least = settings.rows_per_class * self.context.options.most_K
        rows = self.context.sample.rows(max(len(self._rows), least))
        # One spike can outweigh all the other rows in a covariance.
        norms = row_norms(rows)
        ordinary = norms.quantile(settings.ordinary, interpolation="lower")
        most = max(settings.searched.rows(self._short.shape), least)
        return rows[norms <= settings.outlying * ordinary][:most]

    @cached_property
    def _level(self) -> Tensor:
        """``(C,)``: the median of the rows' means, which a spike leaves alone."""
        means = self._searched.mean(-1).reshape(len(self._searched), -1)
        if means.is_complex():
            return torch.complex(means.real.median(0).values, means.imag.median(0).values)
        return means.median(0).values
