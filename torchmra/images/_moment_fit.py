"""Class averages of centred images, from their moments."""

import math
from dataclasses import replace
from functools import partial

from .._result import verdict_fields
from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..loss import squared
from ..moments import Sums
from ..optim import FitOptions
from ..selection import Check, VerdictSettings
from ..selection.moment_fit import Estimate, ResidualChecks, fit_sums
from ._moments import image_space_of
from ._result import ImageResult
from ._settings import ImageMomentFitSettings
from ._space import restricted
from .basis import Spectra


def could_explain(spectra: Spectra, options: FitOptions) -> bool:
    """Whether the images' covariance is like that of so many centred classes in white noise."""
    variance = spectra.variance() if options.sigma is None else options.sigma**2
    return spectra.is_white() and spectra.least_classes(variance) <= options.most_K


def fit_moments(
    whole: Sums,
    options: FitOptions,
    settings: ImageMomentFitSettings,
    clock: Clock,
    monitor: Monitor,
) -> ImageResult:
    spectra = image_space_of(whole).spectra
    covariances = _Covariances(whole, options.sigma, settings.shared.verdict)
    fit = partial(
        fit_sums,
        clock=clock,
        monitor=monitor,
        settings=settings.shared,
        residual_checks=covariances,
    )
    K = options.most_K
    if options.K == "auto":
        K = min(K, covariances.least_classes() + settings.spare_classes)
    variance = spectra.variance(K) if options.sigma is None else options.sigma**2
    ranks, with_sigma = spectra.ranks(variance, K), replace(options, sigma=math.sqrt(variance))
    sums = restricted(whole, ranks)

    def result(estimate: Estimate, sums: Sums) -> ImageResult:
        return _result(estimate.checked_by(*covariances.checks(estimate, 0)), sums, options)

    # Classes that cannot explain the strongest eigenimages cannot explain them all.
    must_fail = covariances.least_classes() > K
    most_work = settings.trial_work if must_fail else settings.large_work
    if K * sums.space.table.entries > most_work:
        fewer = restricted(sums, ranks, settings.trial_work // K)
        untempered = replace(with_sigma, temper=False)
        trial = fit(fewer, untempered)
        starts_agree = float(trial.start_costs.median()) < settings.same_cost * trial.cost
        if must_fail or (trial.fits_data is False and starts_agree):
            return result(trial, fewer)
    return result(fit(sums, with_sigma, patient=False), sums)


def _result(estimate: Estimate, sums: Sums, options: FitOptions) -> ImageResult:
    space, error = image_space_of(sums), estimate.expected_error
    images, weights = estimate.rendered(options.K, options.weights is None)
    if error is not None:
        coefficients, used = estimate.coefficients, len(estimate.weights)
        fitted = error**2 * float((space.counts(coefficients) * squared(coefficients)).sum())
        # What the eigenimages miss is a mean over the data, in which a rare class counts less.
        missed = space.missed_energy() * float((1 / estimate.weights.clamp_min(0.01)).mean())
        energy = float(space.optics.whitened(images[:used]).square().sum())
        error = math.sqrt((fitted + missed) / energy)
    assert sums.count is not None
    # A fit that stopped early can fail its checks, but it cannot pass them.
    is_undecided = estimate.fits_data and not estimate.converged
    return ImageResult(
        images=images,
        weights=weights,
        sigma=estimate.sigma,
        cost=estimate.cost,
        start_costs=estimate.start_costs,
        converged=estimate.converged,
        expected_error=error,
        count=sums.count,
        components=space.table.coefficients,
        costs_by_K=estimate.costs_by_K,
        pixel_size=space.pixel_size,
        seed=check_seed(options.seed),
        **verdict_fields(None if is_undecided else estimate.verdict),
    )


class _Covariances(ResidualChecks):
    """Checks from the PCA, which shows coloured noise or too small a K before any fit is made."""

    def __init__(self, sums: Sums, sigma: float | None, thresholds: VerdictSettings) -> None:
        super().__init__(sums, thresholds)
        self._spectra = spectra = image_space_of(sums).spectra
        self._least = spectra.least_classes(spectra.variance() if sigma is None else sigma**2)

    def least_classes(self) -> int:
        return self._least if self._spectra.is_white() else 1 << 30

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        white = Check("not_white", not self._spectra.is_white(), 0)
        return [white, Check("too_varied", self._least, len(estimate.weights))]
