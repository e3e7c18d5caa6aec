"""The moments of a stack of images, as a value, and the passes that give them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._util.checks import Array, Backend, check_choice, check_number
from .._util.devices import home_of, whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import CTF, Source, SourceLike, with_paths_listed
from ..moments import Checkpoint, StoredMoments, Sums, stored_sums, sum_source
from ._invariants import ImageInvariants, invariants
from ._prepare import measure_optics, prepare_like, side_within
from ._space import ImageSpace, check_ranks, within_size
from .basis import Components, find_components

# Images needed for each class, and in all, before a covariance says anything.
_LEAST_PER_CLASS, _LEAST_IMAGES = 10, 50
# The table of a basis that serves any K. It sets the time of the pass and the size of the file.
_MOST_ENTRIES = 1 << 18


@dataclass(frozen=True, eq=False, repr=False)
class ImageMoments(StoredMoments):
    """The rotation-invariant moments of images, with the basis of eigenimages that they are in.

    Get them from :func:`compute_image_moments` or :meth:`load`. They serve a fit of any K, and
    :class:`ImageMomentLoss`.

    Examples
    --------
    >>> stack = mra.simulate_images(torch.randn(1, 16, 16), 600, sigma=0.3, seed=0)
    >>> first = mra.compute_image_moments(stack[:300])
    >>> second = mra.compute_image_moments(stack[300:], basis=first)
    >>> mra.ImageMoments.merge([first, second]).count
    600
    """

    _KIND = "image_moments"

    def __repr__(self) -> str:
        space = self._inner.space
        return f"ImageMoments(shape={space.shape}, count={self.count})"

    @property
    def side(self) -> int:
        """Of the images, after any cropping."""
        return self._inner.space.shape[0]

    @property
    def pixel_size(self) -> float | None:
        """In ångström, after any cropping."""
        return image_space_of(self._inner).pixel_size

    @property
    def sigma(self) -> float:
        """The noise's deviation in a pixel."""
        return image_space_of(self._inner).sigma

    @property
    @whatever_the_default
    def mean(self) -> Tensor:
        """``(H, W)``: the mean over all rotations of the images that the basis was found on."""
        space = image_space_of(self._inner)
        return space.optics.coloured(space.basis.centre.clone())

    @whatever_the_default
    def debiased(self, sigma: float | None = None) -> ImageInvariants:
        """Take the noise's contribution out of the moments.

        Parameters
        ----------
        sigma : float, optional
            The noise's standard deviation in a pixel; :attr:`sigma` by default.

        Returns
        -------
        ImageInvariants
            The first, second and third moments, with the eigenimages that they refer to.
        """
        sigma = self.sigma if sigma is None else check_number(sigma, "sigma")
        return invariants(self._inner, image_space_of(self._inner), sigma)

    @classmethod
    def _space_from(cls, fields: Mapping[str, Array], origin: object) -> ImageSpace:
        return ImageSpace.from_fields(fields, origin)


@whatever_the_default
def compute_image_moments(
    source: SourceLike,
    *,
    ctf: CTF | None = None,
    side: int | None = None,
    basis: ImageMoments | PathLike | None = None,
    device: torch.device | str | None = None,
    backend: Backend = "auto",
) -> ImageMoments:
    """The moments of every image in ``source``, ``(N, H, W)``, in bounded memory.

    Particles are first moved by any origins in their table, and phase-flipped. Noise that has a
    colour is whitened by its own spectrum.

    Parameters
    ----------
    source, device, backend
        As for :func:`compute_moments`. The source is read three times: for the noise, for the
        basis and for the moments.
    ctf : CTF, optional
        As for :func:`fit_images`.
    side : int, optional
        Crop larger images to so many pixels in Fourier space. The box stays the same.
    basis : ImageMoments or path, optional
        Earlier moments whose basis to use. One pass is then enough, and the two can be merged.

    Returns
    -------
    ImageMoments
        For :func:`fit_images`, :func:`fit_volumes` and the losses of images and volumes.

    Examples
    --------
    >>> stack = mra.simulate_images(torch.randn(1, 32, 32), 300, sigma=0.3, seed=0)
    >>> moments = mra.compute_image_moments(stack, side=17)
    >>> moments.count, moments.side
    (300, 17)
    """
    check_choice(backend, "backend", "auto", "torch")
    source = with_paths_listed(source)
    if (sums := stored_image_sums(source)) is None:
        images = Source(source, 2, device=device, ctf=ctf)
        sums = sum_any_images(images, Monitor(), backend, space=stored_basis(basis), side=side)
    elif ctf is not None:
        raise ValueError("A CTF needs the images themselves, not only their moments; give those.")
    elif side_within(stored_side := sums.space.shape[0], side) < stored_side:
        raise ValueError(f"Moments cannot be cropped; give a side of {stored_side}, or the images.")
    elif device is not None:
        sums = sums.to(home_of(device))
    return ImageMoments(sums)


