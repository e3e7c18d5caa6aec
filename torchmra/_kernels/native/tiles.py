"""Tiles of observations, one to a lane, and their Fourier transforms."""

import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

from ..._util.checks import Array
from .simd import (
    LANES,
    Vector,
    add_product,
    load,
    load_columns,
    load_complex,
    splat,
    splat_like,
    store,
)
from .threads import kernel

# Vectors across a tile. More make each final sum over lanes rarer; fewer stay in cache.
WIDTH = 8
TILE = WIDTH * LANES

_FEATURES = numba.config.CPU_FEATURES
# AVX-512's registers hold 32 vectors, and those of other processors at most 16.
MANY_REGISTERS = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)

_Four = tuple[Vector, Vector, Vector, Vector]

# A stage costs as much as its radix; with a larger prime factor, a library's FFT is faster.
_LARGEST_RADIX = 13


# Tiles: blocks of observations laid out ``(sample, observation)``, one observation to a lane.


def real_parts(values: Array) -> Array:
    """A contiguous real view, in which each complex number takes two places."""
    return np.ascontiguousarray(values).view(values.real.dtype)


@kernel
def transpose(rows: Array, offset: Array, tile: Array) -> None:
    """Write ``rows - offset`` into the first columns of ``tile``, in double precision."""
    for j in range(len(rows)):
        for i in range(rows.shape[1]):
            tile[i, j] = np.float64(rows[j, i]) - offset[i]


