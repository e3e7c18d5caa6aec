"""The residual of Eq. (3.5) and its gradient.

``add_run`` and ``backpropagate_run`` hold the formula, for one run of a ``Table`` and eight signals
at a time. The layer below puts the signals of one mixture into those eight lanes. The optimiser, in
``objective.py``, puts eight starts there.
"""

import numpy as np

from .._util.checks import Array
from .native import (
    LANES,
    Vector,
    add_conjugate_product,
    add_product,
    inlined,
    kernel,
    load,
    load_complex,
    splat,
    splat_like,
    store,
    total,
    vectors,
)

# The residual of Eq. (3.5) and its gradient, as ``loss/_cost.py`` has them in torch.


@inlined
def add_run(
    z: Array, a: int, b: int, c: int, n: int, weight: Vector, entries: Array, t: int
) -> None:
    """Add ``weight z[a] z[b + i] conj(z[c + i])`` to ``entries[t + i]``, for ``i < n``."""
    ar, ai = load_complex(z, a)
    ar, ai = ar * weight, ai * weight
    for i in range(n):
        br, bi = load_complex(z, b + i)
        cr, ci = load_complex(z, c + i)
        add_product(entries, t + i, ar, ai, br * cr + bi * ci, bi * cr - br * ci)


@inlined
def backpropagate_run(
    z: Array, a: int, b: int, c: int, n: int, in_entries: Array, t: int, in_z: Array
) -> None:
    """From the gradient in those entries, add to the gradient in ``z``, per unit of weight."""
    ar, ai = load_complex(z, a)
    sum_r = sum_i = splat(0.0)
    for i in range(n):
        gr, gi = load_complex(in_entries, t + i)
        br, bi = load_complex(z, b + i)
        cr, ci = load_complex(z, c + i)
        er, ei = gr * cr - gi * ci, gr * ci + gi * cr
        sum_r, sum_i = sum_r + (br * er + bi * ei), sum_i + (br * ei - bi * er)
        add_conjugate_product(in_z, b + i, ar, ai, er, ei)
        add_conjugate_product(in_z, c + i, gr, gi, ar * br - ai * bi, ar * bi + ai * br)
    add_product(in_z, a, splat(1.0), splat(0.0), sum_r, sum_i)


