"""The residual of Eq. (3.5) and its gradient, as ``loss/_residual.py`` has them in torch.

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
    store,
    total,
    vectors,
)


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
