"""The moments of a stack of images, as a value, and the passes that give them.

For moments that are stored, the images are first centred, cropped, phase-flipped and whitened.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._util.checks import Array, Backend, check_choice, check_count, check_number, widen
from .._util.clock import Clock
from .._util.devices import check_device, home_of, on, whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import PathLike
from ..io import CTF, Batch, CTFTerms, Source, SourceLike, same_pixel_size, with_paths_listed
from ..moments import Checkpoint, StoredMoments, Sums, stored_sums, sum_source
from . import fourier
from ._settings import EigenimageSettings
from ._space import ImageSpace, check_ranks, within_size
from .basis import MIN_SIDE, NO_IMAGES, Components, check_side, find_components
from .class2d import Particles, draw
from .optics import Optics, noise_power

# Images needed for each class, and in all, before a covariance says anything.
_LEAST_PER_CLASS, _LEAST_IMAGES = 10, 50
# The images that the noise is measured on hold at most so many pixels.
_PIXELS = 1 << 24


@dataclass(frozen=True, eq=False)
class ImageInvariants:
    """Averages over the images, in all rotations, as they would be without noise.

    They are of the coefficients ``c[j] = ((image - moments.mean) * eigenimages[j].conj()).sum()``.

    Attributes
    ----------
    eigenimages, frequencies : Tensor
        ``(J, H, W)``, complex, with the whitening folded in; and their angular frequencies.
    first, second : Tensor
        ``(J,)`` and ``(J, J)``: of ``c[j]``, and of ``c[i] * c[j].conj()``.
    third, triples : Tensor
        ``(T,)``, of ``c[i] * c[j] * c[k].conj()`` for each row ``(i, j, k)`` of ``(T, 3)``. All
        other such products follow from these by symmetry, or average to zero.

    Examples
    --------
    >>> stack = mra.simulate_images(torch.randn(1, 16, 16), 300, sigma=0.3, seed=0)
    >>> invariants = mra.compute_image_moments(stack).debiased()
    >>> power = invariants.second.diagonal().real
    >>> len(power) == len(invariants.eigenimages)
    True
    """

    eigenimages: Tensor
    frequencies: Tensor
    first: Tensor
    second: Tensor
    third: Tensor
    triples: Tensor


def _invariants(sums: Sums, space: ImageSpace, sigma: float) -> ImageInvariants:
    table, packed = space.table, sums.packed.cpu()
    values = packed - table.noise_bias(packed, torch.full_like(table.power(packed), sigma**2))
    first, second = (values.new_zeros([table.coefficients] * degree) for degree in (1, 2))
    first[: table.means] = values[: table.means]
    _, i, j = table.factors[:, table.degree == 2] - 1
    second[i, j] = values[table.degree == 2]
    second[j, i] = values[table.degree == 2].conj()
    parts, is_triple = space.plain_basis().parts, table.degree == 3
    eigenimages = torch.complex(parts[0::2], -parts[1::2])
    triples = table.factors[:, is_triple].T - 1
    return ImageInvariants(
        eigenimages, space.frequencies.clone(), first, second, values[is_triple], triples
    )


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
        return _invariants(self._inner, image_space_of(self._inner), sigma)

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
    data = images_or_moments(source, ctf, device)
    if isinstance(data, Source):
        settings, space = EigenimageSettings(), stored_basis(basis)
        sums = sum_any_images(data, Monitor(), settings, backend, space=space, side=side)
        return ImageMoments(sums)
    stored_side = data.space.shape[0]
    if side_within(stored_side, side) < stored_side:
        raise ValueError(f"Moments cannot be cropped; give a side of {stored_side}, or the images.")
    return ImageMoments(data)


def images_or_moments(
    source: "SourceLike | ImageMoments",
    ctf: CTF | None = None,
    device: torch.device | str | None = None,
) -> Source | Sums:
    """What a caller gave."""
    source = with_paths_listed(source)
    stored = stored_image_sums(source)
    if stored is None:
        return Source(source, 2, device=device, ctf=ctf)
    if ctf is not None:
        raise ValueError("A CTF needs the images themselves, not only their moments; give those.")
    return stored if device is None else stored.to(home_of(check_device(device)))


def stored_image_sums(source: object) -> Sums | None:
    return stored_sums(source, ImageMoments, "image_moments")


def stored_basis(basis: object) -> ImageSpace | None:
    if basis is None:
        return None
    sums = stored_image_sums(basis)
    if sums is None:
        raise ValueError("The basis must be ImageMoments, or a file that holds such.")
    return image_space_of(sums)


def image_space_of(sums: Sums) -> ImageSpace:
    assert isinstance(sums.space, ImageSpace)
    return sums.space


def sum_any_images(
    source: Source,
    monitor: Monitor,
    settings: EigenimageSettings,
    backend: Backend = "auto",
    *,
    space: ImageSpace | None = None,
    side: int | None = None,
    checkpoints: tuple[Checkpoint | None, Checkpoint | None] = (None, None),
) -> Sums:
    """The moments to be stored: of prepared images, in ``space`` or in one that serves any K."""
    if space is None:
        source.require_repeatable("Finding a basis for images")
        source, optics = _measure_optics(source, side, monitor, settings)
        mark = f"side {side_within(optics.box, side)}, whitened {optics.noise_power is not None}"
        components = first_pass(source, monitor, settings, None, checkpoints[0], mark)
        space = replace(_space_of(source, components, None, None), optics=optics)
        return _check_count(_sum_in(space, source, monitor, backend, checkpoints[1]))
    if side is not None and side_within(space.optics.box, side) != space.shape[0]:
        raise ValueError(f"The basis has a side of {space.shape[0]}, not {side}; leave it out.")
    source, optics = _prepare_like(source, space)
    sums = _sum_in(space, source, monitor, backend, checkpoints[1])
    count = sums.count or 0
    source.check_count(count)
    return replace(sums, space=replace(space, optics=optics.with_ctfs(optics.ctfs, count)))


def sum_images(
    source: Source,
    monitor: Monitor,
    settings: EigenimageSettings,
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
            "EM, which is the default, or leave the CTFs out (--no-ctf on the command line)."
        )
    components = components or first_pass(source, monitor, settings, K, checkpoints[0])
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
    first = image_space_of(sums).spectra.count
    if sums.count != first:
        raise ValueError(
            f"The source gave {first:,} images and then {sums.count:,}; give one that can be "
            "read again."
        )
    return sums


def first_pass(
    source: Source,
    monitor: Monitor,
    settings: EigenimageSettings,
    K: int | None,
    checkpoint: Checkpoint | None,
    mark: str = "",
) -> Components:
    source.require_repeatable("Finding a basis for images")
    if source.total is not None:
        check_enough(source.total, K)
    components = find_components(source, monitor, checkpoint, settings, mark)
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
        ranks = within_size(ranks, spectra, spectra.settings.most_entries)
    return source.decide(lambda: ImageSpace.of_components(components, ranks, source.pixel_size))


def check_enough(count: int, K: int | None) -> None:
    least = max(_LEAST_PER_CLASS * (K or 1), _LEAST_IMAGES)
    if count < least:
        raise ValueError(
            f"{count} images are too few: it takes at least {least}, and thousands if they are "
            "noisy. Give more images."
        )


def _measure_optics(
    source: Source, side: int | None, monitor: Monitor, settings: EigenimageSettings
) -> tuple[Source, Optics]:
    """The prepared source, and how it was prepared. This makes a pass."""
    first = source.peek()
    if first is None:
        raise ValueError(NO_IMAGES)
    box = check_side(first.shape[1:])
    side = side_within(box, side)
    source = _resampled(source, box, side)
    most = min(settings.noise_images, _PIXELS // side**2)
    drawn = draw(source, most, side, 0, monitor, Clock())
    optics = source.decide(lambda: _with_noise(Optics(box), drawn.particles, settings))
    return _whitened(source, optics), optics.with_ctfs(_ctfs(source, box, side), drawn.total)


def side_within(box: int, most: int | None) -> int:
    return box if most is None else min(check_count(most, "side", MIN_SIDE), box)


def _prepare_like(source: Source, space: ImageSpace) -> tuple[Source, Optics]:
    """As the images behind ``space`` were. The count of the CTFs is left to be filled in."""
    optics, side = space.optics, space.shape[0]
    source = _resampled(source, optics.box, side)
    ours, theirs = source.pixel_size, space.pixel_size
    if ours and theirs and not same_pixel_size(ours, theirs):
        scale = side / optics.box
        raise ValueError(
            f"The images have pixels of {ours * scale:.5g} Å, but those of the basis had "
            f"{theirs * scale:.5g} Å. Extract all at one size, or leave out the basis."
        )
    return _whitened(source, optics), optics.with_ctfs(_ctfs(source, optics.box, side), 0)


def _resampled(source: Source, box: int, side: int) -> Source:
    """About the middle of a grid of ``side``, and with each CTF's sign taken out."""
    # RELION's particles lie about a whole pixel, once they are moved by their origins.
    centres = None if source.table is None else box // 2 - source.table.origins()

    def resample(batch: Batch) -> Batch:
        values = batch.values
        if values.shape[1:] != (box, box) or values.is_complex():
            raise ValueError(
                f"The images must be real and of shape {(box, box)}, like those of their basis, "
                f"but are {values.dtype} of shape {tuple(values.shape[1:])}."
            )
        if not len(values) or (side == box and centres is None and batch.ctfs is None):
            return replace(batch, values=values[:, :side, :side])
        middle = torch.full((1, 2), (box - 1) / 2)
        if centres is not None:
            middle = torch.from_numpy(centres[source.places(batch)])
        moves = middle.new_full((2,), (side - 1) / 2 * box / side) - middle
        spectra = fourier.crop(torch.fft.rfft2(values, norm="forward"), side)
        spectra *= fourier.shift_phases(moves.float().to(values.device), side, box)
        spectra *= on(fourier.below_nyquist(side), values)
        if batch.ctfs is None:
            return replace(batch, values=side * fourier.to_images(spectra))
        ctfs = CTFTerms.cropped(batch.ctfs, side / box).to(values.device)
        after, transfer = CTFTerms.as_flipped(ctfs), fourier.transfer(ctfs, side, side)
        spectra *= (fourier.applied(ctfs, transfer) * fourier.applied(after, transfer)).sign()
        return replace(batch, values=side * fourier.to_images(spectra), ctfs=after)

    return source.mapped(resample, source.pixel_size and source.pixel_size * box / side)


