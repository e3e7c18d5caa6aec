"""A mixed-radix Stockham FFT of ``LANES`` signals at once, for use inside kernels."""

import numpy as np

from ..._util.checks import Array
from .simd import Vector, add_product, load_complex, splat, store
from .threads import kernel

# A stage costs as much as its radix; with a larger prime factor, a library's FFT is faster.
_LARGEST_RADIX = 13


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
