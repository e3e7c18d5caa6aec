"""Volumes' Fourier transforms, and their shells.

A volume is a cube ``(..., n, n, n)``, indexed ``(z, y, x)``, with its centre at ``n // 2``.
Frequencies are in waves across the box. A spectrum that reaches ``r`` waves has the shape
``(..., 2 r + 1, 2 r + 1, r + 1)``: ``z`` and ``y`` run from ``-r`` to ``r``, and ``x`` from zero.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from .._util.devices import CPU, on
from ..images import fourier as image_fourier

# A local filter treats so many overlapping bands of shells apart.
_BANDS = 5


def reach_of(side: int) -> int:
    """The most waves that a cube of this side can hold in any phase."""
    return (side - 1) // 2


def waves(side: int, reach: int, fineness: int = 1) -> Tensor:
    """The transform along one axis, as a matrix, at ``fineness`` frequencies to a wave.

    A finer spectrum is for linear interpolation, which dims the volume's rim. That is undone here.
    """
    places = (torch.arange(side, dtype=torch.float64, device=CPU) - side // 2) / side
    frequencies = torch.arange(-reach * fineness, reach * fineness + 1, device=CPU) / fineness
    matrix = torch.exp(-2j * math.pi * frequencies[:, None] * places)
    return matrix if fineness == 1 else matrix / (places / fineness).sinc() ** 2


_waves = lru_cache(maxsize=32)(waves)


def transform(volumes: Tensor, matrix: Tensor) -> Tensor:
    """By one of :func:`waves` along each axis. A matrix also pads, centres and crops."""
    spectra = volumes.to(matrix.dtype) @ matrix[len(matrix) // 2 :].mT
    spectra = matrix @ spectra
    return (matrix @ spectra.flatten(-2)).view(*spectra.shape[:-3], -1, *spectra.shape[-2:])


def analyse(volumes: Tensor, reach: int | None = None, fineness: int = 1) -> Tensor:
    side = volumes.shape[-1]
    matrix = _waves(side, reach_of(side) if reach is None else reach, fineness)
    return transform(volumes, on(matrix, volumes, volumes.dtype.to_complex()))


def adjoint(spectra: Tensor, side: int, fineness: int = 1) -> Tensor:
    """Of :func:`analyse`."""
    matrix = on(_waves(side, (spectra.shape[-1] - 1) // fineness, fineness), spectra, spectra.dtype)
    volumes = (matrix.mH @ spectra.flatten(-2)).unflatten(-1, spectra.shape[-2:])
    return torch.real(matrix.mH @ volumes @ matrix[len(matrix) // 2 :].conj())


def synthesise(spectra: Tensor, side: int | None = None) -> Tensor:
    """The inverse of :func:`analyse`, in a cube of any side that can hold the spectra."""
    side = side or spectra.shape[-2]
    return adjoint(spectra * on(_copies(spectra.shape[-1] - 1), spectra), side) / side**3


def cropped(spectra: Tensor, reach: int) -> Tensor:
    kept = slice(spectra.shape[-1] - 1 - reach, spectra.shape[-1] + reach)
    return spectra[..., kept, kept, : reach + 1]


def resized(volumes: Tensor, side: int) -> Tensor:
    """The same box and the same total mass in another number of voxels."""
    if side == volumes.shape[-1]:
        return volumes
    return synthesise(analyse(volumes, reach_of(min(side, volumes.shape[-1]))), side)


def in_other_box(volumes: Tensor, share: float, most: int) -> Tensor:
    """The volumes' box becomes this ``share`` of the new one, which has up to ``most`` waves."""
    side = volumes.shape[-1]
    reach, places = min(int(reach_of(side) / share), most), (torch.arange(side) - side // 2) / side
    matrix = torch.exp(-2j * math.pi * share * torch.arange(-reach, reach + 1)[:, None] * places)
    # What lies outside a smaller box would wrap around.
    return synthesise(transform(volumes, matrix * (share * places.abs() <= 0.5)))


@lru_cache(maxsize=8)
def frequencies(reach: int) -> Tensor:
    """``(2 r + 1, 2 r + 1, r + 1, 3)``, as ``(x, y, z)``."""
    axis = torch.arange(-reach, reach + 1.0)
    return torch.stack(torch.meshgrid(axis, axis, axis[reach:], indexing="ij")[::-1], -1)


@lru_cache(maxsize=8)
def shells(reach: int) -> Tensor:
    """The shell of each frequency. The corners are all in shell ``reach + 1``."""
    return frequencies(reach).square().sum(-1).sqrt().round().long().clamp_max(reach + 1)


def inside(reach: int) -> Tensor:
    """Which frequencies are not in the corners."""
    return shells(reach) <= reach


def shell_means(values: Tensor) -> Tensor:
    """``(..., r + 1)``, of real values in the layout of a spectrum."""
    reach = values.shape[-1] - 1
    places, copies = shells(reach).flatten(), _copies(reach).expand(values.shape[-3:]).flatten()
    return image_fourier.means_by_shell(values.flatten(-3), places, copies, reach + 2)[..., :-1]


def on_shells(values: Tensor) -> Tensor:
    """The reverse: ``(..., r + 1)`` in the layout of a spectrum, with zero in its corners."""
    return torch.nn.functional.pad(values, (0, 1))[..., shells(values.shape[-1] - 1)]


def blurred(volume: Tensor, deviation: float) -> Tensor:
    """By a Gaussian whose ``deviation`` is in boxes."""
    places = torch.arange(len(volume)) / len(volume)
    matrix = (-(((places[:, None] - places) / deviation) ** 2) / 2).clamp_min(-20).exp()
    matrix /= matrix.sum(1).max()
    return (matrix @ (matrix @ volume @ matrix).flatten(1)).view_as(volume)


def locally_filtered(spectra: Tensor, snr: Tensor, places: Tensor) -> Tensor:
    """Volumes, by a Wiener filter whose ratio of signal to noise differs from place to place.

    It is ``snr`` ``(r + 1,)`` by shell, times ``places`` ``(2 r + 1,) * 3`` by voxel.
    """
    peaks = torch.linspace(0, len(snr) - 1, min(_BANDS, len(snr)))
    bands = (1 - (torch.arange(len(snr)) - peaks[:, None]).abs() / peaks[1]).clamp_min(0)
    volumes = torch.zeros(*spectra.shape[:-3], *places.shape)
    for band in bands:
        ratios = places * (band @ snr.log1p() / band.sum()).expm1()
        volumes += synthesise(spectra * on_shells(band)) * (ratios / (1 + ratios))
    return volumes


def spherical_part(spectra: Tensor) -> Tensor:
    """What a spherical volume would have, and to first order one that is a little off centre."""
    reach = spectra.shape[-1] - 1
    points = frequencies(reach).flatten(0, 2).T
    copies = _copies(reach).expand(spectra.shape[-3:]).flatten()
    radii, found = points.square().sum(0).long(), torch.zeros_like(spectra).flatten(-3)
    for term in (torch.ones_like(copies) + 0j, *(1j * points)):
        products = (spectra.flatten(-3) * term.conj()).real * copies
        norms = radii.bincount(term.abs().square() * copies).clamp_min(1)
        sums = products.new_zeros(*products.shape[:-1], len(norms)).index_add_(-1, radii, products)
        found += term * (sums / norms)[..., radii]
    return found.view_as(spectra)


def image_plane(side: int, dtype: torch.dtype, middle: bool = True) -> tuple[Tensor, Tensor]:
    """The frequencies ``(2, P)`` of ``rfft2``, and the factors from a slice there to an image's.

    That spectrum is orthonormal. The image's centre is its ``middle``, even between two pixels, or
    else the pixel ``side // 2``.
    """
    # image_fourier.frequencies has the same grid, but torch.compile warns about its cache.
    x, y = torch.fft.rfftfreq(side, device=CPU), torch.fft.fftfreq(side, device=CPU)
    plane = (side * torch.stack(torch.meshgrid(x, y, indexing="xy"))).round().to(dtype)
    centre = (side - 1) / 2 if middle else side // 2
    centring = torch.exp(-2j * math.pi * centre / side * plane.sum(0)) / side
    return plane.flatten(1), centring * (plane.norm(dim=0) <= reach_of(side))


def ball(side: int, radius: float, edge: float) -> Tensor:
    """One within ``radius``, and falling to zero over ``edge`` beyond it; both in boxes."""
    squares = ((torch.arange(side) - side // 2) / side).square()
    radii = (squares[:, None, None] + squares[:, None] + squares).sqrt()
    return (math.pi / 2 * ((radius + edge - radii) / edge).clamp(0, 1)).sin().square()


@lru_cache(maxsize=8)
def _copies(reach: int) -> Tensor:
    """How many frequencies of the whole space each ``x`` stands for."""
    return 1.0 + (torch.arange(reach + 1) > 0)
