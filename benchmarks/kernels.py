"""Every compiled kernel beside its limit: its multiply-adds at the speed of a large matrix product.

A kernel is timed inside a public call, on one thread. The counts are of the method as it is
implemented: a complex product is 4, an FFT of length n is 2.5 n log2(n), and an exponential 16.
Moving data, comparisons and padding count as nothing.
"""

import math
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import torch
from _common import fastest, gaussian, machine, timed
from scipy.ndimage import gaussian_filter

import torchmra as mra
from torchmra._kernels import expect as rings
from torchmra._kernels import objective as search
from torchmra._kernels import paper
from torchmra.loss import _cost
from torchmra.moments import _table
from torchmra.optim import _lbfgs
from torchmra.signals import _sums

EXP, PRODUCT = 16, 2048


def fft(n):
    return 2.5 * n * math.log2(n)


# Each of these takes a kernel's arguments, and gives its multiply-adds.


def short_pass(rows, parts, keys, counts, sums, offset, matrices, *rest):
    return len(rows) * (8 * sums.shape[1] + matrices.size + rows.shape[1])


def long_pass(rows, places, *rest):
    return len(places) * 8 * len(rest[-1])


def cost_and_gradient(points, values, costs, gradients, scale, *rest):
    return len(points) * (28 * len(scale) + 4) * values.shape[1] // 2


def two_loop(gradients, steps, *rest):
    return 4 * steps.size


def signals_loss(source, runs, coefficients, weights, wanted, *rest):
    return 28 * wanted.shape[1] * math.prod(coefficients.shape[:2])


def images_loss(bank, shares, groups, pairs, first, end, starts, *rest):
    return len(shares) * (12 * int(starts[end] - starts[first]) + 14 * int(end - first))


def paper_by_products(rows, offset, matrices, biases, *rest):
    return len(rows) * (2 * matrices.size + EXP * len(biases))


def paper_by_fft(rows, offset, spectra, *rest):
    groups, L = spectra.shape
    return len(rows) * ((1 + 2 * groups) * fft(L) + (8 + 2 * EXP) * spectra.size)


def peaks(rows, tiles, first_rings, quarter):
    count, _, Q, _, lanes = tiles.shape
    return len(rows) * count * lanes * (4 * int((Q - first_rings).clip(0).sum()) + quarter.size)


def weigh(rows, pairs, templates, taps, turns, *rest):
    """Without the sums, of which only the poses that are likely take any work."""
    poses, numbers = pairs.shape[1] * len(taps), 2 * rows[0].size
    return len(rows) * (numbers * len(taps) * taps.shape[2] + poses * (numbers + turns.size))


def report(work, *kernels, dtype=torch.float64):
    """``kernels`` are ``(title, module, name, count)``. The best of five rounds is taken."""
    square, best = gaussian(PRODUCT, PRODUCT, dtype=dtype), {}

    def watched(title, function, count):
        def call(*arguments):
            seconds, result = timed(lambda: function(*arguments))
            spent[title] += seconds, count(*arguments)
            return result

        return call

    work()
    fastest_product = math.inf
    for _ in range(5):
        spent = {title: np.zeros(2) for title, *_ in kernels}
        with ExitStack() as stack:
            for title, module, name, count in kernels:
                own = watched(title, getattr(module, name), count)
                stack.enter_context(patch.object(module, name, own))
            work()
        for title, (seconds, count) in spent.items():
            best[title] = max(best.get(title, 0), count / seconds)
        fastest_product = min(fastest_product, *fastest(lambda: square @ square, rounds=1))
    limit = PRODUCT**3 / fastest_product
    for title, rate in best.items():
        print(f"{title:46} {rate / 1e9:5.1f} of {limit / 1e9:5.1f}  {limit / rate:4.1f}x its limit")


def repeated(loss, inputs):
    return lambda: [torch.autograd.grad(loss(inputs.requires_grad_()), inputs) for _ in range(50)]


def em(L, N):
    truth = gaussian(2, L)
    rows = mra.simulate(truth, N, 2.0, seed=0)
    return lambda: mra.em(rows, 2, init=truth, max_iter=3, seed=0)


torch.set_num_threads(1)
print(f"{machine()}; billions of multiply-adds a second")
short, long = gaussian(10**6, 50), gaussian(10**5, 256)
report(lambda: mra.compute_moments(short), ("pass, L = 50", _sums, "add_by_band", short_pass))
report(
    lambda: mra.compute_moments(long),
    ("pass after its FFT, L = 256", _table, "add_invariants", long_pass),
)
exact = mra.Moments.from_signals(gaussian(8, 100))
report(
    lambda: mra.fit(exact, 8, restarts=32, seed=0),
    ("search: cost and gradient, L = 100, K = 8", search, "cost_and_gradient", cost_and_gradient),
    ("search: L-BFGS's recursion", _lbfgs, "two_loop", two_loop),
)
report(
    repeated(mra.MomentLoss(mra.Moments.from_signals(gaussian(8, 128)), 0.0), gaussian(8, 128)),
    ("loss of signals, L = 128, K = 8", _cost, "cost_and_gradients", signals_loss),
)
report(em(50, 10**5), ("EM, L = 50", paper, "_add_posteriors", paper_by_products))
report(em(1024, 5000), ("EM, L = 1,024", paper, "_add_correlations", paper_by_fft))

axis = np.linspace(-1, 1, 48)
window = np.cos(np.minimum(np.hypot(axis, axis[:, None]) / 0.8, 1) * np.pi / 2) ** 2
classes = gaussian_filter(gaussian(16, 48, 48).numpy(), (0, 1.5, 1.5)) * window
images = mra.simulate_images(classes / classes.std(), 2000, 2.0, seed=0, shift=1.5).float()
report(
    repeated(mra.ImageMomentLoss(images).float(), images[:256].clone()),
    ("loss of 256 images, float32", _cost, "sweep_pairs", images_loss),
    dtype=torch.float32,
)
result = mra.fit_images(images, 16, seed=0, max_shift=5.0)
report(
    lambda: mra.assign_images(images, result),
    ("particles: all poses, roughly, float32", rings, "peaks", peaks),
    ("particles: the likely ones, finely, float32", rings, "weigh", weigh),
    dtype=torch.float32,
)
