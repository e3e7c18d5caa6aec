"""Steerable bases, in which a rotation only turns each coefficient's phase.

Images are expanded in Fourier-Bessel functions. A PCA within each angular frequency then gives the
eigenimages, and the layers that apply them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import jn_zeros, jv
from torch import Tensor, nn

from .._util.checks import Array, in_double
from .._util.devices import on
from .._util.monitor import Monitor
from ..io import Batch, Source
from ..moments import Checkpoint, Table, checkpointed_batches
from . import fourier
from ._settings import EigenimageSettings

MIN_SIDE, MAX_SIDE = 8, 512
NO_IMAGES = "The source has no images; give it at least one valid one."
# The share of the Nyquist frequency that is kept. Nearer to it, the sampled functions stop being
# orthonormal, and white noise would not stay white.
_BAND = 0.9
# Larger images keep only the detail that this radius in pixels resolves, which bounds memory.
_FINEST_RADIUS = 64.5
_SPLINE_STEP = 0.2


class FourierBessel:
    """``J_k(zero_kq r / R) exp(i k theta)`` for ``k >= 0`` on the disc inscribed in the image.

    The centre is the middle of the pixel grid. Each function's real and imaginary part is even or
    odd along both axes, so only one quadrant is stored and multiplied.
    """

    def __init__(self, side: int) -> None:
        self.side, radius = side, side / 2
        axis = np.arange(side // 2, side) - (side - 1) / 2
        y, x = np.meshgrid(axis, axis, indexing="ij")
        r, theta = np.hypot(x, y).ravel() / radius, np.arctan2(y, x).ravel()
        self._inside = torch.from_numpy(r < 1)
        self._places = self._inside.nonzero()[:, 0]  # A mask would make a GPU wait.
        # Folding counts a pixel on an axis twice.
        self._shares = torch.from_numpy(
            0.5 ** ((x == 0).astype(int) + (y == 0)).ravel()[r < 1]
        ).float()
        limit = math.pi * _BAND * min(radius, _FINEST_RADIUS)
        blocks: list[Tensor] = []
        self.fineness: list[Tensor] = []
        """By frequency: each function's wave number, as a share of the highest."""
        self.norms: list[Tensor] = []
        """By frequency: each function's squared norm on the pixel grid, which is nearly one."""
        while len(zeros := _zeros(len(blocks), limit)):
            block = _sample(len(blocks), zeros, limit, r[r < 1], theta[r < 1])
            blocks.append(torch.from_numpy((block / radius).astype(np.complex64)))
            self.fineness.append(torch.from_numpy(zeros / limit))
            self.norms.append(4 * blocks[-1].abs().square().double() @ self._shares.double())
        # Even frequencies come first, since they share their symmetries.
        order = [*range(0, len(blocks), 2), *range(1, len(blocks), 2)]
        sizes = [len(blocks[k]) for k in order]
        self.frequencies = torch.tensor(order).repeat_interleave(torch.tensor(sizes))
        ends = np.cumsum(sizes).tolist()
        self.slices = dict(
            sorted((k, slice(e - n, e)) for k, n, e in zip(order, sizes, ends, strict=True))
        )
        self._parts = [
            (
                torch.cat([b.real for b in blocks[odd::2]]),
                torch.cat([b.imag for b in blocks[odd::2]]),
            )
            for odd in (0, 1)
        ]

    def analyse(self, images: Tensor) -> Tensor:
        """Coefficients ``(n, D)``, in single precision, of real images ``(n, side, side)``."""
        images, middle = images.float(), self.side // 2
        inside, shares = on(self._places, images), on(self._shares, images)

        def fold(values: Tensor, dim: int, sign: int) -> Tensor:
            size = self.side - middle
            mirrored = values.narrow(dim, 0, size).flip(dim)
            return values.narrow(dim, middle, size).add(mirrored, alpha=sign)

        even, odd = fold(images, 1, 1), fold(images, 1, -1)
        coefficients = []
        for sign, (cosines, sines) in zip((1, -1), self._parts, strict=True):
            real = fold(even, 2, sign).flatten(1)[:, inside] * shares @ on(cosines, images).T
            imag = fold(odd, 2, -sign).flatten(1)[:, inside] * shares @ on(sines, images).T
            coefficients.append(torch.complex(real, -imag))
        return torch.cat(coefficients, 1)

    def combine(self, k: int, amounts: Tensor) -> Tensor:
        """Complex images ``(n, side, side)``: frequency ``k``'s functions times ``amounts``."""
        rows, size = self.slices[k], self.side - self.side // 2
        first = rows.start - (len(self._parts[0][0]) if k % 2 else 0)
        parts = (
            part[first : first + rows.stop - rows.start].double() for part in self._parts[k % 2]
        )
        functions = torch.zeros(rows.stop - rows.start, size * size, dtype=torch.cdouble)
        functions[:, self._inside] = torch.complex(*parts)
        functions, skip = functions.view(-1, size, size), self.side % 2
        functions = torch.cat([(-1) ** k * functions[:, :, skip:].flip(2).conj(), functions], 2)
        functions = torch.cat([functions[:, skip:].flip(1).conj(), functions], 1)
        return (amounts.to(functions) @ functions.flatten(1)).view(-1, self.side, self.side)


