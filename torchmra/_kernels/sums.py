"""The inner loops of the pass: the sums of Eqs. (2.5) to (2.7), and the copying of its sample."""

import numpy as np

from .._util.checks import Array
from .native import (
    LANES,
    MANY_REGISTERS,
    TILE,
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


# The sums of Eqs. (2.5) to (2.7) for ``moments/_table.py``, with one row to a lane.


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


# Eqs. (2.5) to (2.7) for ``signals/_sums.py``, summed apart by band of energy.


@kernel
def band_key(energy: float) -> int:
    """``floor(2 log2(energy))``, from the bits of its square. NaN goes to the top band."""
    bounded = max(energy, 1e-150) if energy < 1e150 else 1e150
    return int(np.float64(bounded * bounded).view(np.int64) >> 52) - 1023


# The kernel fills this many bands at a time, and sums a band's rows once it has so many waiting.
SLOTS, _WAITING = 32, 8 * TILE


@kernel
def add_by_band(
    rows: Array,
    parts: Array,
    keys: Array,
    counts: Array,
    sums: Array,
    offset: Array,
    matrices: Array,
    source: Array,
    runs: Array,
) -> tuple[int, int, float]:
    """Returns how many rows were done before the slots ran out, and the largest energy's row."""
    waiting, ones = np.empty((len(keys), _WAITING), np.intp), np.empty(0)
    done, strongest, most = 0, 0, -1.0
    while done < len(rows):
        energy = _variance(rows, done)
        key = band_key(energy)
        slot = key % SLOTS
        if counts[slot] and keys[slot] != key:
            slot = _other_slot(keys, counts, key)
            if slot < 0:
                break
        if energy > most:
            strongest, most = done, energy
        waiting[slot, counts[slot] % _WAITING] = done
        keys[slot], counts[slot], done = key, counts[slot] + 1, done + 1
        if counts[slot] % _WAITING == 0:
            add_invariants(parts, waiting[slot], offset, ones, matrices, source, runs, sums[slot])
    for slot in range(len(keys)):
        rest = waiting[slot, : counts[slot] % _WAITING]
        if len(rest):
            add_invariants(parts, rest, offset, ones, matrices, source, runs, sums[slot])
    return done, strongest, most


@kernel
def _other_slot(keys: Array, counts: Array, key: int) -> int:
    for slot in range(len(keys)):
        if counts[slot] == 0 or keys[slot] == key:
            return slot
    return -1


@kernel
def _variance(rows: Array, j: int) -> float:
    # About the first sample, so that one sweep loses nothing to a large offset.
    L, first = rows.shape[1], rows[j, 0] + 0.0
    total, squares = first - first, 0.0
    for i in range(L):
        value = rows[j, i] - first
        total += value
        squares += (value * value.conjugate()).real
    variance: float = (squares - (total * total.conjugate()).real / L) / L
    return variance


@kernel
def row_variances(rows: Array, out: Array) -> None:
    for j in range(len(rows)):
        out[j] = _variance(rows, j)


# The copying of rows for ``io/_sample.py``.


@kernel
def copy_rows(rows: Array, places: Array, store: Array, slots: Array) -> None:
    for j in range(len(places)):
        row, slot = rows[places[j]], store[slots[j]]
        for i in range(len(row)):
            slot[i] = row[i]
