"""Class averages of centred images, from their moments."""

import math
from dataclasses import replace

from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..loss import squared
from ..moments import Sums
from ..optim import FitOptions
from ..selection import Check
from ..selection.moment_fit import Estimate, ResidualChecks, fit_sums
from ._moments import image_space_of
from ._result import ImageResult
from ._space import restricted
from .basis import Spectra

# Products in one evaluation of the cost. A fit of the first size takes seconds, and one above
# the second is tried at that size first.
_TRIAL_WORK, _LARGE_WORK = 1 << 16, 1 << 19
# Starts that end within this factor in cost have all met the same misfit.
_ALIKE = 1.25


def could_explain(spectra: Spectra, options: FitOptions) -> bool:
    """Whether the images' covariance is like that of so many centred classes in white noise."""
    K = options.max_K if options.K == "auto" else options.K
    variance = spectra.variance() if options.sigma is None else options.sigma**2
    return spectra.is_white() and spectra.least_classes(variance) <= K


def fit_moments(whole: Sums, options: FitOptions, clock: Clock, monitor: Monitor) -> ImageResult:
    spectra = image_space_of(whole).spectra
    residual_checks = _Covariances(whole, options.sigma)
    K = options.max_K if options.K == "auto" else options.K
    if options.K == "auto" and residual_checks.least_classes() <= K:
        # A class or two may hide below the noise of the covariances.
        K = min(K, residual_checks.least_classes() + 2)
    variance = spectra.variance(K) if options.sigma is None else options.sigma**2
    ranks, settings = spectra.ranks(variance, K), replace(options, sigma=math.sqrt(variance))
    sums, estimate = restricted(whole, ranks), None
    is_forlorn, work = residual_checks.least_classes() > K, K * sums.space.table.entries
    if work > (_TRIAL_WORK if is_forlorn else _LARGE_WORK):
        # Classes that cannot explain the strongest eigenimages cannot explain them all.
        fewer = restricted(sums, ranks, _TRIAL_WORK // K)
        trial = fit_sums(
            fewer, replace(settings, temper=False), clock, monitor, residual_checks=residual_checks
        )
        if is_forlorn or (trial.fits_data is False and _starts_agree(trial)):
            sums, estimate = fewer, trial
    estimate = estimate or fit_sums(
        sums, settings, clock, monitor, residual_checks=residual_checks, patient=False
    )
    return _result(estimate.checked_by(*residual_checks.checks(estimate, 0)), sums, options)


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
    verdict = estimate.verdict
    return ImageResult(
        images=images,
        weights=weights,
        sigma=estimate.sigma,
        cost=estimate.cost,
        start_costs=estimate.start_costs,
        converged=estimate.converged,
        expected_error=error,
        fits_data=estimate.fits_data if estimate.converged or not estimate.fits_data else None,
        misfit=None if verdict is None else verdict.misfit,
        doubt=None if verdict is None else verdict.doubt,
        count=sums.count,
        components=space.table.coefficients,
        costs_by_K=estimate.costs_by_K,
        pixel_size=space.pixel_size,
        seed=check_seed(options.seed),
    )


def _starts_agree(estimate: Estimate) -> bool:
    return float(estimate.start_costs.median()) < _ALIKE * estimate.cost


class _Covariances(ResidualChecks):
    """The PCA saw every component, so it knows at once of much that a fit can only fail at."""

    def __init__(self, sums: Sums, sigma: float | None) -> None:
        super().__init__(sums)
        self._spectra = spectra = image_space_of(sums).spectra
        self._least = spectra.least_classes(spectra.variance() if sigma is None else sigma**2)

    def least_classes(self) -> int:
        return self._least if self._spectra.is_white() else 1 << 30

    def checks(self, estimate: Estimate, spare: int) -> list[Check]:
        white = Check("not_white", not self._spectra.is_white(), 0)
        return [white, Check("too_varied", self._least, len(estimate.weights))]
