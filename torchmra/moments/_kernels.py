"""The compiled sums over observations, vectorised across the observations of a tile."""

import numpy as np

from .._checks import Array
from .._native import kernel
from .._simd import LANES, load, splat, store, total, vectors

# Vectors in a tile. More make each entry's final sum across lanes rarer; fewer stay in cache.
_WIDTH = 8
TILE = _WIDTH * LANES


@kernel
def add_invariants(
    rows: Array,
    offset: Array,
    weights: Array,
    transform: Array,
    source: Array,
    runs: Array,
    sums: Array,
) -> None:
    """Add the weighted invariants of ``transform @ (row - offset)`` to ``sums``, ``(T, 2)``.

    That product holds the coefficients' real and imaginary parts in turn. An empty ``transform``
    stands for the identity, and empty ``weights`` for ones.
    """
    width = rows.shape[1]
    parts = len(transform) or width
    H, F = parts // 2, len(source)
    z = vectors(2 * F * _WIDTH)
    z[:TILE] = 1.0
    coefficients = z[2 * TILE :]
    tile = vectors(width * _WIDTH) if len(transform) else coefficients
    mass, first = vectors(_WIDTH), vectors(2 * _WIDTH)
    for start in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - start)
        mass[count:] = 0.0
        for j in range(count):
            mass[j] = weights[start + j] if len(weights) else 1.0
        _transpose(rows[start : start + count], offset, tile.reshape(-1, TILE))
        if len(transform):
            _multiply(transform, tile, coefficients)
        for f in range(H + 1, F):
            origin, copy = 2 * (source[f] - H) * _WIDTH, 2 * f * _WIDTH
            for v in range(_WIDTH):
                store(z, copy + v, load(z, origin + v))
                store(z, copy + _WIDTH + v, splat(0.0) - load(z, origin + _WIDTH + v))
        _add_tile(z, mass, first, runs, sums)


@kernel
def _transpose(rows: Array, offset: Array, tile: Array) -> None:
    for j in range(len(rows)):
        for i in range(rows.shape[1]):
            tile[i, j] = np.float64(rows[j, i]) - offset[i]


@kernel
def _multiply(matrix: Array, tile: Array, product: Array) -> None:
    """``product = matrix @ tile``, two rows by four vectors at a time so as to fill the registers."""
    for v in range(0, _WIDTH, 4):
        for row in range(0, len(matrix), 2):
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = splat(0.0)
            for i in range(matrix.shape[1]):
                p, q, at = splat(matrix[row, i]), splat(matrix[row + 1, i]), i * _WIDTH + v
                t0, t1 = load(tile, at), load(tile, at + 1)
                t2, t3 = load(tile, at + 2), load(tile, at + 3)
                p0, p1, p2, p3 = p0 + p * t0, p1 + p * t1, p2 + p * t2, p3 + p * t3
                q0, q1, q2, q3 = q0 + q * t0, q1 + q * t1, q2 + q * t2, q3 + q * t3
            for step, (p, q) in enumerate(((p0, q0), (p1, q1), (p2, q2), (p3, q3))):
                store(product, row * _WIDTH + v + step, p)
                store(product, (row + 1) * _WIDTH + v + step, q)


@kernel
def _add_tile(z: Array, mass: Array, first: Array, runs: Array, sums: Array) -> None:
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        for v in range(2 * _WIDTH):
            store(first, v, load(z, 2 * a * _WIDTH + v) * load(mass, v % _WIDTH))
        for i in range(n):
            second, third = 2 * (b + i) * _WIDTH, 2 * (c + i) * _WIDTH
            rr = ri = ir = ii = splat(0.0)
            for v in range(_WIDTH):
                ar, ai = load(first, v), load(first, _WIDTH + v)
                br, bi = load(z, second + v), load(z, second + _WIDTH + v)
                cr, ci = load(z, third + v), load(z, third + _WIDTH + v)
                pr, pi = br * cr + bi * ci, bi * cr - br * ci
                rr, ri, ir, ii = rr + ar * pr, ri + ar * pi, ir + ai * pr, ii + ai * pi
            sums[t + i, 0] += total(rr - ii)
            sums[t + i, 1] += total(ri + ir)
