"""Images' Fourier transforms, laid out as ``rfft2`` does: frequencies, cropping, shells, CTFs.

The helpers for shells that take no layout for granted serve volumes too.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor

from .._util.devices import on
from ..io import CTFTerms

# A resolution is the wavelength at which the correlation of two halves falls to this.
RESOLVED = 0.143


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


def means_by_shell(values: Tensor, shells: Tensor, copies: Tensor, count: int) -> Tensor:
    """``(..., count)``, of ``values`` ``(..., P)`` that each stand for so many ``copies``."""
    sums = values.new_zeros(*values.shape[:-1], count).index_add_(-1, shells, values * copies)
    return sums / shells.bincount(copies, count)


def shell_correlation(first: Tensor, second: Tensor, means: Callable[[Tensor], Tensor]) -> Tensor:
    """The Fourier ring or shell correlation of two spectra, whose layout ``means`` knows."""
    pairs = (first, second), (first, first), (second, second)
    cross, one, other = (means((a * b.conj()).real) for a, b in pairs)
    return cross / (one.sqrt() * other.sqrt()).clamp_min(1e-30)


def resolved_shells(correlations: Tensor, *, skip_dips: bool = False) -> Tensor:
    """``(K,)``: where each curve first falls to ``RESOLVED``, in waves across the box.

    With ``skip_dips``, a curve must have risen first, and must stay low for two shells. One low
    shell may be a CTF's zero, and the first few rings of an image hold too little to tell.
    """
    excess = torch.nn.functional.pad(correlations, (0, 1), value=-torch.inf) - RESOLVED
    is_low = excess <= 0
    if skip_dips:
        has_risen = (~is_low).cumsum(1) > 0
        next_is_low = torch.nn.functional.pad(is_low[:, 1:], (0, 1), value=True)
        is_low = is_low & next_is_low & has_risen
    first = is_low.int().argmax(1, keepdim=True).clamp_min(1)
    above, below = excess.gather(1, first - 1).clamp_min(0), excess.gather(1, first)
    return (first - 1 + above / (above - below).clamp_min(1e-9))[:, 0]


def shell_means(values: Tensor) -> Tensor:
    """Means ``(..., size // 2 + 1)`` over each shell; the corners are left out."""
    size = values.shape[-2]
    places = shells(size).round().long().flatten()
    means = means_by_shell(values.flatten(-2), places, copies(size).flatten(), size)
    return means[..., : size // 2 + 1]


def around_circles(values: Tensor) -> Tensor:
    """``(n, size, size // 2 + 1)``, each replaced by the mean within a quarter of a shell."""
    size = values.shape[-2]
    places = (4 * shells(size)).round().long().flatten()
    means = means_by_shell(values.flatten(1), places, copies(size).flatten(), 4 * size)
    return means[:, places].view_as(values)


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