@lru_cache(maxsize=1)
def fourier_bessel(side: int) -> FourierBessel:
    return FourierBessel(side)


def check_side(shape: tuple[int, ...]) -> int:
    if shape[0] != shape[1] or not MIN_SIDE <= shape[0] <= MAX_SIDE:
        raise ValueError(
            f"Images are {shape[0]} x {shape[1]}, but must be square with a side of {MIN_SIDE} to "
            f"{MAX_SIDE} pixels; crop or downsample them."
        )
    return shape[0]


def _zeros(k: int, limit: float) -> Array:
    zeros: Array = jn_zeros(k, max(int((limit - k) / math.pi) + 2, 1))
    return zeros[zeros <= limit]


def _sample(k: int, zeros: Array, limit: float, r: Array, theta: Array) -> Array:
    """The unit disc's orthonormal functions of frequency ``k`` with these ``zeros``."""
    zeros = zeros[:, None]
    grid = np.arange(0, limit + 2 * _SPLINE_STEP, _SPLINE_STEP)
    radial = CubicSpline(grid, jv(k, grid))(zeros * r) / np.abs(jv(k + 1, zeros))
    # High frequencies all but vanish near the centre, and denormals are ten times slower.
    radial[np.abs(radial) < 1e-10] = 0
    return np.asarray(radial * np.exp(1j * k * theta) / math.sqrt(math.pi))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The eigenvalues of the images' covariance at each angular frequency."""

    values: list[Tensor]
    """By frequency, largest first. Those of frequency zero are about the mean."""
    count: int
    """How many images they are of."""
    quiet_variance: float
    """The noise's, where there is next to no signal: in the corners or in the finest detail."""
    settings: EigenimageSettings

    def variance(self, K: int | None = None) -> float:
        """The noise's: the mean of the eigenvalues that ``K`` classes, or any, leave over."""
        ranks = self.ranks(float(torch.cat(self.values).median()), K)
        rest = torch.cat(
            [eigenvalues[rank:] for eigenvalues, rank in zip(self.values, ranks, strict=True)]
        )
        return max(float(rest.mean()), 0.0) if len(rest) else 0.0

    def ranks(
        self, variance: float, K: int | None = None, margin: float | None = None
    ) -> list[int]:
        """How many components of each frequency stand above noise of this ``variance``.

        ``K`` classes span at most ``K`` of them, and about their mean one fewer.
        """
        margin = self.settings.margin if margin is None else margin
        least = self.settings.weakest * float(torch.cat(self.values).max())
        edges = [
            max(variance * self._edge(eigenvalues, margin), least) for eigenvalues in self.values
        ]
        above = [
            int((eigenvalues > edge).sum())
            for eigenvalues, edge in zip(self.values, edges, strict=True)
        ]
        return above if K is None else [min(rank, K - (k == 0)) for k, rank in enumerate(above)]

    def least_classes(self, variance: float) -> int:
        """The fewest that span the components which are beyond doubt."""
        ranks = self.ranks(variance, margin=self.settings.sure_margin)
        sure = [
            eigenvalues[:rank] - variance
            for eigenvalues, rank in zip(self.values, ranks, strict=True)
        ]
        negligible = self.settings.negligible_energy * float(torch.cat(sure).sum())
        K = 1
        while (
            sum(float(excess[K - (k == 0) :].sum()) for k, excess in enumerate(sure)) > negligible
        ):
            K += 1
        return K

    def is_white(self) -> bool:
        """Signals only raise eigenvalues, so many low ones mean that the noise has a colour."""
        everything, variance = torch.cat(self.values), self.variance()
        if variance < self.settings.weakest * float(everything.max()):
            return True
        floors = [
            self.settings.low_eigenvalue
            * variance
            * self._edge(eigenvalues, self.settings.margin, -1)
            for eigenvalues in self.values
        ]
        low = sum(
            int((eigenvalues < floor).sum())
            for eigenvalues, floor in zip(self.values, floors, strict=True)
        )
        return low <= self.settings.most_low_eigenvalues * len(everything)

    def missed_energy(self, ranks: list[int]) -> float:
        """The mean energy of an image that lies outside the leading ``ranks`` of eigenimages."""
        variance, blurred, dropped = self.quiet_variance, 0.0, 0.0
        if variance <= 0:
            return 0.0
        for k, (eigenvalues, rank) in enumerate(zip(self.values, ranks, strict=True)):
            # In the spiked model, a strength s gives the eigenvalue (1 + s) (1 + ratio / s), and
            # an eigenvector that misses the share ratio (1 + s) / (s (s + ratio)) of it.
            ratio, copies = len(eigenvalues) / self.count, 1 if k == 0 else 2
            middle = (eigenvalues[:rank] / variance - 1 - ratio).clamp_min(2 * math.sqrt(ratio)) / 2
            strengths = middle + (middle.square() - ratio).clamp_min(0).sqrt()
            blurred += copies * float((ratio * (1 + strengths) / (strengths + ratio)).sum())
            # The others hold the weak components, less the noise that the leading ones drew off.
            drawn = float((ratio * (1 + strengths) / strengths).sum())
            dropped += copies * (float((eigenvalues[rank:] / variance - 1).sum()) + drawn)
        return variance * (blurred + max(dropped, 0.0))

    def _edge(self, values: Tensor, margin: float, side: int = 1) -> float:
        return max(1 + side * (math.sqrt(len(values)) + margin) / math.sqrt(self.count), 0) ** 2


