"""The inner loops of ``images/class2d/_expect.py``, in single precision."""

import math

import numpy as np

from .._util.checks import Array
from .native import (
    SINGLES,
    Vector,
    add_narrow_matmul,
    kernel,
    largest,
    load,
    load_from,
    maximum,
    store,
    total,
)
from .native import splat_single as splat

# Poses this far below the best in log odds are left out.
_NEGLIGIBLE = 14.0
_SERIES = tuple(1 / math.factorial(n) for n in range(7, -1, -1))


@kernel
def peaks(rows: Array, tiles: Array, first_rings: Array, quarter: Array) -> Array:
    """Each row's correlation with each template at its best rotation; a template to a lane."""
    count, M, Q = tiles.shape[:3]
    found, zero = np.empty((len(rows), count * SINGLES), np.float32), splat(0.0)
    products = np.empty(2 * M * SINGLES, np.float32)
    for tile in range(count):
        for j in range(len(rows)):
            for m in range(M):
                rr, ii, ir, ri = zero, zero, zero, zero
                for q in range(first_rings[m], Q):
                    place = 2 * ((tile * M + m) * Q + q)
                    tr, ti = load(tiles, place), load(tiles, place + 1)
                    zr, zi = splat(rows[j, q, 0, m]), splat(rows[j, q, 1, m])
                    rr, ii, ir, ri = rr + zr * tr, ii + zi * ti, ir + zi * tr, ri + zr * ti
                store(products, 2 * m, rr + ii)
                store(products, 2 * m + 1, ir - ri)
            best = splat(-np.inf)
            for a in range(len(quarter)):
                # Sums over even and odd m give four rotations at once: t, -t, pi + t and pi - t.
                even_cos, even_sin, odd_cos, odd_sin = zero, zero, zero, zero
                for m in range(0, M, 2):
                    even_cos = even_cos + splat(quarter[a, m, 0]) * load(products, 2 * m)
                    even_sin = even_sin + splat(quarter[a, m, 1]) * load(products, 2 * m + 1)
                    odd_cos = odd_cos + splat(quarter[a, m + 1, 0]) * load(products, 2 * m + 2)
                    odd_sin = odd_sin + splat(quarter[a, m + 1, 1]) * load(products, 2 * m + 3)
                best = maximum(best, even_cos + odd_cos + _magnitude(even_sin + odd_sin))
                best = maximum(best, even_cos - odd_cos + _magnitude(even_sin - odd_sin))
            store(found, j * count + tile, best)
    return found


@kernel
def shortlist(found: Array, log_odds: Array, shift_log_priors: Array, pairs: Array) -> None:
    """Write each row's best pairs of a class and a shift to ``pairs``, the best first."""
    S, C = len(shift_log_priors), pairs.shape[1]
    kept = np.empty(C, np.float32)
    for j in range(len(found)):
        kept[:], pairs[j] = -np.inf, 0
        for k in range(log_odds.shape[1]):
            for s in range(S):
                score = found[j, k * S + s] + log_odds[j, k] + shift_log_priors[s]
                if score > kept[C - 1]:
                    c = C - 1
                    while c and score > kept[c - 1]:
                        kept[c], pairs[j, c] = kept[c - 1], pairs[j, c - 1]
                        c -= 1
                    kept[c], pairs[j, c] = score, k * S + s