def stored_image_sums(source: object) -> Sums | None:
    return stored_sums(source, ImageMoments, "image_moments")


def stored_basis(basis: object) -> ImageSpace | None:
    if basis is None:
        return None
    if (sums := stored_image_sums(basis)) is None:
        raise ValueError("The basis must be ImageMoments, or a file that holds such.")
    return image_space_of(sums)


def image_space_of(sums: Sums) -> ImageSpace:
    assert isinstance(sums.space, ImageSpace)
    return sums.space


def sum_any_images(
    source: Source,
    monitor: Monitor,
    backend: Backend = "auto",
    *,
    space: ImageSpace | None = None,
    side: int | None = None,
    checkpoints: tuple[Checkpoint | None, Checkpoint | None] = (None, None),
) -> Sums:
    """The moments to be stored: of prepared images, in ``space`` or in one that serves any K."""
    if space is None:
        source.require_repeatable("Finding a basis for images")
        source, optics = measure_optics(source, side, monitor)
        mark = f"side {side_within(optics.box, side)}, whitened {optics.noise_power is not None}"
        components = first_pass(source, monitor, None, checkpoints[0], mark)
        space = replace(_space_of(source, components, None, None), optics=optics)
        return _check_count(_sum_in(space, source, monitor, backend, checkpoints[1]))
    if side is not None and side_within(space.optics.box, side) != space.shape[0]:
        raise ValueError(f"The basis has a side of {space.shape[0]}, not {side}; leave it out.")
    source, optics = prepare_like(source, space)
    sums = _sum_in(space, source, monitor, backend, checkpoints[1])
    source.check_count(count := sums.count or 0)
    return replace(sums, space=replace(space, optics=optics.with_ctfs(optics.ctfs, count)))


def sum_images(
    source: Source,
    monitor: Monitor,
    backend: Backend = "auto",
    *,
    K: int | None = None,
    sigma: float | None = None,
    checkpoints: tuple[Checkpoint | None, Checkpoint | None] = (None, None),
    components: Components | None = None,
) -> Sums:
    """The moments of the images as they are, on the ``components`` that a first pass finds.

    Given ``K``, only those are summed that a fit of so many classes would use.
    """
    if source.has_ctf:
        raise ValueError(
            "These images have CTFs, which K classes' moments do not allow for. Classify them by "
            "EM, as torchmra images does by default, or ignore the CTFs with --no-ctf."
        )
    components = components or first_pass(source, monitor, K, checkpoints[0])
    space = _space_of(source, components, K, sigma)
    return _check_count(_sum_in(space, source, monitor, backend, checkpoints[1]))


def _sum_in(
    space: ImageSpace,
    source: Source,
    monitor: Monitor,
    backend: Backend,
    checkpoint: Checkpoint | None,
) -> Sums:
    resumed = None
    if checkpoint is not None and checkpoint.fields is not None:
        if space.agrees(ImageSpace.from_fields(checkpoint.fields, checkpoint.path)):
            resumed = Sums.from_fields(space, checkpoint.fields, checkpoint.path)
        else:
            checkpoint.start_again()
    sums = sum_source(
        source, lambda _: space, monitor, backend, checkpoint=checkpoint, resumed=resumed
    )
    return replace(sums, space=space)


def _check_count(sums: Sums) -> Sums:
    if sums.count != (first := image_space_of(sums).spectra.count):
        raise ValueError(
            f"The source gave {first:,} images and then {sums.count:,}; give one that can be "
            "read again."
        )
    return sums


def first_pass(
    source: Source, monitor: Monitor, K: int | None, checkpoint: Checkpoint | None, mark: str = ""
) -> Components:
    source.require_repeatable("Finding a basis for images")
    if source.total is not None:
        check_enough(source.total, K)
    components = find_components(source, monitor, checkpoint, mark)
    check_enough(components.spectra.count, K)
    return components


def can_identify(source: Source, components: Components, K: int, sigma: float | None) -> bool:
    """Whether the moments will hold as many numbers as ``K`` classes do."""
    return _space_of(source, components, K, sigma).most_classes(False) >= K


def _space_of(
    source: Source, components: Components, K: int | None, sigma: float | None
) -> ImageSpace:
    spectra = components.spectra
    ranks = spectra.ranks(spectra.variance(K) if sigma is None else sigma**2, K)
    check_ranks(ranks, spectra)
    if K is None:
        ranks = within_size(ranks, spectra, _MOST_ENTRIES)
    return source.decide(lambda: ImageSpace.of_components(components, ranks, source.pixel_size))


def check_enough(count: int, K: int | None) -> None:
    if count < (least := max(_LEAST_PER_CLASS * (K or 1), _LEAST_IMAGES)):
        raise ValueError(
            f"{count} images are too few: it takes at least {least}, and thousands if they are "
            "noisy. Give more images."
        )
