"""Class averages of images: from their moments if those will do, and else by EM.

``assign_images`` then gives each image's most probable class, rotation and shift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from .._pipeline import Measured
from .._util.checks import Backend, TensorLike, as_tensor
from .._util.clock import Clock
from .._util.devices import whatever_the_default
from .._util.face import inner
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import CTF, Batch, Source, SourceLike
from ..moments import Sums
from ..optim import FitOptions
from ._classify import Classification
from ._metrics import check_images
from ._moment_fit import could_explain, fit_moments
from ._moments import (
    ImageMoments,
    can_identify,
    check_enough,
    first_pass,
    image_space_of,
    images_or_moments,
    sum_images,
)
from ._pipeline import Assigned, ParticlePipeline, assign_all, side_for_em
from ._result import ImageResult, model_of
from ._settings import ImageSettings, MatchingSettings, SurveySettings
from .basis import Components
from .class2d import (
    InPlaneRefinement,
    LastPass,
    Lengths,
    Particles,
    PlacedImages,
    like_fitted,
    recentred,
)


@whatever_the_default
def fit_images(
    source: "SourceLike | ImageMoments",
    K: int | Literal["auto"],
    sigma: float | None = None,
    seed: int | None = None,
    *,
    ctf: CTF | None = None,
    refine: bool | Literal["auto"] = "auto",
    diameter: float | None = None,
    max_shift: float | None = None,
    resolution: float | None = None,
    weights: TensorLike | None = None,
    restarts: int = 8,
    max_seconds: float | None = None,
    max_K: int = 8,
    log_dir: PathLike | None = None,
    truth: TensorLike | None = None,
    backend: Backend = "auto",
    device: torch.device | str | None = None,
) -> ImageResult:
    """Recover ``K`` images and their weights from noisy copies in unknown rotations.

    Centred images of a few views in white noise are fitted by their moments, and no pose is ever
    estimated. All others, real particles among them, are classified by EM over class, rotation
    and shift. ``method`` in the result says which ran.

    Parameters
    ----------
    source : source or ImageMoments
        Images ``(N, H, W)``, or a STAR or ``.cs`` file; they are read more than once. Moments, or
        their files, may take their place.
    K : int or "auto"
        The number of classes. ``"auto"`` chooses it, up to ``max_K``.
    sigma : float, optional
        The noise's standard deviation in a pixel; estimated by default.
    seed : int, optional
        As for :func:`fit`.
    ctf : CTF, optional
        For images that come without a file of their CTFs.
    refine : bool or "auto"
        ``False`` keeps to the moments. ``"auto"`` runs EM, where it is needed, on a sample of
        at least 20,000 images. ``True`` always runs it, and finishes on all images. EM's class
        averages always include every image.
    diameter, max_shift, resolution : float, optional
        For EM: the particle's size, how far off centre to look, and the finest wavelength to
        align on. They are in ångström, or in pixels if the pixel size is not known, and by
        default come from the data.
    weights, restarts, max_seconds, max_K, log_dir, truth, backend, device
        As for :func:`fit`.

    Returns
    -------
    ImageResult
        The class averages and their weights. Print it to see how far to trust them.

    Examples
    --------
    >>> y, x = np.mgrid[-8:9, -8:9]
    >>> spots = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 4) for a, b in ((3, 0), (-2, 2), (0, -3))]
    >>> views = np.stack([spots[0] + 2 * spots[1], sum(spots)])
    >>> result = mra.fit_images(mra.simulate_images(views, 2000, sigma=0.1, seed=0), K=2, seed=0)
    >>> mra.image_error(views, result.images) < 0.1
    True
    """
    options = FitOptions(
        K=K,
        sigma=sigma,
        weights=None if weights is None else as_tensor(weights, "weights"),
        restarts=restarts,
        refine=refine,
        max_seconds=max_seconds,
        seed=seed,
        max_K=max_K,
        backend=backend,
    ).checked()
    lengths = Lengths(diameter, max_shift, resolution).checked()
    data = images_or_moments(source, ctf, device)
    with Monitor(log_dir, None if truth is None else check_images(truth, "truth")) as monitor:
        return ImagePipeline(options, monitor, lengths).run(data)


@dataclass(eq=False)
class ImagePipeline(ParticlePipeline[ImageResult]):
    """EM follows the moments' fit if that fails, or if the user asks for it."""

    _NOUN = "images"

    settings: ImageSettings = ImageSettings()
    places_all: bool = False
    """Whether the images are to be assigned even if the moments give the answer."""
    placed: PlacedImages | None = field(default=None, init=False)
    _components: Components | None = field(default=None, init=False)

    @property
    def survey_settings(self) -> SurveySettings:
        return self.settings.survey

    @property
    def _K(self) -> int | None:
        return None if self.options.K == "auto" else self.options.K

    def check(self, data: Source | Sums) -> None:
        super().check(data)
        if isinstance(data, Source):
            if data.total is not None:
                check_enough(data.total, self._K)
            side = side_for_em(data)
            self.lengths.in_pixels(side, data.pixel_size, self.settings.matching)
            self.monitor.check_truth((side, side))
        if isinstance(data, Sums) and image_space_of(data).optics.ctfs is not None:
            raise ValueError(
                "These moments are of images with CTFs, which K fixed classes cannot match. Give "
                "the images themselves, or fit a model of your own with ImageMomentLoss."
            )

    def suits_moments(self, source: Source) -> bool:
        """The first of their two passes tells if the second is worth making."""
        if source.has_ctf or self.lengths.max_shift:
            return False
        K, checkpoint = self._K, self.checkpoints.get("basis")
        found = first_pass(source, self.monitor, self.settings.eigenimages, K, checkpoint)
        self._components = found
        if not could_explain(found.spectra, self.options):
            return False
        return K is None or can_identify(source, found, K, self.options.sigma)

    def measure(self, source: Source) -> Measured:
        sums = sum_images(
            source,
            self.monitor,
            self.settings.eigenimages,
            self.options.backend,
            K=self._K,
            sigma=self.options.sigma,
            checkpoints=self.checkpoints.of_moments(),
            components=self._components,
        )
        return Measured(sums)

    def for_search(self, measured: Measured) -> Measured:
        return measured.for_solver(self.options, self.settings.moment_fit.shared.solver)

    def search(self, measured: Measured, clock: Clock) -> ImageResult:
        assert measured.sums is not None
        settings = self.settings.moment_fit
        return fit_moments(measured.sums, self.options, settings, clock, self.monitor)

    def refine(
        self, result: ImageResult, source: Source, measured: Measured, clock: Clock
    ) -> ImageResult:
        needs_em = self.options.refine == "auto" and result.fits_data is False
        if (self.demands_em or needs_em) and not any(source.gather(clock.expired())):
            return self.run_em(source, clock, start=result)
        if self.places_all:
            model, matching = model_of(result), self.settings.matching
            last = LastPass(source, model, matching, self.options.backend, sums=None)
            self.placed = last.run(self.monitor, clock, self.checkpoints.get("averages"))
        return result

    def run_em(self, source: Source, clock: Clock, start: ImageResult | None = None) -> ImageResult:
        assert self.survey is not None
        classification = Classification(
            self.survey, self.options, self.lengths, self.monitor, self.checkpoints, self.settings
        )
        result, self.placed = classification.run(clock, start)
        return result