@kernel
def weigh(
    rows: Array,
    pairs: Array,
    templates: Array,
    taps: Array,
    turns: Array,
    back: Array,
    log_odds: Array,
    shift_log_priors: Array,
    local_log_priors: Array,
    floors: Array,
    responsibilities: Array,
    evidence: Array,
    sums: Array,
) -> None:
    """The posterior over the shortlist, its local shifts and all rotations; and aligned sums."""
    Q, _, M = rows.shape[1:]
    C = pairs.shape[1]
    U = len(local_log_priors)
    S = len(shift_log_priors)
    width = turns.shape[1] // SINGLES
    locally_shifted = np.empty((U, Q, 2, M), np.float32)
    padded = np.zeros((2, M + taps.shape[2] - 1), np.float32)
    products, phases = np.empty((C * U, 2 * M), np.float32), np.empty((C * U, 2 * M), np.float32)
    scores = np.empty((C * U, turns.shape[1]), np.float32)
    weights = np.empty((C * U, turns.shape[1]), np.float32)
    tops, places = np.empty(C * U, np.float32), np.empty(C * U, np.intp)
    for j in range(len(rows)):
        _shift_locally(rows[j], taps, padded, locally_shifted)
        for c in range(C):
            pair = pairs[j, c]
            prior = log_odds[j, pair // S] + shift_log_priors[pair % S]
            for u in range(U):
                _correlate(locally_shifted, u, templates, pair, products, c * U + u)
                for v in range(width):
                    store(scores, (c * U + u) * width + v, splat(prior + local_log_priors[u]))
        add_narrow_matmul(products, turns, width, scores)
        for i in range(C * U):
            top = load(scores, i * width)
            for v in range(1, width):
                top = maximum(top, load(scores, i * width + v))
            tops[i] = largest(top)

        best, count, mass = tops.max(), 0, 0.0
        responsibilities[j] = 0
        for i in range(C * U):
            if tops[i] > best - _NEGLIGIBLE:
                share = splat(0.0)
                for v in range(width):
                    weight = _exp(load(scores, i * width + v) - splat(best))
                    store(weights, count * width + v, weight)
                    share = share + weight
                responsibilities[j, i // U, i % U], places[count] = total(share), i
                count, mass = count + 1, mass + total(share)
        responsibilities[j] /= mass
        evidence[j] = best + math.log(mass)

        against = math.exp(min(floors[j, 0] - evidence[j], 2 * _NEGLIGIBLE))
        inlier = floors[j, 1] + (1 - floors[j, 1]) / (1 + against)
        if inlier > math.exp(-_NEGLIGIBLE):
            factor = inlier / mass
            phases[:count] = 0
            add_narrow_matmul(weights[:count], back, 2 * M // SINGLES, phases)
            for i in range(count):
                c, u = divmod(places[i], U)
                _add_turned(locally_shifted, u, phases, i, factor, sums, pairs[j, c])


@kernel
def _shift_locally(row: Array, taps: Array, padded: Array, locally_shifted: Array) -> None:
    """Convolve each ring with its taps, after putting the negative frequencies before it."""
    (U, Q, _, M), reach = locally_shifted.shape, taps.shape[2] // 2
    vectors, length = M // SINGLES, padded.shape[1]
    for q in range(Q):
        for m in range(M):
            padded[0, reach + m], padded[1, reach + m] = row[q, 0, m], row[q, 1, m]
        padded[0, reach] *= math.sqrt(2)
        for m in range(1, reach + 1):
            sign = 1 - 2 * (m % 2)
            padded[0, reach - m], padded[1, reach - m] = sign * row[q, 0, m], -sign * row[q, 1, m]
        for u in range(U):
            for v in range(vectors):
                rr, ii, ir, ri = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
                for tap in range(2 * reach + 1):
                    first = v * SINGLES + 2 * reach - tap
                    zr, zi = load_from(padded, first), load_from(padded, length + first)
                    tr, ti = splat(taps[u, q, tap, 0]), splat(taps[u, q, tap, 1])
                    rr, ii, ir, ri = rr + zr * tr, ii + zi * ti, ir + zi * tr, ri + zr * ti
                place = 2 * (u * Q + q) * vectors + v
                store(locally_shifted, place, rr - ii)
                store(locally_shifted, place + vectors, ir + ri)
            locally_shifted[u, q, 0, 0] /= math.sqrt(2)


@kernel
def _correlate(
    locally_shifted: Array, u: int, templates: Array, pair: int, products: Array, i: int
) -> None:
    """``products[i]`` = the sum over rings of ``locally_shifted[u] * conj(templates[pair])``."""
    Q, vectors = locally_shifted.shape[1], locally_shifted.shape[3] // SINGLES
    for v in range(vectors):
        rr, ii, ir, ri = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for q in range(Q):
            place, other = 2 * (u * Q + q) * vectors + v, 2 * (pair * Q + q) * vectors + v
            zr, zi = load(locally_shifted, place), load(locally_shifted, place + vectors)
            tr, ti = load(templates, other), load(templates, other + vectors)
            rr, ii, ir, ri = rr + zr * tr, ii + zi * ti, ir + zi * tr, ri + zr * ti
        store(products, 2 * i * vectors + v, rr + ii)
        store(products, (2 * i + 1) * vectors + v, ir - ri)


@kernel
def _add_turned(
    locally_shifted: Array, u: int, phases: Array, i: int, factor: float, sums: Array, pair: int
) -> None:
    """``sums[pair] += factor * locally_shifted[u] * conj(phases[i])``."""
    Q, vectors = locally_shifted.shape[1], locally_shifted.shape[3] // SINGLES
    for v in range(vectors):
        pr = splat(factor) * load(phases, 2 * i * vectors + v)
        pi = splat(factor) * load(phases, (2 * i + 1) * vectors + v)
        for q in range(Q):
            place, other = 2 * (u * Q + q) * vectors + v, 2 * (pair * Q + q) * vectors + v
            zr, zi = load(locally_shifted, place), load(locally_shifted, place + vectors)
            store(sums, other, load(sums, other) + zr * pr + zi * pi)
            store(sums, other + vectors, load(sums, other + vectors) + zi * pr - zr * pi)


@kernel
def _magnitude(x: Vector) -> Vector:
    return maximum(x, splat(0.0) - x)


@kernel
def _exp(x: Vector) -> Vector:
    """``e ** x`` to about 1e-6 of one, for ``x <= 0``: a series for ``x / 16``, squared."""
    small, value = maximum(x, splat(-24.0)) * splat(1 / 16), splat(0.0)
    for coefficient in _SERIES:
        value = value * small + splat(coefficient)
    for _ in range(4):
        value = value * value
    return value