@kernel
def gather(rows: Array, starts: Array, offset: Array, targets: Array, tile: Array) -> None:
    """Write column ``i`` of some rows, less ``offset[i]``, from vector ``targets[i]`` on.

    ``rows`` is contiguous. Those to take begin at its numbers ``starts``, ``LANES`` to a vector.
    """
    size, flat = rows.shape[1], rows.reshape(-1)
    for v in range(len(starts) // LANES):
        offsets = starts[v * LANES :]
        for column in range(0, size if size >= 4 else 0, 4):
            i = min(column, size - 4)
            first, second, third, fourth = load_columns(flat, offsets, i)
            store(tile, targets[i] + v, first - splat(offset[i]))
            store(tile, targets[i + 1] + v, second - splat(offset[i + 1]))
            store(tile, targets[i + 2] + v, third - splat(offset[i + 2]))
            store(tile, targets[i + 3] + v, fourth - splat(offset[i + 3]))
        for i in range(size if size < 4 else 0):
            for j in range(LANES):
                tile[(targets[i] + v) * LANES + j] = flat[offsets[j] + i] - offset[i]


@kernel
def add_matmul(left: Array, right: Array, width: int, product: Array) -> None:
    """``product += left @ right``, where rows of the last two are ``width`` vectors long.

    It works on blocks that fill the registers, so ``width`` must be a multiple of four. Rows past
    the end repeat the last one, to the same result.
    """
    if MANY_REGISTERS:
        _four_by_four(left, right, width, product)
    else:
        add_narrow_matmul(left, right, width, product)


@kernel
def add_narrow_matmul(left: Array, right: Array, width: int, product: Array) -> None:
    """:func:`add_matmul` for any ``width``, and in either precision."""
    last = len(left) - 1
    for r0 in range(0, len(left), 6):
        r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
        r4, r5 = min(r0 + 4, last), min(r0 + 5, last)
        for v in range(width):
            p0, p1 = load(product, r0 * width + v), load(product, r1 * width + v)
            p2, p3 = load(product, r2 * width + v), load(product, r3 * width + v)
            p4, p5 = load(product, r4 * width + v), load(product, r5 * width + v)
            for i in range(left.shape[1]):
                t = load(right, i * width + v)
                p0 = p0 + splat_like(left, left[r0, i]) * t
                p1 = p1 + splat_like(left, left[r1, i]) * t
                p2 = p2 + splat_like(left, left[r2, i]) * t
                p3 = p3 + splat_like(left, left[r3, i]) * t
                p4 = p4 + splat_like(left, left[r4, i]) * t
                p5 = p5 + splat_like(left, left[r5, i]) * t
            for row, vector in ((r0, p0), (r1, p1), (r2, p2), (r3, p3), (r4, p4), (r5, p5)):
                store(product, row * width + v, vector)


@kernel
def _four_by_four(left: Array, right: Array, width: int, product: Array) -> None:
    last = len(left) - 1
    for v in range(0, width, 4):
        for r0 in range(0, len(left), 4):
            r1, r2, r3 = min(r0 + 1, last), min(r0 + 2, last), min(r0 + 3, last)
            p0, p1 = _load_four(product, r0 * width + v), _load_four(product, r1 * width + v)
            p2, p3 = _load_four(product, r2 * width + v), _load_four(product, r3 * width + v)
            for i in range(left.shape[1]):
                t = _load_four(right, i * width + v)
                p0, p1 = _add_multiple(p0, left[r0, i], t), _add_multiple(p1, left[r1, i], t)
                p2, p3 = _add_multiple(p2, left[r2, i], t), _add_multiple(p3, left[r3, i], t)
            for row, four in ((r0, p0), (r1, p1), (r2, p2), (r3, p3)):
                for step, vector in enumerate(four):
                    store(product, row * width + v + step, vector)


@kernel
def _load_four(array: Array, i: int) -> _Four:
    return load(array, i), load(array, i + 1), load(array, i + 2), load(array, i + 3)


@kernel
def _add_multiple(p: _Four, factor: float, t: _Four) -> _Four:
    f = splat(factor)
    return p[0] + f * t[0], p[1] + f * t[1], p[2] + f * t[2], p[3] + f * t[3]


# A mixed-radix Stockham FFT of ``LANES`` signals at once, for use inside kernels.


def fft_radices(L: int) -> Array | None:
    """The factors of ``L`` for :func:`fft`, or ``None`` if one of them is too large."""
    radices = []
    for radix in (4, *range(2, _LARGEST_RADIX + 1)):
        while L % radix == 0:
            radices.append(radix)
            L //= radix
    return np.array(radices) if L == 1 else None


@kernel
def fft(values: Array, spare: Array, radices: Array, roots: Array) -> None:
    """Transform ``L`` complex vectors in place; ``roots`` holds ``exp(-2 pi i n / L)``."""
    source, target, stride = values, spare, 1
    for radix in radices:
        if radix == 4:
            _radix_four(source, target, stride, roots)
        else:
            _any_radix(source, target, stride, radix, roots)
        source, target, stride = target, source, stride * radix
    for i in range(len(values) * (len(radices) % 2)):
        values[i] = spare[i]


@kernel
def _radix_four(source: Array, target: Array, stride: int, roots: Array) -> None:
    quarter = len(roots) // 4
    for p in range(0, quarter, stride):
        w1, w2, w3 = roots[p], roots[2 * p], roots[3 * p]
        for q in range(stride):
            ar, ai = load_complex(source, p + q)
            br, bi = load_complex(source, p + q + quarter)
            cr, ci = load_complex(source, p + q + 2 * quarter)
            dr, di = load_complex(source, p + q + 3 * quarter)
            sr, si, tr, ti = ar + cr, ai + ci, br + dr, bi + di
            ur, ui, vr, vi = ar - cr, ai - ci, br - dr, bi - di
            store(target, 2 * (4 * p + q), sr + tr)
            store(target, 2 * (4 * p + q) + 1, si + ti)
            store_product(target, 4 * p + q + stride, w1, ur + vi, ui - vr)
            store_product(target, 4 * p + q + 2 * stride, w2, sr - tr, si - ti)
            store_product(target, 4 * p + q + 3 * stride, w3, ur - vi, ui + vr)


@kernel
def _any_radix(source: Array, target: Array, stride: int, radix: int, roots: Array) -> None:
    part = len(roots) // radix
    for p in range(0, part, stride):
        for k in range(radix):
            for j in range(radix):
                root = roots[(p + j * part) * k % len(roots)]
                for q in range(stride):
                    real, imaginary = load_complex(source, p + q + j * part)
                    at = radix * p + k * stride + q
                    if j == 0:
                        store_product(target, at, root, real, imaginary)
                    else:
                        add_product(target, at, splat(root.real), splat(root.imag), real, imaginary)


@kernel
def store_product(
    array: Array, index: int, factor: complex, real: Vector, imaginary: Vector
) -> None:
    """Store a complex vector times a complex number."""
    store(array, 2 * index, real * splat(factor.real) - imaginary * splat(factor.imag))
    store(array, 2 * index + 1, real * splat(factor.imag) + imaginary * splat(factor.real))