@kernel
def cost_and_gradients(
    source: Array,
    runs: Array,
    coefficients: Array,
    weights: Array,
    wanted: Array,
    entry_weights: Array,
) -> Array:
    """The costs of a batch of mixtures. The last four arguments become their gradients."""
    (batch, K, H), F = coefficients.shape, len(source)
    groups = -(-K // LANES)
    z, in_z, lane_weights = vectors(2 * groups * F), vectors(2 * groups * F), vectors(groups)
    by_lane, in_lane = z.reshape(groups, F, 2, LANES), in_z.reshape(groups, F, 2, LANES)
    costs = np.zeros(batch)
    for n in range(batch):
        lane_weights[:K], in_z[:] = weights[n], 0.0
        for k in range(K):
            _extend(coefficients[n, k], source, by_lane[k // LANES, :, :, k % LANES])
        costs[n] = _cost(z, F, lane_weights, runs, wanted[n], entry_weights[n], in_z)
        for k in range(K):
            group, lane = divmod(k, LANES)
            signal, gradient = by_lane[group, :, :, lane], in_lane[group, :, :, lane]
            # Each entry is cubic in z, so Euler's identity gives the gradient in the weight.
            radial = 0.0
            for f in range(F):
                radial += signal[f, 0] * gradient[f, 0] + signal[f, 1] * gradient[f, 1]
            weights[n, k] = radial / 3
            for f in range(H + 1, F):
                gradient[source[f] - H, 0] += gradient[f, 0]
                gradient[source[f] - H, 1] -= gradient[f, 1]
            for j in range(H):
                in_coefficient = complex(gradient[1 + j, 0], gradient[1 + j, 1])
                coefficients[n, k, j] = lane_weights[k] * in_coefficient
    return costs


@kernel
def _extend(coefficients: Array, source: Array, z: Array) -> None:
    """``Table.extend``, into the real and imaginary parts ``(F, 2)``."""
    H, z[0, 0] = len(coefficients), 1.0
    for j, value in enumerate(coefficients):
        z[1 + j, 0], z[1 + j, 1] = value.real, value.imag
    for f in range(H + 1, len(source)):
        z[f, 0], z[f, 1] = z[source[f] - H, 0], -z[source[f] - H, 1]


@kernel
def _cost(
    z: Array, F: int, weights: Array, runs: Array, wanted: Array, entry_weights: Array, in_z: Array
) -> float:
    """Of one mixture, a run at a time, so that its entries stay in the first cache."""
    cost, groups, entries = 0.0, len(weights) // LANES, vectors(2 * F)
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        for i in range(2 * n):
            store(entries, i, splat(0.0))
        for g in range(groups):
            add_run(z, g * F + a, g * F + b, g * F + c, n, load(weights, g), entries, 0)
        for i in range(n):
            real, imaginary = load_complex(entries, i)
            rr, ri = total(real) - wanted[t + i].real, total(imaginary) - wanted[t + i].imag
            square, twice = rr * rr + ri * ri, 2.0 * entry_weights[t + i]
            cost += entry_weights[t + i] * square
            wanted[t + i], entry_weights[t + i] = complex(-twice * rr, -twice * ri), square
            store(entries, 2 * i, splat(twice * rr))
            store(entries, 2 * i + 1, splat(twice * ri))
        for g in range(groups):
            backpropagate_run(z, g * F + a, g * F + b, g * F + c, n, entries, 0, in_z)
    return cost


# Eq. (3.5) and its gradient for ``loss/_cost.py``: mixtures of hundreds of images.


@kernel
def to_bank(coefficients: Array, bank: Array) -> None:
    """Each row ``[1, *coefficients[i]]`` gets a lane of ``bank``."""
    for i in range(len(coefficients)):
        lane = bank[:, i // bank.shape[3], :, i % bank.shape[3]]
        lane[0, 0] = 1
        for j, value in enumerate(coefficients[i]):
            lane[1 + j, 0], lane[1 + j, 1] = value.real, value.imag


@kernel
def from_bank(bank: Array, gradients: Array, coefficients: Array, weights: Array) -> None:
    """Overwrite ``coefficients`` and ``weights`` with their gradients."""
    for i in range(len(coefficients)):
        group, lane = divmod(i, bank.shape[3])
        row, gradient = bank[:, group, :, lane], gradients[:, group, :, lane]
        # Each entry is cubic in the bank, so Euler's identity gives the gradient in the weight.
        radial = gradient[0, 0]
        for j in range(1, len(row)):
            coefficients[i, j - 1] = complex(
                weights[i] * gradient[j, 0], weights[i] * gradient[j, 1]
            )
            radial += row[j, 0] * gradient[j, 0] + row[j, 1] * gradient[j, 1]
        weights[i] = radial / 3


@kernel
def sweep_pairs(
    bank: Array,
    lane_weights: Array,
    groups: int,
    pairs: Array,
    first_pair: int,
    end_pair: int,
    starts: Array,
    places: Array,
    thirds: Array,
    wanted: Array,
    entry_weights: Array,
    products: Array,
    weighted: Array,
    gradients: Array,
) -> float:
    """The cost of some pairs. ``gradients`` gets its gradient in the bank, per unit of weight.

    Entries without weight are passed over, so the gradient in such a weight is left at zero.
    """
    cost, stride, zero = 0.0, groups + 1, splat_like(bank, 0.0)
    most = np.diff(starts[first_pair : end_pair + 1]).max() if end_pair > first_pair else 0
    live, forces = np.empty(most, np.intp), np.empty((most, 2), bank.dtype)
    for pair in range(first_pair, end_pair):
        a, b, count = pairs[0, pair] * stride, pairs[1, pair] * stride, 0
        for entry in range(starts[pair], starts[pair + 1]):
            t, c = places[entry], thirds[entry] * stride
            if entry_weights[t] == 0:
                wanted[t] = 0
                continue
            if count == 0:
                for g in range(groups):
                    (ar, ai), (br, bi) = load_complex(bank, a + g), load_complex(bank, b + g)
                    pr, pi, share = ar * br - ai * bi, ar * bi + ai * br, load(lane_weights, g)
                    store(products, 2 * g, pr)
                    store(products, 2 * g + 1, pi)
                    store(weighted, 2 * g, share * pr)
                    store(weighted, 2 * g + 1, share * pi)
            rr, ii, ir, ri = zero, zero, zero, zero
            for g in range(groups):
                (pr, pi), (cr, ci) = load_complex(weighted, g), load_complex(bank, c + g)
                rr, ii, ir, ri = rr + pr * cr, ii + pi * ci, ir + pi * cr, ri + pr * ci
            real, imaginary = total(rr + ii) - wanted[t].real, total(ir - ri) - wanted[t].imag
            square, twice = real * real + imaginary * imaginary, 2 * entry_weights[t]
            cost += entry_weights[t] * square
            wanted[t], entry_weights[t] = complex(-twice * real, -twice * imaginary), square
            live[count], forces[count, 0], forces[count, 1] = c, twice * real, twice * imaginary
            count += 1
        for g in range(groups if count else 0):
            (pr, pi), qr, qi = load_complex(products, g), zero, zero
            for j in range(count):
                fr, fi = splat_like(bank, forces[j, 0]), splat_like(bank, forces[j, 1])
                cr, ci = load_complex(bank, live[j] + g)
                qr, qi = qr + fr * cr - fi * ci, qi + fi * cr + fr * ci
                add_conjugate_product(gradients, live[j] + g, fr, fi, pr, pi)
            (ar, ai), (br, bi) = load_complex(bank, a + g), load_complex(bank, b + g)
            add_conjugate_product(gradients, a + g, br, bi, qr, qi)
            add_conjugate_product(gradients, b + g, ar, ai, qr, qi)
    return cost
