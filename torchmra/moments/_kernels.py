"""The compiled sums over observations, vectorised across the observations of a tile."""

from .._checks import Array
from .._native import TILE, WIDTH, add_matmul, gather, kernel, load, splat, store, total, vectors


@kernel
def add_invariants(
    rows: Array,
    places: Array,
    offset: Array,
    weights: Array,
    transform: Array,
    source: Array,
    runs: Array,
    sums: Array,
) -> None:
    """Add the weighted invariants of ``transform @ (row - offset)`` to ``sums``, ``(T, 2)``.

    The rows are those at ``places``, and the product holds the coefficients' real and imaginary
    parts in turn. An empty ``transform`` stands for the identity, and empty ``weights`` for ones.
    """
    width = rows.shape[1]
    parts = len(transform) or width
    H, F = parts // 2, len(source)
    z = vectors(2 * F * WIDTH)
    z[:TILE] = 1.0
    coefficients = z[2 * TILE :]
    tile = vectors(width * WIDTH) if len(transform) else coefficients
    mass, first = vectors(WIDTH), vectors(2 * WIDTH)
    for start in range(0, len(places), TILE):
        count = min(TILE, len(places) - start)
        mass[count:] = 0.0
        for j in range(count):
            mass[j] = weights[start + j] if len(weights) else 1.0
        gather(rows, places[start : start + count], offset, tile.reshape(-1, TILE))
        if len(transform):
            coefficients[: parts * TILE] = 0.0
            add_matmul(transform, tile, WIDTH, coefficients)
        for f in range(H + 1, F):
            origin, copy = 2 * (source[f] - H) * WIDTH, 2 * f * WIDTH
            for v in range(WIDTH):
                store(z, copy + v, load(z, origin + v))
                store(z, copy + WIDTH + v, splat(0.0) - load(z, origin + WIDTH + v))
        _add_tile(z, mass, first, runs, sums)


@kernel
def _add_tile(z: Array, mass: Array, first: Array, runs: Array, sums: Array) -> None:
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        for v in range(2 * WIDTH):
            store(first, v, load(z, 2 * a * WIDTH + v) * load(mass, v % WIDTH))
        for i in range(n):
            second, third = 2 * (b + i) * WIDTH, 2 * (c + i) * WIDTH
            rr = ri = ir = ii = splat(0.0)
            for v in range(WIDTH):
                ar, ai = load(first, v), load(first, WIDTH + v)
                br, bi = load(z, second + v), load(z, second + WIDTH + v)
                cr, ci = load(z, third + v), load(z, third + WIDTH + v)
                pr, pi = br * cr + bi * ci, bi * cr - br * ci
                rr, ri, ir, ii = rr + ar * pr, ri + ar * pi, ir + ai * pr, ii + ai * pi
            sums[t + i, 0] += total(rr - ii)
            sums[t + i, 1] += total(ri + ir)
