"""Eqs. (2.5) to (2.7) for ``signals/_sums.py``, summed apart by ``moments/_bands.py``."""

import numpy as np

from .._util.checks import Array
from .contract import add_invariants
from .native import TILE, kernel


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