@dataclass(frozen=True, eq=False)
class Components:
    spectra: Spectra
    vectors: list[Tensor]
    """By frequency: the eigenvectors as rows, in the order of the eigenvalues."""
    mean: Tensor
    """The mean image."""

    def centre(self) -> Tensor:
        """The part of the mean that rotations leave alone."""
        side, bessel = len(self.mean), fourier_bessel(len(self.mean))
        # The basis vanishes on the rim, so the level outside the disc is carried separately.
        background = self.mean[fourier.outside(side)].mean()
        radial = bessel.analyse(self.mean[None] - background)[:, bessel.slices[0]]
        return background + bessel.combine(0, radial)[0].real

    def eigenimage(self, k: int, rank: int) -> Tensor:
        return fourier_bessel(len(self.mean)).combine(k, self.vectors[k][None, rank])[0]


def find_components(
    source: Source,
    monitor: Monitor,
    checkpoint: Checkpoint | None,
    settings: EigenimageSettings,
    mark: str = "",
) -> Components:
    """Steerable PCA, in one pass over ``source``; every rank gets the same.

    ``mark`` says how the images were prepared. A checkpoint with another is not resumed.
    """
    if checkpoint and checkpoint.fields and str(checkpoint.fields.get("mark", "")) != mark:
        checkpoint.start_again()
    running = _CovarianceSums(source, None if checkpoint is None else checkpoint.fields, mark)
    for batch in checkpointed_batches(source, "basis", monitor, checkpoint, running.fields):
        running.add(batch)
    if checkpoint is not None:
        checkpoint.save(running.fields())
    count = sum(source.gather(running.count))
    if running.pivot is None or not count:
        raise ValueError(NO_IMAGES)
    parts, pivot = (running.total, running.squares, running.products), running.pivot
    mean, squares, products = (source.reduce(sums.cpu()) / count for sums in parts)
    return source.decide(lambda: _decompose(count, mean, squares, products, pivot, settings))


class _CovarianceSums:
    """The sums of the images and of their coefficients' products, about a pivot."""

    def __init__(self, source: Source, saved: Mapping[str, Array] | None, mark: str) -> None:
        self.count, self.pivot, self._mark = 0, None, mark
        self.total = self.products = self.squares = torch.zeros(())
        if saved is not None:
            self.count, self.pivot = int(saved["count"]), float(saved["pivot"])
            self.total, self.squares, self.products = (
                torch.from_numpy(saved[n]) for n in ("total", "squares", "products")
            )
        elif source.sharded and (first := source.peek()) is not None:
            self._begin(first)  # The ranks must agree on the pivot, and some may get no images.

    def add(self, batch: Batch) -> None:
        batch.check()
        if self.pivot is None:
            self._begin(batch.values)
        # Single precision is enough once the offset is gone.
        images, bessel = batch.values - (self.pivot or 0.0), fourier_bessel(len(self.total))
        coefficients = bessel.analyse(images)
        products = [
            coefficients[:, s].T @ coefficients[:, s].conj() for s in bessel.slices.values()
        ]
        flat = in_double(torch.cat([p.flatten() for p in products]))
        self.products = self.products.to(flat.device) + flat
        self.total = self.total.to(flat.device) + in_double(images.sum(0))
        self.squares = self.squares.to(flat.device) + in_double(images.square_().sum(0))
        self.count += len(images)

    def fields(self) -> dict[str, Any] | None:
        if self.pivot is None:
            return None
        return {
            "count": self.count,
            "pivot": self.pivot,
            "total": self.total,
            "squares": self.squares,
            "products": self.products,
            "mark": self._mark,
        }

    def _begin(self, images: Tensor) -> None:
        bessel = fourier_bessel(check_side(images.shape[1:]))
        if images.is_complex():
            raise ValueError("The images are complex; give real ones.")
        self.pivot = float(images.mean())
        self.total = self.squares = torch.zeros(images.shape[1:], dtype=torch.float64)
        self.products = torch.zeros(sum(len(n) ** 2 for n in bessel.norms), dtype=torch.cdouble)


