"""The compiled E-step under any :class:`Likelihood`, with one observation to a lane.

Short signals meet all the hypotheses in a matrix product, long ones by FFT. Between that and the
way back, both go through :func:`_weigh`.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..._native import (
    LANES,
    TILE,
    WIDTH,
    Vector,
    add_conjugate_product,
    add_matmul,
    exp,
    fft,
    kernel,
    load,
    load_complex,
    log,
    maximum,
    splat,
    store,
    store_product,
    transpose,
    vectors,
)
from ._short import LEAST_LOGIT


class Terms(NamedTuple):
    """What :func:`_weigh` reads, with the hypotheses in the kernel's order."""

    table: Array
    """``(J, 4)``: the bias, and the score's constant, linear and square terms."""
    owners: Array
    """``(J,)``: the class."""
    degrees: float
    reals: float
    outlier_floor: float
    outlier_slope: float


class Tally(NamedTuple):
    """What :func:`_weigh` writes. Sums are vectors, with a share in each lane."""

    squares: Array
    masses: Array
    gains: Array
    energy: Array
    evidence: Array
    """One number for each row, like the next two."""
    inliers: Array
    draws: Array
    """If it is not empty, uniform numbers that become hypotheses; nothing is summed then."""


@kernel
def padded_width(reals: int) -> int:
    """The vectors in a row of a matrix product."""
    return -(-reals // (4 * LANES)) * 4


@kernel
def by_products(
    rows: Array,
    offset: Array,
    precision: Array,
    templates: Array,
    terms: Terms,
    sums: Array,
    tally: Tally,
) -> None:
    count, reals = templates.shape
    width = padded_width(reals)
    tile, weighted = vectors(reals * WIDTH), vectors(reals * WIDTH)
    products, odds, upright = vectors(count * WIDTH), vectors(count), vectors(TILE * width)
    energies = vectors(1)
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        transpose(rows[start : start + size], offset, tile.reshape(-1, TILE))
        tile.reshape(-1, TILE)[:, size:] = 0.0
        weighted[:], products[:] = 0.0, 0.0
        add_matmul(precision, tile, WIDTH, weighted)
        add_matmul(templates, weighted, WIDTH, products)
        for v in range(WIDTH):
            energy = splat(0.0)
            for i in range(v, reals * WIDTH, WIDTH):
                energy = energy + load(tile, i) * load(weighted, i)
            store(energies, 0, energy)
            _weigh(products[v * LANES :], WIDTH, energies, start + v * LANES, terms, odds, tally)
        if len(sums):
            for j in range(TILE):
                for i in range(reals):
                    upright[j * width * LANES + i] = weighted[i * TILE + j]
            add_matmul(products.reshape(count, TILE), upright, width, sums)


@kernel
def by_fft(
    rows: Array,
    offset: Array,
    precision: Array,
    ramp: Array,
    spectra: Array,
    radices: Array,
    roots: Array,
    terms: Terms,
    sums: Array,
    tally: Tally,
) -> None:
    groups, L = spectra.shape
    observed, spare, energies = vectors(2 * L), vectors(2 * L), vectors(1)
    products, odds = vectors(2 * L * groups), vectors(2 * L * groups)
    gap = 2 * L // rows.shape[1] * LANES
    for start in range(0, len(rows), LANES):
        observed[:] = 0.0
        for i in range(rows.shape[1]):
            for lane in range(min(LANES, len(rows) - start)):
                observed[i * gap + lane] = np.float64(rows[start + lane, i]) - offset[i]
        fft(observed, spare, radices, roots)
        _apply_precision(observed, precision, ramp, energies)
        for group in range(groups):
            own = products.reshape(groups, -1)[group]
            for f in range(L):
                real, imaginary = load_complex(observed, f)
                store_product(own, f, spectra[group, f], real, splat(0.0) - imaginary)
            fft(own, spare, radices, roots)
        _weigh(products, 1, energies, start, terms, odds, tally)
        for group in range(groups if len(sums) else 0):
            own = products.reshape(groups, -1)[group]
            fft(own, spare, radices, roots)
            for f in range(L):
                (pr, pi), (yr, yi) = load_complex(own, f), load_complex(observed, f)
                add_conjugate_product(sums, group * L + f, pr, pi, yr, yi)


@kernel
def _apply_precision(spectra: Array, precision: Array, ramp: Array, energies: Array) -> None:
    """Multiply the rows' ``spectra`` by the precision, and note their weighted energies."""
    along_r = along_i = energy = splat(0.0)
    for f in range(len(ramp)):
        (yr, yi), vr, vi = load_complex(spectra, f), splat(ramp[f].real), splat(ramp[f].imag)
        along_r, along_i = along_r + vr * yr + vi * yi, along_i + vr * yi - vi * yr
    for f in range(len(ramp)):
        (yr, yi), vr, vi = load_complex(spectra, f), splat(ramp[f].real), splat(ramp[f].imag)
        real = yr * splat(precision[f]) - (vr * along_r - vi * along_i)
        imaginary = yi * splat(precision[f]) - (vr * along_i + vi * along_r)
        energy = energy + real * yr + imaginary * yi
        store(spectra, 2 * f, real)
        store(spectra, 2 * f + 1, imaginary)
    store(energies, 0, energy * splat(1 / len(ramp)))


@kernel
def _weigh(
    products: Array,
    stride: int,
    energies: Array,
    first: int,
    terms: Terms,
    odds: Array,
    tally: Tally,
) -> None:
    """For a vector of rows from ``first`` on, turn ``products`` into the weights of the sums."""
    table, nu, count = terms.table, terms.degrees, len(terms.table)
    energy, tails = load(energies, 0), np.isfinite(terms.degrees)
    top, norm = splat(-np.inf), splat(0.0)
    for h in range(count):
        logit = _residual(load(products, h * stride), energy, table, h)
        if tails:
            logit = log(splat(1.0) + logit * splat(1 / nu)) * splat(nu + terms.reals)
        logit = splat(table[h, 0]) - logit * splat(0.5)
        store(odds, h, logit)
        top = maximum(logit, top)
    for h in range(count):
        value = exp(maximum(load(odds, h) - top, splat(LEAST_LOGIT)))
        store(odds, h, value)
        norm = norm + value
    share = _settle_rows(top, norm, energies, first, terms, odds, tally)
    if len(tally.draws):
        return
    trusted = splat(0.0)
    for h in range(count):
        u, k = load(products, h * stride), terms.owners[h]
        mass = trust = load(odds, h) * share
        if tails:
            trust = mass * splat(nu + terms.reals) / (splat(nu) + _residual(u, energy, table, h))
        spread = splat(2 * table[h, 3])
        gain = splat(table[h, 2]) + spread * u
        weight, trusted = trust * gain, trusted + trust
        store(products, h * stride, weight)
        store(tally.squares, h, load(tally.squares, h) + weight * gain + mass * spread)
        store(tally.masses, k, load(tally.masses, k) + mass)
        store(tally.gains, k, load(tally.gains, k) + weight)
    store(tally.energy, 0, load(tally.energy, 0) + trusted * energy)


@kernel
def _residual(u: Vector, energy: Vector, table: Array, h: int) -> Vector:
    score = splat(table[h, 1]) + u * (splat(table[h, 2]) + splat(table[h, 3]) * u)
    return maximum(energy - score - score, splat(0.0))


@kernel
def _settle_rows(
    top: Vector, norm: Vector, energies: Array, first: int, terms: Terms, odds: Array, tally: Tally
) -> Vector:
    """Weigh each row against being an outlier; return what turns its odds into probabilities."""
    lanes = np.empty((3, LANES))
    store(lanes, 0, top + log(norm))
    store(lanes, 1, norm)
    lanes[2] = 0.0
    for lane in range(min(LANES, len(tally.evidence) - first)):
        inside, row = lanes[0, lane], first + lane
        outside = terms.outlier_floor + terms.outlier_slope * np.log(max(energies[lane], 1e-300))
        tally.evidence[row] = np.logaddexp(inside, outside)
        tally.inliers[row] = np.exp(inside - tally.evidence[row])
        # An outlier's weight is exactly zero, since denormals are slow.
        if tally.inliers[row] > 1e-30:
            lanes[2, lane] = tally.inliers[row] / lanes[1, lane]
        if len(tally.draws):
            left, h = tally.draws[row] * lanes[1, lane], 0
            while h < len(terms.table) - 1 and left > odds[h * LANES + lane]:
                left, h = left - odds[h * LANES + lane], h + 1
            tally.draws[row] = h
    return load(lanes, 2)
