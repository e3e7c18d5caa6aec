"""The checks of a fit against the rows."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.monitor import Monitor
from ...io import Source
from ...loss import squared
from ...moments import Sums, Tally, band_keys, high_energy_keys, merge, sum_source
from ...selection import (
    DEVIATIONS,
    GOOD_ERROR,
    NO_SIGNAL,
    NOT_GAUSSIAN,
    Check,
    Effect,
    Verdict,
    check,
    tiny_class,
)
from ...selection.moment_fit import Estimate, Inliers, NewClass, Resampler, ResidualChecks
from .._space import space_of
from .._sums import row_energies
from ..diagnostics import Residuals, clipping, draw, drift, lead_of_noise, saturation, shapes
from ..nuisances import NUISANCES, Finding, having
from ._fitted import SignalFit, from_estimate
from ._mixture import SignalMixture
from ._nuisances import Context, evident_nuisances, is_hopeless, revised


class HiddenClass(NamedTuple):
    members: Tensor
    """Their places among all the rows."""
    signal: Tensor


def examine_fit(
    context: Context, model: SignalMixture, rows: Tensor, count: int, most: int | None = None
) -> Residuals | None:
    """A model that sets none of its ``count`` rows aside is examined as if it did."""
    strict = model.setting_aside(count) if model.margin == math.inf else model
    return context.examine(strict, rows, most)


def check_fit(
    model: SignalMixture, rows: Tensor, residuals: Residuals, count: int, *, free_weights: bool
) -> Verdict:
    """All the checks of a fit by EM to ``count`` observations, of which ``rows`` are a sample."""
    verdict = check_residuals(model, rows, residuals)
    if free_weights:
        lightest = int(model.weights.argmin())
        verdict = verdict.plus(tiny_class(model.weights, lightest, count, residuals.thresholds))
    if model.margin == math.inf:
        verdict = verdict.plus(_outliers_kept(model, residuals, count))
    if "shapes" in verdict.failed:
        return verdict  # Shapes that vary would be mistaken for nuisances.
    missing = [
        _lacking(name, finding)
        for name, finding in evident_nuisances(residuals).items()
        if name not in model.findings and NUISANCES[name].biases
    ]
    if verdict.passed and not missing:
        return verdict.plus(_beats_noise(rows, residuals, count))
    return verdict.plus(*missing)


def check_residuals(model: SignalMixture, rows: Tensor, residuals: Residuals) -> Verdict:
    """Whether the rows are what the model says, apart from nuisances that it lacks."""
    least, found = residuals.thresholds, shapes(residuals)
    clipped = clipping(rows[~residuals.draws.outliers])
    outliers = float(residuals.draws.outliers.double().mean())
    hidden = hidden_class(model, rows, residuals)
    checks = (
        *(check("shapes", effect, least.shapes, found.size) for effect in found.effects),
        *(check("saturation", e, least.saturation, e.size) for e in saturation(residuals)),
        check("clipping", clipped, least.clipping, clipped.size),
        Check("many_outliers", outliers, least.many_outliers, outliers),
        Check("missing_class", 0 if hidden is None else len(hidden.members), least.missing_class),
    )
    return Verdict(checks, found.misfit)


def _lacking(name: str, finding: Finding) -> Check:
    """It has failed: the rows show a nuisance that the fit does not allow for."""
    return Check(name, finding.size, -math.inf, nuisance=NUISANCES[name].describe(finding.size))


def _beats_noise(rows: Tensor, residuals: Residuals, count: float) -> Check:
    """Where the rows are only a sample, noise must lead by more than its error."""
    lead = lead_of_noise(rows, residuals, count)
    return Check(NO_SIGNAL, lead.size, 3 * lead.standard_error, 1.0)


def gaussian_noise(fit: SignalFit, context: Context) -> Check:
    """It fails if the noise of a fit that explains the data is strong, and has an excess kurtosis.

    The likelihood then bends the signals to explain that. Three moments cannot see it.
    """
    least, model, fourier = context.settings.verdict, fit.model, fit.model.fourier
    if not fit.explains_data or model.energy > least.strong_noise * model.parameters.variance:
        return Check(NOT_GAUSSIAN, 0.0, least.kurtosis)
    rows = context.rows(context.settings.nuisances.probe)
    draws = draw(model.hypotheses, rows, context.generator)
    residuals = fourier.shift(model.residuals(rows, draws.classes, draws.shifts), draws.shifts)
    if len(residuals := residuals[~draws.outliers]) < 2:
        return Check(NOT_GAUSSIAN, 0.0, least.kurtosis)
    squares = squared(fourier.synthesise(residuals))
    squares = squares / squares.mean((0, -1), True).clamp_min(1e-300)
    gaussian = 2 if fourier.is_complex else 3
    # Its mean is the excess kurtosis. The middle term only makes it vary less from row to row.
    excess = (squares.square() - 2 * gaussian * squares + gaussian).flatten(1).mean(1)
    effect = Effect(abs(float(excess.mean())), float(excess.std()) / math.sqrt(len(excess)))
    return check(NOT_GAUSSIAN, effect, least.kurtosis)


def hidden_class(model: SignalMixture, rows: Tensor, residuals: Residuals) -> HiddenClass | None:
    """The outliers that one more signal explains down to the noise."""
    thresholds = residuals.thresholds
    places = residuals.draws.outliers.nonzero()[:, 0][~residuals.spiky]
    if len(places) <= thresholds.missing_class:
        return None
    model, outliers = model.without("is_shift_prior"), rows[places]
    ordinary = model.variance * (1 + DEVIATIONS * math.sqrt(2 / model.fourier.reals))
    seeds = model.as_means(outliers[: thresholds.missing_class_seeds])
    probes = outliers[: thresholds.missing_class_probes]
    # A seed has as much noise as a row, which doubles the distance.
    trial = model.with_classes(seeds, torch.ones(len(seeds)).double())
    near = trial.distances(probes) < 2 * ordinary
    best = int(near.sum(0).argmax())
    trial = model.with_classes(seeds[best, None], torch.ones(1).double())
    mean = trial.align(probes[near[:, best]])[0].mean(0, keepdim=True)
    trial = model.with_classes(mean, trial.weights)
    members = trial.distances(outliers)[:, 0] < ordinary
    # Rows that hold no signal resemble one another too.
    is_empty = trial.energy < model.parameters.variance * math.prod(model.fourier.shape) / 4
    if is_empty or int(members.sum()) <= thresholds.missing_class:
        return None
    return HiddenClass(places[members], trial.signals[0])


def _outliers_kept(model: SignalMixture, residuals: Residuals, count: int) -> Check:
    """Outliers that were averaged in are harmless if rare, and if they do less than noise does."""
    size = len(residuals.draws.outliers)
    moved = float(squared(residuals.outlying).sum()) / (size * float(model.weights.min()) + 1) ** 2
    noise = math.prod(model.fourier.shape) * model.parameters.variance * len(model.weights) ** 2
    rare = Check(
        "outliers_kept", len(residuals.outlying) / size, residuals.thresholds.outliers_kept
    )
    return rare if rare.failed else rare._replace(statistic=moved, threshold=noise / count)


# What a sample of the rows adds to a moment fit: which to set aside, and further checks.


class SampleResidualChecks(ResidualChecks):
    def __init__(self, sums: Sums, context: Context) -> None:
        super().__init__(sums, context.settings.verdict)
        self._context, self._sample = context, context.sample
        self._probe = context.settings.nuisances.probe.rows(sums.space.shape)
        self._checks: dict[Estimate, list[Check]] = {}
        self._calibrations: dict[Estimate, SignalMixture | None] = {}

    def inlier_sets(self) -> list[Inliers]:
        inliers = self.without_high_energy_bands() or Inliers(self.sums)
        return [replace(inliers, resampler=self._resampler(~self._have_high_energy))]

    def revised_inliers(self, estimate: Estimate) -> Inliers | None:
        rows = self._sample.with_high_energy_rows()
        if (model := self._calibrated(estimate)) is None:
            return None
        residuals = self._context.examine(model, rows, self._probe)
        if residuals is None or is_hopeless(residuals):
            return None  # Then a row that strays need not be an outlier.
        flags = residuals.draws.outliers.clone()
        if model.has("weighs_rows"):
            # The likelihood weighs such rows down. The moments can only leave them out.
            flags |= model.without("weighs_rows").infer(rows).inliers < 0.5
        if 2 * flags.sum() > len(flags):
            return None
        sizes = {
            n: f.size for n, f in evident_nuisances(residuals).items() if NUISANCES[n].sets_aside
        }
        new_class = None
        if (hidden := hidden_class(model, rows, residuals)) is not None:
            flags[hidden.members] = False
            weight = len(hidden.members) / len(rows)
            new_class = NewClass(estimate.space.analyse(hidden.signal), weight)
        inliers = self._without(flags[: self._sample.size])
        return replace(inliers, nuisances=sizes if flags.any() else {}, new_class=new_class)

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        if estimate not in self._checks:
            self._checks[estimate] = [self.many_outliers(estimate), *self._by_rows(estimate)]
        return self._checks[estimate]

    def _by_rows(self, estimate: Estimate) -> list[Check]:
        context, least = self._context, self.thresholds
        error, start = estimate.expected_error or 0.0, from_estimate(estimate)
        high_energy = sum(self.sums.bands[key].count or 0 for key in high_energy_keys(self.sums))
        if estimate.nuisances or high_energy / self._sample.count > least.outliers_kept:
            rows, model = self._rows[: self._probe], self._calibrated(estimate)
        else:
            rows, model = context.rows(context.settings.nuisances.glance), start
        if model is None or (residuals := context.examine(model, rows)) is None:
            return []
        checks = list(check_residuals(model, rows, residuals).checks)
        for name, finding in evident_nuisances(residuals).items():
            if name not in estimate.nuisances and NUISANCES[name].bias(finding.size) > error:
                checks.append(_lacking(name, finding))
        if error > GOOD_ERROR:
            # Such vague signals may be no more than a way to match the power spectrum.
            checks.append(_beats_noise(rows, residuals, math.inf))
        if not estimate.outliers:
            share = float(residuals.draws.outliers.double().mean())
            effect = Effect(share, math.sqrt(share / len(rows)) / 2)
            checks.append(check("outliers_kept", effect, least.outliers_kept))
        return [*checks, _drift(start, model, residuals, error)]

    def _calibrated(self, estimate: Estimate) -> SignalMixture | None:
        if estimate not in self._calibrations:
            self._calibrations[estimate] = self._calibrate(estimate)
        return self._calibrations[estimate]

    def _calibrate(self, estimate: Estimate) -> SignalMixture | None:
        """The estimate with the noise and the nuisances that its residuals show."""
        model = replace(from_estimate(estimate), settings=self._context.settings.search)
        rows = self._rows[: self._probe]
        # The signals must not be shifted, since they are compared with the estimate's.
        allowed = [name for name, nuisance in NUISANCES.items() if not nuisance.is_shift_prior]
        for _ in range(2):
            if (residuals := self._context.examine(model, rows)) is None:
                return None
            model = revised(model, residuals, allowed, having("has_fractions", estimate.nuisances))
            model = model.setting_aside(self._sample.count)
        return model

    def _without(self, flags: Tensor) -> Inliers:
        """The moments less the rows that are flagged in the sample, and the like of them.

        Bands of energy are dropped whole. Where that differs from the flags, the sampled rows
        stand in for all such rows, and are taken out of the sums or put back.
        """
        sample, total = self._sample, self.sums
        if sample.is_whole:
            sums = self._sums_of(~flags) if flags.any() else total
            return Inliers(sums, int(flags.sum()), resampler=self._resampler(~flags))
        dropped, high_energy = [], high_energy_keys(total)
        for key in total.bands:
            votes = flags[self._keys == key]
            has_votes = len(votes) >= self._context.settings.nuisances.least_votes
            is_junk = votes.double().mean() > 0.5 if has_votes else key in high_energy
            if is_junk:
                dropped.append(key)
        outside = torch.isin(self._keys, torch.tensor(dropped, dtype=self._keys.dtype))
        bands = [band for key, band in total.bands.items() if key not in dropped]
        kept = merge(bands) if bands else total
        count, scale = float(kept.count or 0), sample.count / sample.size
        packed = kept.packed * count
        for sign, places in ((-1, flags & ~outside), (1, ~flags & outside)):
            if places.any():
                stands_for = sign * scale * int(places.sum())
                packed = packed + stands_for * self._sums_of(places).about(kept.pivot)
                count += stands_for
        sums = Sums(kept.space, packed / count, kept.pivot, Tally.of(round(count)))
        resampler = self._resampler(~flags, flags != outside)
        return Inliers(sums, max(sample.count - round(count), 0), resampler=resampler)

    def _sums_of(self, places: Tensor) -> Sums:
        source = Source(self._rows[places], self._rows.ndim - 1)
        backend = self._context.options.backend
        return sum_source(source, space_of, Monitor(), backend).to(self.sums.packed.device)

    def _resampler(self, kept: Tensor, corrected: Tensor | None = None) -> Resampler:
        size, coefficients = self._sample.size, self._coefficients
        corrected = torch.zeros_like(kept) if corrected is None else corrected
        error = math.sqrt((1 / size - 1 / self._sample.count) / size)
        return Resampler(coefficients[kept], coefficients[corrected], error)

    @cached_property
    def _rows(self) -> Tensor:
        rows = self._sample.rows()
        return rows + 0j if self.sums.pivot.is_complex() else rows

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.sums.space.analyse(self._rows)

    @cached_property
    def _keys(self) -> Tensor:
        """The band that holds each sampled row."""
        space, bands = self.sums.space, np.array(list(self.sums.bands) or [0])
        energies = row_energies(self._rows, self._context.options.backend)
        places = np.searchsorted(bands, band_keys(space.table, energies)).clip(max=len(bands) - 1)
        return torch.from_numpy(bands[places])

    @property
    def _have_high_energy(self) -> Tensor:
        return torch.isin(
            self._keys, torch.tensor(high_energy_keys(self.sums), dtype=self._keys.dtype)
        )


def _drift(start: SignalMixture, model: SignalMixture, residuals: Residuals, error: float) -> Check:
    """It fails if the aligned rows' averages are further from a moment fit than its ``error``."""
    signals = start.signals - model.level.view(*model.fourier.shape[:-1], 1)
    means = not start.has("hides_means")
    size = squared(start.signals if means else signals - signals.mean(-1, True)).sum().sqrt()
    away = drift(residuals, model.fourier.analyse(signals), means) / max(float(size), 1e-300)
    blur = residuals.thresholds.grid_blur if model.has("has_fractions") else 0.0
    return Check("drift", away, residuals.thresholds.drift * error + blur, away)