def _decompose(
    count: int,
    mean: Tensor,
    squares: Tensor,
    products: Tensor,
    pivot: float,
    settings: EigenimageSettings,
) -> Components:
    bessel = fourier_bessel(len(mean))
    sizes = [len(norms) for norms in bessel.norms]
    blocks = [
        p.view(n, n) for p, n in zip(products.split([n * n for n in sizes]), sizes, strict=True)
    ]
    radial = bessel.analyse(mean[None])[0, bessel.slices[0]].real.double()
    blocks[0] = blocks[0].real - radial.outer(radial)
    variances = torch.cat([block.diagonal().real for block in blocks]) / torch.cat(bessel.norms)
    fine = float(variances[torch.cat(bessel.fineness) >= settings.fine_detail].mean())
    # Fine detail may hold some signal, and the corners none, unless a mask has emptied them.
    corners = (
        float((squares - mean.square())[fourier.outside(len(mean))].mean()) * count / (count - 1)
    )
    quietest = corners if settings.masked_corners * fine < corners < fine else fine
    quietest *= float(torch.cat(bessel.norms).mean())
    eigen = [torch.linalg.eigh(block) for block in blocks]
    spectra = Spectra([solved.eigenvalues.flip(0) for solved in eigen], count, quietest, settings)
    return Components(spectra, [solved.eigenvectors.T.flip(0) for solved in eigen], mean + pivot)


