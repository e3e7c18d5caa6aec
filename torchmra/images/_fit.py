"""Class averages of rotated images, from their moments."""

import math
from dataclasses import replace
from typing import Literal

from .._checks import Backend, TensorLike, as_tensor, check_seed
from .._clock import Clock
from .._pipeline import Measured, Pipeline
from .._storage import PathLike
from ..data import Source, SourceLike
from ..model import squared
from ..moments import Sums
from ..monitor import Monitor
from ..solve import Estimate, FitOptions, Witness, fit_sums
from ._moments import ImageMoments, image_space_of, stored_image_sums, sum_images
from ._result import ImageResult
from ._rotate import check_images
from ._space import restricted

# Products in one evaluation of the cost. A fit of the first size takes seconds, and one above
# the second is tried at that size first.
_TRIAL_WORK, _LARGE_WORK = 1 << 16, 1 << 19
# Starts that end within this factor in cost have all met the same misfit.
_ALIKE = 1.25

_TOO_VARIED = (
    "The images vary in more ways than {} classes can: raise K, or they are off centre or of "
    "many views."
)
_NOT_WHITE = "The noise is not white, as it is not in real particles or after filtering."


def fit_images(
    source: "SourceLike | ImageMoments",
    K: int | Literal["auto"],
    sigma: float | None = None,
    seed: int | None = None,
    *,
    weights: TensorLike | None = None,
    restarts: int = 8,
    max_seconds: float | None = None,
    max_K: int = 8,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
) -> ImageResult:
    """Recover ``K`` images and their weights from centred, noisy, randomly rotated copies.

    No rotation is ever estimated. A source, of shape ``(N, H, W)``, is read twice: for the basis
    and for the moments. :class:`ImageMoments`, or their files, may take its place. The other
    arguments are as for :func:`fit`. CTFs, off-centre particles, coloured noise and a continuum of
    views are not modelled; ``fits_data`` is then false.
    """
    options = FitOptions(
        K=K,
        sigma=sigma,
        weights=None if weights is None else as_tensor(weights, "weights"),
        restarts=restarts,
        max_seconds=max_seconds,
        seed=seed,
        max_K=max_K,
        backend=backend,
    ).checked()
    with Monitor(log_dir, None if truth is None else check_images(truth, "truth")) as monitor:
        return ImagePipeline(options, monitor).run(stored_image_sums(source) or Source(source, 2))


class ImagePipeline(Pipeline[ImageResult]):
    def measure(self, source: Source) -> Measured:
        options = self.options
        K = None if options.K == "auto" else options.K
        return Measured(sum_images(source, self.monitor, options.backend, K=K, sigma=options.sigma))

    def search(self, measured: Measured, clock: Clock) -> ImageResult:
        options, spectra = self.options, image_space_of(measured.sums).spectra
        witness = _Covariances(measured.sums, options.sigma)
        K = options.max_K if options.K == "auto" else options.K
        if options.K == "auto" and witness.least_classes() <= K:
            # A class or two may hide below the noise of the covariances.
            K = min(K, witness.least_classes() + 2)
        variance = spectra.variance(K) if options.sigma is None else options.sigma**2
        ranks, settings = spectra.ranks(variance, K), replace(options, sigma=math.sqrt(variance))
        sums, estimate = restricted(measured.sums, ranks), None
        is_forlorn, work = witness.least_classes() > K, K * sums.space.table.entries
        if work > (_TRIAL_WORK if is_forlorn else _LARGE_WORK):
            # Classes that cannot explain the strongest eigenimages cannot explain them all.
            fewer = restricted(sums, ranks, _TRIAL_WORK // K)
            trial = fit_sums(
                fewer, replace(settings, temper=False), clock, self.monitor, witness=witness
            )
            if is_forlorn or (trial.fits_data is False and _starts_agree(trial)):
                sums, estimate = fewer, trial
        estimate = estimate or fit_sums(
            sums, settings, clock, self.monitor, witness=witness, patient=False
        )
        if estimate.fits_data is False and (doubt := witness.doubt(estimate, 0)) is not None:
            estimate = replace(estimate, doubt=doubt)
        return self._result(estimate, sums)

    def _result(self, estimate: Estimate, sums: Sums) -> ImageResult:
        options, space, error = self.options, image_space_of(sums), estimate.expected_error
        images, weights = estimate.rendered(options.K, options.weights is None)
        if error is not None:
            coefficients, used = estimate.coefficients, len(estimate.weights)
            fitted = error**2 * float((space.counts(coefficients) * squared(coefficients)).sum())
            # What the eigenimages miss is a mean over the data, in which a rare class counts less.
            missed = space.missed_energy() * float((1 / estimate.weights.clamp_min(0.01)).mean())
            error = math.sqrt((fitted + missed) / float(images[:used].square().sum()))
        assert sums.count is not None
        return ImageResult(
            images=images,
            weights=weights,
            sigma=estimate.sigma,
            cost=estimate.cost,
            start_costs=estimate.start_costs,
            converged=estimate.converged,
            expected_error=error,
            fits_data=estimate.fits_data,
            misfit=estimate.misfit,
            doubt=estimate.doubt,
            count=sums.count,
            components=space.table.coefficients,
            costs_by_K=estimate.costs_by_K,
            pixel_size=space.pixel_size,
            seed=check_seed(options.seed),
        )


def _starts_agree(estimate: Estimate) -> bool:
    return float(estimate.start_costs.median()) < _ALIKE * estimate.cost


class _Covariances(Witness):
    """The PCA saw every component, so it knows at once of much that a fit can only fail at."""

    def __init__(self, sums: Sums, sigma: float | None) -> None:
        super().__init__(sums)
        self._spectra = spectra = image_space_of(sums).spectra
        self._least = spectra.least_classes(spectra.variance() if sigma is None else sigma**2)

    def least_classes(self) -> int:
        return self._least if self._spectra.is_white() else 1 << 30

    def doubt(self, estimate: Estimate, spare: int) -> str | None:
        if not self._spectra.is_white():
            return _NOT_WHITE
        K = len(estimate.weights)
        return _TOO_VARIED.format(K) if self._least > K else None
