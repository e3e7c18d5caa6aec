"""What a fit of images returns, and the part of it that a fit of volumes returns too."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._result import Result, describe_stability
from .._util.face import Face, inner
from ..io.formats import listed
from .class2d import ClassModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The share of the cubes that makes a density light or dark. One of both signs has about zero.
_ONE_SIDED = 0.8
BOX_WARNING = (
    "The diameter reaches the box, so the classes may be cut off or hold neighbours. Give the "
    "diameter, or extract a larger box."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParticleResult(Result, Face[Mapping[str, Any] | None]):
    """The fields that results of images and of volumes share. See :class:`ImageResult`."""

    weights: Tensor
    sigma: float
    cost: float
    start_costs: Tensor = field(repr=False)
    converged: bool
    count: int
    seed: int
    method: str
    pixel_size: float | None = None
    pixel_size_source: str | None = None
    fits_data: bool | None = None
    doubt: str | None = None
    failed_checks: dict[str, float] = field(default_factory=dict)
    stability: float | None = None
    counts: Tensor | None = None
    resolutions: Tensor | None = None
    outliers: int = 0
    extreme: Tensor | None = None
    copies: int = 0
    repeated_picks: int = 0
    group_signals: dict[str, float] | None = None
    diameter: float | None = None
    shift_spread: float | None = None
    _inner: Mapping[str, Any] | None = field(default=None, repr=False)

    def _on_pixel_limit(self, last_shell: int, side: int) -> list[str]:
        finest = side * (self.pixel_size or 1.0) / last_shell
        if self.resolutions is None or self.resolutions.min() > finest * (1 + 1e-6):
            return []
        return [
            f"The halves agree up to the last shell, so at {finest:.3g} {unit_of(self)} the pixel "
            "size is the limit. Smaller pixels may show more."
        ]

    def _left_out(self) -> list[str]:
        """The lines on images that did not count."""
        lines = []
        if self.outliers:
            were = "image was" if self.outliers == 1 else "images were"
            lines.append(f"{self.outliers:,} {were} rejected as empty or as junk.")
        if self.extreme is not None:
            numbers = listed([str(place + 1) for place in self.extreme.tolist()])
            lines.append(
                f"Among those, for extreme values as from a hot pixel: number {numbers} in the "
                "input, counting from 1."
            )
        if self.repeated_picks:
            lines.append(
                f"Repeated picks, each kept in the half of the first pick: {self.repeated_picks:,}."
            )
        if unlike := {name: own for name, own in (self.group_signals or {}).items() if own != 1}:
            weakest = sorted(unlike, key=unlike.__getitem__)
            groups = listed([f"{unlike[name]:.2f} in group {name}" for name in weakest])
            lines.append(f"The optics groups differ in their signal, at equal noise: {groups}.")
        if self.copies:
            lines.append(f"Images that are copies of others, and add nothing: {self.copies:,}.")
        return lines


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageResult(ParticleResult):
    """The outcome of :func:`fit_images`. Fields without a note are as in :class:`FitResult`.

    Attributes
    ----------
    images : Tensor
        ``(K, H, W)``, each in an arbitrary orientation, free of the CTF, in the data's contrast.
    method : {"moments", "EM"}
        Which one the images come from. The fields from ``counts`` on below are EM's.
    expected_error : float or None
        Of the moments, it includes the detail that lies below the noise, and so is missing from
        the eigenimages. Of EM, it comes from the difference between two halves of the images.
    costs_by_K : Tensor or None
        NaN for a K that was not tried.
    components : int
        How many eigenimages stood above the noise, or how many Fourier rings EM aligned on.
    pixel_size : float or None
        In ångström. The lengths below are in ångström too, or in pixels if it is not known.
    pixel_size_source : str or None
        Where it was found, in words such as ``"from rlnImagePixelSize"``.
    counts, resolutions, junk : Tensor or None
        ``(K,)``: each class's images; the wavelength at which the Fourier ring correlation of its
        halves falls to 0.143, which is infinite for junk; and whether it may be no more than
        aligned noise.
    outliers : int
        How many images are in no class, because they hold no particle or much else.
    extreme : Tensor or None
        The places in the source, from zero, of the outliers that were screened out before any
        fit, by moments too. A loader that shuffles gives them in the order of its first pass.
    group_signals : dict or None
        With several optics groups, by their numbers: the signal at equal noise, over that of the
        best group. It is exactly 1 unless they clearly differ. A group near 0 is mostly junk.
    repeated_picks : int
        How many images show the particle of an earlier one, by their micrograph and coordinates.
        They are treated as copies are.
    unaligned : int
        How many particles match no class well, because their views are rare or they are faint.
        They are kept, in the class that suits them best.
    copies : int
        How many images have the same pixels as another. The classes are learned without them.
    diameter, shift_spread, resolution_limit : float or None
        The particle's size, the shifts' standard deviation along one axis, and the finest
        wavelength that was used to align.
    start : {"moments", "splits"} or None
        What EM went on from.
    stability : float or None
        From 0 to 1: how alike the averages of two halves of each class, aligned apart, sort the
        particles. Classes of neighbouring views share particles, which lowers it. With one class
        it is ``None``.

    Examples
    --------
    >>> views = scipy.ndimage.gaussian_filter(torch.randn(2, 16, 16), (0, 1, 1))
    >>> stack = mra.simulate_images(views, 500, sigma=0.05, seed=0)
    >>> result = mra.fit_images(stack, K=2, seed=0, refine=False)
    >>> result.method, result.images.shape
    ('moments', torch.Size([2, 16, 16]))
    """

    _KIND = "images"
    _NOUN = "classes"

    images: Tensor = field(repr=False)
    method: str = "moments"
    expected_error: float | None = None
    misfit: float | None = None
    components: int
    costs_by_K: Tensor | None = None
    junk: Tensor | None = None
    resolution_limit: float | None = None
    start: str | None = None
    unaligned: int = 0

    def _lead(self) -> list[str]:
        if self.resolutions is None or self.junk is None:
            return []
        if self.junk.all():
            return ["Every class may be junk, so there is no resolution."]
        if self.resolutions.isinf().all():
            return ["Time ran out before the classes were checked, so their resolution is unknown."]
        best, worst = (
            f"{float(resolution):.3g}" for resolution in self.resolutions[~self.junk].aminmax()
        )
        count = int((~self.junk).sum())
        classes = f"{count} classes" if count > 1 else "1 class"
        span = best if best == worst else f"{best} to {worst}"
        lead = f"{classes} with a resolution of {span} {unit_of(self)}"
        if self.stability is not None:
            lead += f", {describe_stability(self.stability)}"
        return [lead + ("." if self.converged else ". EM did NOT converge.")]

    def _title(self) -> str:
        K, height, width = self.images.shape
        classes = "classes" if K > 1 else "class"
        return f"K = {K} {classes} of {height} x {width} pixels from N = {self.count:,} images"

    def _findings(self) -> list[str]:
        lines = [describe_pixel_size(self.pixel_size, self.pixel_size_source)]
        if self.method == "moments":
            return [
                *lines,
                f"The classes come from the moments alone, and are made of {self.components} "
                "eigenimages; more images add detail.",
                *self._left_out(),
            ]
        unit = unit_of(self)
        start = "the moments' fit" if self.start == "moments" else "one class"
        lines.append(
            f"The classes come from EM, started from {start}. It aligned to "
            f"{self.resolution_limit:.3g} {unit}, in a diameter of {self.diameter:.0f} {unit}, "
            f"with shifts of about {self.shift_spread:.2g} {unit}."
        )
        if self.junk is None or self.junk.all():
            return lines + self._left_out()
        lines += self._on_pixel_limit(self.images.shape[1] // 2, self.images.shape[1])
        if is_dark(self.images - self.images[:, :1, :1]):
            lines.append(
                "The particles are dark on a light ground, and so are the classes. RELION expects "
                "the other contrast."
            )
        if reaches_box(self):
            lines.append(f"Warning: {BOX_WARNING}")
        junk = int((self.junk & (self.weights > 0)).sum())
        if junk:
            lines.append(f"{junk} of the classes may be junk.")
        if self.unaligned:
            lines.append(f"Particles kept that match no class well: {self.unaligned:,}.")
        return lines + self._left_out()

    def _advice(self) -> list[str]:
        if self.method == "EM":
            return []
        return ["The moments need centred images of a few views in white noise. EM does not."]

    def _remedy(self, more: float) -> str:
        # Detail rises above the noise more slowly than sampling errors fall.
        return f"add at least {more:,.0f} more images"


def is_dark(densities: Tensor) -> bool:
    """Whether nearly all that stands out of a ground of zero is negative."""
    cubes = (densities / (densities.abs().max() + 1e-30)).pow(3)
    return bool(cubes.sum() < -_ONE_SIDED * cubes.abs().sum())


def unit_of(result: ParticleResult) -> str:
    return "Å" if result.pixel_size else "pixels"


def reaches_box(result: ImageResult) -> bool:
    box = result.images.shape[1] * (result.pixel_size or 1.0)
    return result.diameter is not None and result.diameter > 0.999 * box


def describe_pixel_size(size: float | None, source: str | None) -> str:
    if not size:
        return "The pixel size is not known, so lengths are in pixels."
    return f"The pixel size is {size:.5g} Å" + (f", {source}." if source else ".")


def model_of(result: ImageResult) -> ClassModel:
    fields = inner(result)
    if fields is not None:
        return ClassModel.from_fields(fields)
    return ClassModel.centred(result.images, result.weights, result.sigma)


def image_figure(result: ImageResult) -> "Figure":
    """The sheet of classes. They are numbered from 1, as in the STAR file."""
    from ._figures import draw_sheet

    K, unit = len(result.weights), "Å" if result.pixel_size else "px"
    junk = [False] * K if result.junk is None else result.junk.tolist()
    captions = [f"{k + 1}: {weight:.1%}" for k, weight in enumerate(result.weights.tolist())]
    if result.counts is not None:
        captions = [f"{k + 1}: {count:,} images" for k, count in enumerate(result.counts.tolist())]
    for k, length in enumerate([] if result.resolutions is None else result.resolutions.tolist()):
        captions[k] += f"\n{length:.1f} {unit}" if math.isfinite(length) else "\nunresolved"
        captions[k] += ", junk?" if junk[k] else ""
    order = sorted(range(K), key=junk.__getitem__)
    captions, junk = [captions[k] for k in order], [junk[k] for k in order]
    return draw_sheet(result.images[order], captions, junk, result.pixel_size)
