"""Eq. (3.5) and its gradient for ``loss/_pairs.py``: mixtures of hundreds of images."""

import numpy as np

from .._util.checks import Array
from .native import add_conjugate_product, kernel, load, load_complex, splat_like, store, total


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