def _ctfs(source: Source, box: int, side: int) -> Tensor | None:
    if source.ctfs is None:
        return None
    return CTFTerms.as_flipped(CTFTerms.cropped(source.ctfs, side / box))


def _whitened(source: Source, optics: Optics) -> Source:
    def whiten(batch: Batch) -> Batch:
        return replace(batch, values=optics.whitened(batch.values)) if len(batch.values) else batch

    return source if optics.noise_power is None else source.mapped(whiten, source.pixel_size)


def _with_noise(optics: Optics, sample: Particles, settings: EigenimageSettings) -> Optics:
    """With the noise's spectrum, unless the noise is white already or the corners hold signal."""
    corners, whole = sample.deviations.median(0).values.tolist()
    if not corners > settings.empty_corners * whole:
        return optics
    side, level = sample.spectra.shape[1], float(widen(sample.backgrounds).mean())
    offsets = (sample.backgrounds - level).float()[:, None, None]
    # Flipping spreads a particle twice as far toward the corners, so it is undone for them.
    signs = fourier.applied(sample.ctfs, fourier.transfer(sample.ctfs, side, side)).sign()
    images, unflipped = (
        fourier.to_images(sample.spectra * factors) + offsets for factors in (1, signs)
    )
    found = replace(optics, noise_power=noise_power(unflipped, settings))
    before, after = _flatness(images, settings), _flatness(found.whitened(images), settings)
    if after > settings.least_flattening * before:
        return replace(found, level=level)
    return optics


def _flatness(images: Tensor, settings: EigenimageSettings) -> float:
    """How near the PCA's low eigenvalues are to their median."""
    components = find_components(Source(images, 2), Monitor(), None, settings)
    values = torch.cat(components.spectra.values)
    return float(values.quantile(0.1) / values.median())
