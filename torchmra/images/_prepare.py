"""Images made ready for stored moments: centred, cropped, phase-flipped and whitened."""

from dataclasses import replace

import torch
from torch import Tensor

from .._util.checks import check_count, widen
from .._util.clock import Clock
from .._util.devices import on
from .._util.monitor import Monitor
from ..io import Batch, CTFTerms, Source, same_pixel_size
from ._space import ImageSpace
from .basis import MIN_SIDE, check_side, find_components
from .class2d import Particles, draw
from .optics import Optics, fourier, noise_power

# The noise is measured on this many images, or on as many as hold this many pixels.
_MEASURED, _PIXELS = 20_000, 1 << 24
# Corners with less than this share of the images' deviation are masked, or free of noise.
_EMPTY_CORNERS = 0.1
# Whitening must bring the PCA's low eigenvalues nearer to their median by this factor. It does
# not if the noise is white already, or if what lies in the corners is signal.
_FLATTER = 1.01


def measure_optics(source: Source, side: int | None, monitor: Monitor) -> tuple[Source, Optics]:
    """The prepared source, and how it was prepared. This makes a pass."""
    if (first := source.peek()) is None:
        raise ValueError("The source has no images; give it at least one valid one.")
    box = check_side(first.shape[1:])
    side = side_within(box, side)
    source = _resampled(source, box, side)
    most = min(_MEASURED, _PIXELS // side**2)
    drawn = draw(source, most, side, 0, monitor, Clock())
    optics = source.decide(lambda: _with_noise(Optics(box), drawn.particles))
    return _whitened(source, optics), optics.with_ctfs(_ctfs(source, box, side), drawn.total)


def side_within(box: int, most: int | None) -> int:
    return box if most is None else min(check_count(most, "side", MIN_SIDE), box)


def prepare_like(source: Source, space: ImageSpace) -> tuple[Source, Optics]:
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


def _with_noise(optics: Optics, sample: Particles) -> Optics:
    corners, whole = sample.deviations.median(0).values.tolist()
    if not corners > _EMPTY_CORNERS * whole:
        return optics
    side, level = sample.spectra.shape[1], float(widen(sample.backgrounds).mean())
    offsets = (sample.backgrounds - level).float()[:, None, None]
    # Flipping spreads a particle twice as far toward the corners, so it is undone for them.
    signs = fourier.applied(sample.ctfs, fourier.transfer(sample.ctfs, side, side)).sign()
    images, unflipped = (
        fourier.to_images(sample.spectra * factors) + offsets for factors in (1, signs)
    )
    found = replace(optics, noise_power=noise_power(unflipped))
    if _flatness(found.whitened(images)) > _FLATTER * _flatness(images):
        return replace(found, level=level)
    return optics


def _flatness(images: Tensor) -> float:
    values = torch.cat(find_components(Source(images, 2), Monitor(), None).spectra.values)
    return float(values.quantile(0.1) / values.median())
