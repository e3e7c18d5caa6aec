"""Class averages of rotated images: as a fit, and as a loss layer."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._checks import TensorLike, as_tensor, check_classes, check_seed
from .._clock import Clock
from ..data import Source, SourceLike
from ..model import InvariantLoss, whitened_weights
from ..monitor import Monitor
from ..solve import FitInterrupted, FitOptions, Problem, Search, Stored, complete
from ._invariants import image_target
from ._pca import find_basis


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageResult(Stored):
    """The outcome of :func:`fit_images`. Fields without a note are as in :class:`FitResult`.

    Attributes
    ----------
    images : Tensor
        ``(K, H, W)``, each in an arbitrary orientation.
    components : int
        How many eigenimages stood above the noise. The classes are made of these alone.
    pixel_size : float or None
        From the header of an MRC input.
    """

    _KIND = "images"

    images: Tensor = field(repr=False)
    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    count: int
    components: int
    pixel_size: float | None = None
    seed: int

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """A few lines on what was found."""
        K, height, width = self.images.shape
        lines = [
            f"K = {K} classes of {height} x {width} pixels from N = {self.count:,} images",
            f"weights  {'  '.join(f'{weight:.3f}' for weight in self.weights.tolist())}",
            f"sigma    {self.sigma:.4g}",
            f"cost     {self.cost:.4g}",
            f"{self.components} eigenimages stand above the noise; more images add more detail.",
        ]
        return "\n".join(
            lines + ["It stopped before converging: allow more time."] * (not self.converged)
        )


def fit_images(
    source: SourceLike,
    K: int,
    sigma: float | None = None,
    seed: int | None = None,
    *,
    weights: TensorLike | None = None,
    restarts: int = 8,
    max_seconds: float | None = None,
) -> ImageResult:
    """Recover ``K`` images and their weights from centred, noisy, randomly rotated copies.

    No rotation is ever estimated. The source, of shape ``(N, H, W)``, is read twice: for the basis
    and for the moments. The other arguments are as for :func:`fit`. CTFs, off-centre particles,
    coloured noise and a continuum of views are not modelled.
    """
    known = None if weights is None else as_tensor(weights, "weights")
    options = FitOptions(
        K=check_classes(K),
        sigma=sigma,
        weights=known,
        restarts=restarts,
        max_seconds=max_seconds,
        seed=seed,
    ).checked()
    return run_images(Source(source, 2), options, Monitor())


@torch.no_grad()
def run_images(source: Source, options: FitOptions, monitor: Monitor) -> ImageResult:
    K, seed = check_classes(options.K), check_seed(options.seed)
    source.require_repeatable("Fitting images")
    basis, variance = find_basis(source, K, options.sigma, monitor)
    table, target, count = image_target(source, basis, monitor)
    weights = None if options.weights is None else options.weights.to(target.amplitude)
    problem = Problem(
        table, target, whitened_weights(table, target.amplitude), variance, weights, count
    )
    clock = Clock(options.max_seconds)
    search = Search(
        problem, torch.Generator().manual_seed(seed), clock, monitor, restarts=options.restarts
    )
    with clock.catching_interrupts():
        solution = search.solve(K)
    mixture = complete(solution.mixture, K, weights is None)
    result = ImageResult(
        images=basis.synthesise(target.colour(mixture.coefficients)),
        weights=mixture.weights,
        sigma=math.sqrt(variance),
        cost=solution.cost,
        start_costs=solution.start_costs,
        converged=solution.converged and not clock.expired(),
        count=count,
        components=table.coefficients,
        pixel_size=None if source.files is None else source.files._readers(2)[0].pixel_size,
        seed=seed,
    )
    if clock.interrupted:
        raise FitInterrupted(result)
    return result


class ImageMomentLoss(InvariantLoss):
    """How far the rotation-invariant moments of a mixture of images are from those of ``source``.

    Building it reads the source twice, as :func:`fit_images` does with the same arguments.
    The loss sees an image only through the data's eigenimages; :meth:`project` removes the rest.
    """

    def __init__(self, source: SourceLike, K: int, sigma: float | None = None) -> None:
        options, images = (
            FitOptions(K=check_classes(K), sigma=sigma).checked(),
            Source(source, 2),
        )
        images.require_repeatable("ImageMomentLoss")
        basis, variance = find_basis(images, K, options.sigma, Monitor())
        table, target, _ = image_target(images, basis, Monitor())
        super().__init__(table, target, math.sqrt(variance))
        self._basis = basis

    def forward(
        self,
        images: TensorLike,
        weights: TensorLike | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """The cost ``(...)`` of images ``(..., K, H, W)``; see :class:`MomentLoss`."""
        return self._misfit(self._analyse(images), weights, sigma)

    def project(self, images: TensorLike) -> Tensor:
        """The part of ``images`` ``(..., K, H, W)`` that the loss depends on."""
        return self._basis.synthesise(self._analyse(images))

    def _analyse(self, images: TensorLike) -> Tensor:
        images, (height, width) = as_tensor(images, "images"), self._basis.centre.shape
        if images.ndim < 3 or images.shape[-2:] != (height, width) or images.is_complex():
            raise ValueError(
                f"images must be real, of shape (..., K, {height}, {width}), "
                f"not {images.dtype} of shape {tuple(images.shape)}."
            )
        return self._basis.forward(images)