class SteerableBasis(nn.Module):
    """A differentiable map between images and ``H`` orthonormal coefficients.

    Rotating an image by ``t`` multiplies coefficient ``j`` by ``exp(-i frequencies[j] t)``.
    """

    centre: Tensor
    parts: Tensor

    def __init__(self, centre: Tensor, parts: Tensor, frequencies: list[int]) -> None:
        """``parts`` holds each eigenimage's real part and then its conjugate's imaginary part."""
        super().__init__()
        self.frequencies = frequencies
        self.register_buffer("centre", centre)
        self.register_buffer("parts", parts)

    def forward(self, images: Tensor) -> Tensor:
        """Coefficients ``(..., H)`` of images ``(..., side, side)``."""
        centred = (images - self.centre.to(images.dtype)).flatten(-2)
        with torch.autocast(images.device.type if not images.is_meta else "cpu", enabled=False):
            parts = centred @ self.parts.to(images.dtype).flatten(1).T
        return torch.complex(parts[..., 0::2], parts[..., 1::2])

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The images with these coefficients. One of a frequency above zero stands for two."""
        twice = coefficients.real.new_tensor([1 + (k > 0) for k in self.frequencies])
        parts = torch.view_as_real(coefficients * twice).flatten(-2)
        varying = (parts @ self.parts.to(parts.dtype).flatten(1)).unflatten(-1, self.centre.shape)
        return self.centre.to(parts.dtype).add(varying)


class FoldedMap(nn.Module):
    """An affine map from images to coefficients, at half the cost of a plain product.

    A half turn leaves a row of even frequency as it is, and negates one of odd frequency. So each
    needs only the sum, or the difference, of opposite pixels.
    """

    _centre: Tensor
    _even: Tensor
    _odd: Tensor
    _order: Tensor
    _constant: Tensor

    def __init__(
        self, centre: Tensor, rows: Tensor, constant: Tensor, frequencies: list[int]
    ) -> None:
        """``rows @ (image - centre) + constant``, with complex ``rows`` ``(H, pixels)``."""
        super().__init__()
        pixels = centre.numel()
        parts = torch.view_as_real(rows.T.contiguous()).flatten(1)
        even, odd = (
            [j for j in range(len(parts.T)) if frequencies[j // 2] % 2 == k] for k in (0, 1)
        )
        buffers = {
            "centre": centre.flatten(),
            "even": parts[: pixels - pixels // 2, even],
            "odd": parts[: pixels // 2, odd],
            "order": torch.tensor(even + odd, device=rows.device).argsort(),
            "constant": torch.view_as_real(constant).flatten(),
        }
        for name, values in buffers.items():
            self.register_buffer(f"_{name}", values.clone(), persistent=False)

    def forward(self, images: Tensor) -> Tensor:
        """Coefficients ``(..., H)`` of images ``(..., side, side)``."""
        dtype, half = images.dtype, len(self._odd)
        centred = images.flatten(-2) - self._centre.to(dtype)
        near, middle, far = centred.split([half, len(self._even) - half, half], -1)
        far, even = far.flip(-1), self._even.to(dtype)
        with torch.autocast(images.device.type if not images.is_meta else "cpu", enabled=False):
            evens = (near + far) @ even[:half] + middle @ even[half:]
            odds = (near - far) @ self._odd.to(dtype)
        parts = torch.cat([evens, odds], -1)
        parts = parts.gather(-1, self._order.expand_as(parts)) + self._constant.to(dtype)
        return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def narrow_bands(parts: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """The unitary ``(H, H)`` that mixes eigenimages into narrow bands, and their wavelengths.

    PCA orders them by strength, and each then spans many wavelengths. Whitened coefficients of one
    angular frequency can be mixed by any unitary matrix without changing the cost. The wavelengths
    are in pixels.
    """
    operator = _wave_numbers(parts)
    mixing, waves = torch.zeros_like(operator), torch.zeros_like(operator[0].real)
    for k in frequencies.unique():
        group = (frequencies == k).nonzero()[:, 0]
        block = operator[group[:, None], group]
        waves[group], vectors = torch.linalg.eigh(block if k else block.real)
        mixing[group[:, None], group] = vectors.mH.to(mixing)
    return mixing, 1 / waves


def mean_wavelengths(parts: Tensor) -> Tensor:
    """Of the eigenimages as they are."""
    return 1 / _wave_numbers(parts).diagonal().real


def mixed(table: Table, frequencies: Tensor, packed: Tensor, mixing: Tensor) -> Tensor:
    """The entries ``(T,)`` of the coefficients ``mixing @ c``, from those of ``c``."""
    mixing = torch.block_diag(mixing.new_ones(1, 1), mixing)
    # The constant is a group of its own.
    groups = torch.cat([frequencies.new_full((1,), -1), frequencies])
    kinds, kind_of = groups[table.factors].unique(dim=1, return_inverse=True)
    look_up, found = _Products(table, groups, packed), torch.empty_like(packed)
    for number, kind in enumerate(kinds.T):
        members = [(groups == k).nonzero()[:, 0] for k in kind]
        entries = (kind_of == number).nonzero()[:, 0]
        dense = look_up(*torch.meshgrid(*members, indexing="ij"))
        a, b, c = (mixing[group[:, None], group] for group in members)
        dense = torch.einsum("ijk,ai,bj,ck->abc", dense, a, b, c.conj())
        places = map(torch.searchsorted, members, table.factors[:, entries].contiguous())
        found[entries] = dense[tuple(places)]
    return found


class _Products:
    """Any product whose frequencies cancel; the table holds just one of those that are alike."""

    def __init__(self, table: Table, groups: Tensor, packed: Tensor) -> None:
        self._is_real = groups <= 0
        codes, is_conjugate = self._codes(*table.factors)
        self._known, order = codes.sort()
        self._values = torch.where(is_conjugate, packed.conj(), packed)[order]

    def __call__(self, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        codes, is_conjugate = self._codes(a, b, c)
        values = self._values[torch.searchsorted(self._known, codes)]
        return torch.where(is_conjugate, values.conj(), values)

    def _codes(self, a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """A set of three factors has only one product that cancels, and its conjugate."""
        low, middle, high = torch.stack([a, b, c]).sort(0).values
        size = len(self._is_real)
        is_conjugate = self._is_real[a.minimum(b)] & (c < a.maximum(b))
        return (low * size + middle) * size + high, is_conjugate


def _wave_numbers(parts: Tensor) -> Tensor:
    """``(H, H)``: the length of the wave vector, as an operator on the coefficients."""
    side, parts = parts.shape[-1], parts.cpu().double()
    waves = fourier.filtered(parts, fourier.shells(side) / side)
    plain, scaled = (torch.complex(pairs[0::2], pairs[1::2]).flatten(1) for pairs in (parts, waves))
    return scaled @ plain.mH
