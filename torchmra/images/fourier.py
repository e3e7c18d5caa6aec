"""Images' Fourier transforms, laid out as ``rfft2`` does: frequencies, cropping, shells, CTFs."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from .._util.devices import on
from ..io import CTFTerms


@lru_cache(maxsize=8)
def frequencies(size: int, side: int) -> tuple[Tensor, Tensor]:
    """``x`` and ``y`` in cycles per pixel, on a grid of ``size`` that was cropped from ``side``."""
    y, x = torch.meshgrid(torch.fft.fftfreq(size), torch.fft.rfftfreq(size), indexing="ij")
    return x * (size / side), y * (size / side)


def shells(size: int) -> Tensor:
    """Each frequency's length, in waves across the box."""
    return torch.hypot(*frequencies(size, 1))


def copies(size: int) -> Tensor:
    """How many frequencies of the whole plane each one stands for."""
    x = frequencies(size, 1)[0].round()
    return 2.0 - ((x == 0) | (2 * x == size)).float()


@lru_cache(maxsize=8)
def below_nyquist(size: int) -> Tensor:
    """Which frequencies can take any phase: all but an even size's last row and column."""
    x, y = frequencies(size, 1)
    return 2 * x.abs().maximum(y.abs()).round() < size


def outside(side: int) -> Tensor:
    """Which pixels lie outside the inscribed disc."""
    axis = torch.arange(side) - (side - 1) / 2
    return axis.hypot(axis[:, None]) >= side / 2


def shell_means(values: Tensor) -> Tensor:
    """Means ``(..., size // 2 + 1)`` over each shell; the corners are left out."""
    size = values.shape[-2]
    places, counts = shells(size).round().long().flatten(), copies(size).to(values)
    both = torch.cat([(values * counts).reshape(-1, counts.numel()), counts.view(1, -1)])
    sums = both.new_zeros(len(both), size).index_add_(1, places, both)[:, : size // 2 + 1]
    return (sums[:-1] / sums[-1]).view(*values.shape[:-2], -1)


def around_circles(values: Tensor) -> Tensor:
    """``(n, size, size // 2 + 1)``, each replaced by the mean within a quarter of a shell."""
    size = values.shape[-2]
    places, counts = (4 * shells(size)).round().long().flatten(), copies(size).flatten()
    sums = values.new_zeros(len(values), 4 * size).index_add_(1, places, values.flatten(1) * counts)
    return (sums / places.bincount(counts, 4 * size))[:, places].view_as(values)


def between_shells(values: Tensor, places: Tensor) -> Tensor:
    """Linear interpolation of ``values`` ``(..., shells)``, constant beyond the last."""
    places = places.clamp(0, values.shape[-1] - 1)
    below = places.long().clamp_max(values.shape[-1] - 2)
    return torch.lerp(values[..., below], values[..., below + 1], (places - below).to(values))


def crop(spectra: Tensor, size: int) -> Tensor:
    """The lowest frequencies, for a grid of ``size``."""
    half, spectra = size // 2, spectra[..., : size // 2 + 1]
    return torch.cat([spectra[..., : size - half, :], spectra[..., -half:, :]], -2)


def enlarge(images: Tensor, side: int) -> Tensor:
    """Images of an odd size on a finer grid, with the same energy and the same first pixel."""
    half, spectra = images.shape[-1] // 2, torch.fft.rfft2(images, norm="ortho")
    padded = spectra.new_zeros(*images.shape[:-2], side, side // 2 + 1)
    padded[..., : half + 1, : half + 1] = spectra[..., : half + 1, :]
    padded[..., -half:, : half + 1] = spectra[..., -half:, :]
    return to_images(padded)


def to_images(spectra: Tensor) -> Tensor:
    size = spectra.shape[-2]
    images: Tensor = torch.fft.irfft2(_hermitian(spectra), (size, size), norm="ortho")
    return images


def _hermitian(spectra: Tensor) -> Tensor:
    """The nearest spectra that real images have. Of any other, CUDA's inverse is undefined.

    The first column, and the last of an even size, must each be its own conjugate mirror image.
    A shift, an astigmatic CTF or a crop breaks that at the Nyquist frequency.
    """
    size = spectra.shape[-2]
    columns = slice(0, 1) if size % 2 else slice(0, None, size // 2)
    edges, spectra = spectra[..., columns], spectra.clone()
    spectra[..., columns] = (edges + edges.flip(-2).roll(1, -2).conj()) / 2
    return spectra


def filtered(images: Tensor, factors: Tensor) -> Tensor:
    spectra = torch.fft.rfft2(images, norm="ortho")
    dtype = spectra.dtype if factors.is_complex() else images.dtype
    return to_images(spectra * on(factors, images, dtype))


def shift_phases(shifts: Tensor, size: int, side: int) -> Tensor:
    """The factors that move images by ``shifts`` ``(n, 2)``, as ``(x, y)``."""
    x, y = (on(axis, shifts) for axis in frequencies(size, side))
    shifts = shifts.float()
    along, down = (
        torch.exp(-2j * math.pi * shifts[:, i, None, None] * line)
        for i, line in enumerate((x[:1], y[:, :1]))
    )
    return along * down


def transfer(terms: Tensor, size: int, side: int) -> Tensor:
    """The CTFs ``(n, size, size // 2 + 1)`` with these :class:`CTFTerms`."""
    # The test would make a GPU wait.
    is_damped = not terms.is_cpu or bool(CTFTerms.of(terms).damping.any())
    return transfer_at(terms, on(monomials(size, side), terms, terms.dtype), is_damped)


@lru_cache(maxsize=8)
def monomials(size: int, side: int) -> Tensor:
    """``(5, size, size // 2 + 1)``: what a CTF's phase is a sum of."""
    x, y = frequencies(size, side)
    return torch.stack([torch.ones_like(x), x * x, x * y, y * y, (x * x + y * y) ** 2])


def transfer_at(terms: Tensor, monomials: Tensor, is_damped: bool = True) -> Tensor:
    optics = CTFTerms.of(terms)
    constant, of_xx, of_xy, of_yy, of_k4 = optics.phase.T[..., None, None]
    _, xx, xy, yy, k4 = monomials
    # The phase reaches hundreds of radians. A matrix product may round it to 10 bits, as TF32.
    phase: Tensor = (constant + of_xx * xx[:1]) + of_yy * yy[:, :1]
    values = phase.addcmul(of_xy, xy).addcmul(of_k4, k4).sin_()
    if is_damped:
        values *= (optics.damping[:, None, None] * (xx + yy)).exp_()
    return values.mul_(optics.scale[:, None, None])


def applied(terms: Tensor, ctfs: Tensor) -> Tensor:
    """What the data was multiplied by before it was stored: one, the CTF's sign or the CTF."""
    optics = CTFTerms.of(terms)
    signs = torch.where((optics.flipped[:, None, None] > 0) & (ctfs < 0), -1.0, 1.0)
    return torch.where(optics.premultiplied[:, None, None] > 0, ctfs, signs)


def matched(terms: Tensor, ctfs: Tensor) -> Tensor:
    """The factor that leaves the stored data multiplied by its CTF exactly once."""
    optics = CTFTerms.of(terms)
    if terms.is_cpu and not (optics.flipped + optics.premultiplied).any():
        return ctfs
    factors = torch.where(optics.flipped[:, None, None] > 0, ctfs.abs(), ctfs)
    return torch.where(optics.premultiplied[:, None, None] > 0, 1.0, factors)