@dataclass(frozen=True, eq=False)
class ImageAssignment:
    """Image ``j`` is most probably ``images[classes[j]]``, rotated and then shifted, plus noise.

    Attributes
    ----------
    classes : Tensor
        ``(N,)``, from zero. An outlier too has the class and the pose that suit it best.
    angles, shifts : Tensor
        ``(N,)`` in degrees and ``(N, 2)`` in pixels, as ``scipy.ndimage.rotate`` and
        ``scipy.ndimage.shift`` take them.
    probabilities : Tensor
        ``(N, K)``, of the classes.
    outliers : Tensor
        ``(N,)``: which images hold no particle, or much else.

    Examples
    --------
    >>> views = scipy.ndimage.gaussian_filter(torch.randn(2, 16, 16), (0, 1, 1))
    >>> stack = mra.simulate_images(views, 500, sigma=0.05, seed=0)
    >>> found = mra.assign_images(stack, mra.fit_images(stack, K=2, seed=0, refine=False))
    >>> found.angles.shape, found.shifts.shape
    (torch.Size([500]), torch.Size([500, 2]))
    """

    classes: Tensor
    angles: Tensor
    shifts: Tensor
    probabilities: Tensor
    outliers: Tensor


@torch.no_grad()
@whatever_the_default
def assign_images(
    source: SourceLike,
    result: ImageResult,
    *,
    ctf: CTF | None = None,
    device: torch.device | str | None = None,
) -> ImageAssignment:
    """Classify and align images by a fit's classes.

    Each image is first scaled to the noise level of the fitted ones. An image without noise
    therefore has far too much power, and counts as an outlier. If the fit was of the moments, the
    images are taken as centred.

    Parameters
    ----------
    source : source
        Images with the box, pixel size and scale of those that were fitted.
    result : ImageResult
        From :func:`fit_images`.
    ctf, device
        As for :func:`fit_images`.

    Returns
    -------
    ImageAssignment
        Each image's class, angle and shift, in the order of ``source``.

    Examples
    --------
    >>> views = scipy.ndimage.gaussian_filter(torch.randn(2, 16, 16), (0, 1, 1))
    >>> stack = mra.simulate_images(views, 500, sigma=0.05, seed=0)
    >>> result = mra.fit_images(stack, K=2, seed=0, refine=False)
    >>> mra.assign_images(stack[:10], result).probabilities.shape
    torch.Size([10, 2])
    """
    if not isinstance(result, ImageResult):
        raise TypeError(f"result must come from fit_images, and not be a {type(result).__name__}.")
    images, model = Source(source, 2, device=device, ctf=ctf), model_of(result)
    images = like_fitted(images, model.whitening.side, inner(result))
    refinement, rings = InPlaneRefinement(model, MatchingSettings(), "auto"), model.classes.rings

    def assign(batch: Batch) -> Iterator[Assigned]:
        found = refinement(Particles.of(batch.values, batch.ctfs))
        shifts = recentred(found.shifts, found.angles, rings.centre, (rings.side - 1) / 2)
        angles = -found.angles.rad2deg() % 360
        columns = found.classes, angles, shifts.flip(1), found.probabilities, found.outliers
        yield Assigned(images.places(batch), columns)

    return ImageAssignment(*assign_all(images, model.whitening, result.pixel_size, assign))
