"""Class averages of images: from their moments if those will do, and else by EM."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import torch

from .._pipeline import Measured, Pipeline
from .._util.checks import Backend, TensorLike, as_tensor
from .._util.clock import Clock
from .._util.devices import moved, whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import CTF, Source, SourceLike, with_paths_listed
from ..moments import Sums
from ..optim import FitOptions
from ._classify import Classification
from ._metrics import check_images
from ._moment_fit import could_explain, fit_moments
from ._moments import (
    ImageMoments,
    can_identify,
    first_pass,
    image_space_of,
    stored_image_sums,
    sum_images,
)
from ._pipeline import Checkpoints
from ._result import ImageResult, model_of
from .basis import Components
from .class2d import LastPass, Lengths, PlacedImages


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
    weights, restarts, max_seconds, max_K, log_dir, truth, backend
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
    source = with_paths_listed(source)
    lengths, stored = Lengths(diameter, max_shift, resolution).checked(), stored_image_sums(source)
    if stored is not None and ctf is not None:
        raise ValueError("A CTF needs the images themselves, not only their moments; give those.")
    with Monitor(log_dir, None if truth is None else check_images(truth, "truth")) as monitor:
        return ImagePipeline(options, monitor, lengths).run(stored or Source(source, 2, ctf=ctf))


@dataclass(eq=False)
class ImagePipeline(Pipeline[ImageResult]):
    lengths: Lengths = field(default_factory=Lengths)
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    places_all: bool = False
    """Whether the images are to be assigned even if the moments give the answer."""
    placed: PlacedImages | None = field(default=None, init=False)
    _components: Components | None = field(default=None, init=False)
    _pixel_size_source: str | None = field(default=None, init=False)

    def check(self, data: Source | Sums) -> None:
        if self._must_refine and isinstance(data, Sums):
            raise ValueError("EM needs the images themselves, not only their moments; give those.")
        if isinstance(data, Sums) and image_space_of(data).optics.ctfs is not None:
            raise ValueError(
                "These moments are of images with CTFs, which K fixed classes cannot match. Give "
                "the images themselves, or fit a model of your own with ImageMomentLoss."
            )
        if self.options.refine is False and self.lengths != Lengths():
            raise ValueError(
                "Only EM uses diameter, max_shift and resolution; do not turn refine off."
            )

    @torch.no_grad()
    def run(self, data: Source | Sums) -> ImageResult:
        self.check(data)
        if isinstance(data, Source):
            self._pixel_size_source = data.pixel_size_source
        elif image_space_of(data).pixel_size:
            self._pixel_size_source = "from the stored moments"
        if isinstance(data, Sums) or self.options.refine is False or self._suits_moments(data):
            return super().run(data)
        classification = self._classification(data)
        return self.against_the_clock(
            lambda clock: moved(self._classify(classification, clock, None), data.home)
        )

    def against_the_clock(self, work: Callable[[Clock], ImageResult]) -> ImageResult:
        return super().against_the_clock(
            lambda clock: replace(work(clock), pixel_size_source=self._pixel_size_source)
        )

    def measure(self, source: Source) -> Measured:
        options, kept = self.options, self.checkpoints
        sums = sum_images(
            source,
            self.monitor,
            options.backend,
            K=self._K,
            sigma=options.sigma,
            checkpoints=(kept.get("basis"), kept.get("moments")),
            components=self._components,
        )
        return Measured(sums)

    def search(self, measured: Measured, clock: Clock) -> ImageResult:
        assert measured.sums is not None
        return fit_moments(measured.sums, self.options, clock, self.monitor)

    def refine(
        self, result: ImageResult, source: Source, measured: Measured, clock: Clock
    ) -> ImageResult:
        is_wanted = self._must_refine or (self.options.refine and result.fits_data is False)
        if is_wanted and not any(source.gather(clock.expired())):
            return self._classify(self._classification(source), clock, result)
        if not self.places_all:
            return result
        last = LastPass(source, model_of(result), self.options.backend, None)
        self.placed = last.run(self.monitor, clock, self.checkpoints.get("averages"))
        return result

    @property
    def _K(self) -> int | None:
        return None if self.options.K == "auto" else self.options.K

    @property
    def _must_refine(self) -> bool:
        return self.options.refine is True or self.lengths != Lengths()

    def _suits_moments(self, source: Source) -> bool:
        """The first of their two passes tells if the second is worth making."""
        if source.has_ctf or self.lengths.max_shift:
            return False
        K, sigma = self._K, self.options.sigma
        self._components = first_pass(source, self.monitor, K, self.checkpoints.get("basis"))
        if not could_explain(self._components.spectra, self.options):
            return False
        return K is None or can_identify(source, self._components, K, sigma)

    def _classification(self, source: Source) -> Classification:
        return Classification(source, self.options, self.lengths, self.monitor, self.checkpoints)

    def _classify(
        self, classification: Classification, clock: Clock, start: ImageResult | None
    ) -> ImageResult:
        result, self.placed = classification.run(clock, start)
        return result
