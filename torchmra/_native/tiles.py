"""Tiles: blocks of observations laid out ``(sample, observation)``, one observation to a lane."""

import numpy as np

from .._checks import Array
from .simd import LANES, load, store, splat
from .threads import kernel

# Vectors across a tile. More make each final sum over lanes rarer; fewer stay in cache.
WIDTH = 8
TILE = WIDTH * LANES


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
def add_matmul(left: Array, right: Array, width: int, product: Array) -> None:
    """``product += left @ right``, where rows of the last two are ``width`` vectors long.

    It works on two rows by four vectors at a time, which fills the registers; so the number of
    rows must be even and ``width`` a multiple of four.
    """
    for v in range(0, width, 4):
        for row in range(0, len(left), 2):
            upper, lower = row * width + v, (row + 1) * width + v
            p0, p1 = load(product, upper), load(product, upper + 1)
            p2, p3 = load(product, upper + 2), load(product, upper + 3)
            q0, q1 = load(product, lower), load(product, lower + 1)
            q2, q3 = load(product, lower + 2), load(product, lower + 3)
            for i in range(left.shape[1]):
                p, q, at = splat(left[row, i]), splat(left[row + 1, i]), i * width + v
                t0, t1 = load(right, at), load(right, at + 1)
                t2, t3 = load(right, at + 2), load(right, at + 3)
                p0, p1, p2, p3 = p0 + p * t0, p1 + p * t1, p2 + p * t2, p3 + p * t3
                q0, q1, q2, q3 = q0 + q * t0, q1 + q * t1, q2 + q * t2, q3 + q * t3
            for step, (p, q) in enumerate(((p0, q0), (p1, q1), (p2, q2), (p3, q3))):
                store(product, upper + step, p)
                store(product, lower + step, q)
