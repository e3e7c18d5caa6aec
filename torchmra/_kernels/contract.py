"""The sums of Eqs. (2.5) to (2.7) for ``moments/_contract.py``, with one row to a lane."""

import numpy as np

from .._util.checks import Array
from .native import (
    LANES,
    MANY_REGISTERS,
    add_matmul,
    add_totals,
    gather,
    kernel,
    load,
    splat,
    store,
    vectors,
)

# Vectors across a tile. AVX2 comes with a smaller first cache, which the tile has to stay in.
_WIDTH = 8 if MANY_REGISTERS else 4
_ROWS = _WIDTH * LANES


@kernel
def add_invariants(
    rows: Array,
    places: Array,
    offset: Array,
    weights: Array,
    matrices: Array,
    source: Array,
    runs: Array,
    sums: Array,
) -> None:
    """Add the weighted invariants of the rows at ``places`` to ``sums``, ``(T, 2)``.

    ``offset`` and ``matrices`` are as in :class:`Transform`. Empty ``weights`` stand for ones.
    """
    size, F = rows.shape[1], len(source)
    H, inputs = matrices.shape[1:] if len(matrices) else (size // 2, 0)
    is_folded = 0 < inputs < size
    # The real parts of z, its imaginary parts, and then the rows if they are to be transformed.
    room = vectors((2 * F + (size + 1 if inputs else 0)) * _WIDTH)
    real, imaginary, tile = room[: F * _ROWS], room[F * _ROWS :], room[2 * F * _ROWS :]
    real[:_ROWS] = 1.0
    targets = np.empty(size, np.intp)
    for i in range(size):
        if is_folded:
            targets[i] = (2 * F + (i if i < inputs else inputs + size - i)) * _WIDTH
        else:
            targets[i] = (2 * F + i if inputs else i % 2 * F + 1 + i // 2) * _WIDTH
    mass, first, starts = vectors(_WIDTH), vectors(2 * _WIDTH), np.empty(_ROWS, np.intp)
    for start in range(0, len(places), _ROWS):
        count = min(_ROWS, len(places) - start)
        # Idle lanes repeat the last row, with no weight.
        for j in range(_ROWS):
            starts[j] = places[start + min(j, count - 1)] * size
            mass[j] = 0.0 if j >= count else weights[start + j] if len(weights) else 1.0
        gather(rows, starts, offset, targets, room)
        if inputs:
            _transform(matrices, tile, size, real[_ROWS:], imaginary[_ROWS:])
        for f in range(H + 1, F):
            origin = (source[f] - H) * _WIDTH
            for v in range(_WIDTH):
                store(real, f * _WIDTH + v, load(real, origin + v))
                store(imaginary, f * _WIDTH + v, splat(0.0) - load(imaginary, origin + v))
        _add_tile(real, imaginary, mass, first, runs, sums)


@kernel
def _transform(matrices: Array, tile: Array, size: int, real: Array, imaginary: Array) -> None:
    H, inputs = matrices.shape[1:]
    for v in range(H * _WIDTH):
        store(real, v, splat(0.0))
        store(imaginary, v, splat(0.0))
    if inputs == size:
        add_matmul(matrices[1], tile, _WIDTH, imaginary)
    else:
        # The samples i and size - i lie ``inputs`` apart, and become their sum and difference.
        end = (size + 1) // 2
        for v in range(_WIDTH, end * _WIDTH):
            near, far = load(tile, v), load(tile, inputs * _WIDTH + v)
            store(tile, v, near + far)
            store(tile, inputs * _WIDTH + v, near - far)
        # At zero and at the Nyquist frequency there is no sine.
        differences = tile[(inputs + 1) * _ROWS :]
        add_matmul(matrices[1, 1:end, 1:end], differences, _WIDTH, imaginary[_ROWS:])
    add_matmul(matrices[0], tile, _WIDTH, real)


@kernel
def _add_tile(
    real: Array, imaginary: Array, mass: Array, first: Array, runs: Array, sums: Array
) -> None:
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        for v in range(_WIDTH):
            store(first, v, load(real, a * _WIDTH + v) * load(mass, v))
            store(first, _WIDTH + v, load(imaginary, a * _WIDTH + v) * load(mass, v))
        # A coefficient times its own conjugate is real, which halves the work.
        for i in range(n if b == c else 0):
            rr = ri = splat(0.0)
            for v in range(_WIDTH):
                br, bi = load(real, (b + i) * _WIDTH + v), load(imaginary, (b + i) * _WIDTH + v)
                power = br * br + bi * bi
                rr, ri = rr + load(first, v) * power, ri + load(first, _WIDTH + v) * power
            add_totals(sums, t + i, rr, ri)
        for i in range(0 if b == c else n):
            second, third = (b + i) * _WIDTH, (c + i) * _WIDTH
            rr = ri = ir = ii = splat(0.0)
            for v in range(_WIDTH):
                ar, ai = load(first, v), load(first, _WIDTH + v)
                br, bi = load(real, second + v), load(imaginary, second + v)
                cr, ci = load(real, third + v), load(imaginary, third + v)
                pr, pi = br * cr + bi * ci, bi * cr - br * ci
                # Four chains of sums are quicker than two, if there are registers to hold them.
                if MANY_REGISTERS:
                    rr, ri, ir, ii = rr + ar * pr, ri + ar * pi, ir + ai * pr, ii + ai * pi
                else:
                    rr, ri = rr + ar * pr - ai * pi, ri + ar * pi + ai * pr
            if MANY_REGISTERS:
                rr, ri = rr - ii, ri + ir
            add_totals(sums, t + i, rr, ri)


@kernel
def take_rows(rows: Array, places: Array, level: complex, out: Array) -> None:
    for j in range(len(places)):
        row = rows[places[j]]
        for i in range(len(row)):
            out[j, i] = row[i] - level
