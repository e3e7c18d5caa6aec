"""The inner loops of the solver: the cost with its gradient, and L-BFGS's recursion."""

import numpy as np

from .._util.checks import Array
from .native import (
    LANES,
    add_conjugate_product,
    add_product,
    kernel,
    load,
    load_complex,
    splat,
    store,
)
from .residual import add_run, backpropagate_run

FIXED, SPHERE, SOFTMAX = range(3)
# With free weights, a signal is stored times sqrt(K w + GAIN_FLOOR). That widens the valley along
# which its size trades against its weight, and nearly doubles the share of starts that succeed.
GAIN_POWER = -0.5
GAIN_FLOOR = 0.05


# The cost of Eq. (3.5) and its gradient for ``optim/_objective.py``, with one start to a lane.


@kernel
def cost_and_gradient(
    points: Array,
    values: Array,
    costs: Array,
    gradients: Array,
    scale: Array,
    simplex: int,
    fixed_weights: Array,
    radius: float,
    source: Array,
    runs: Array,
    entry_weights: Array,
    places: Array,
    directions: Array,
    one_sided: int,
    room: Array,
) -> None:
    """Fill ``costs`` and ``gradients`` as :class:`Objective` defines them.

    ``values`` is ``(1, 2 T)``, or has a row for each point. To the entries at ``places`` are added
    the best multiples of the orthogonal ``directions``; that of number ``one_sided`` is positive.
    ``room`` is scratch space for :func:`room_needed` vectors.
    """
    K, parts = scale.shape
    F, T = len(source), len(entry_weights)
    residual, gradient, z = np.split(room, [2 * T * LANES, 2 * (T + F) * LANES])
    z = z.reshape(K, 2 * F * LANES)
    weights, gains, in_weights = np.ones((3, K, LANES))
    for first in range(0, len(points), LANES):
        count = min(LANES, len(points) - first)
        for lane in range(count):
            point = points[first + lane]
            _weights(point[K * parts :], simplex, fixed_weights, radius, weights, gains, lane)
        _start_residual(values, first, count, residual)
        for k in range(K):
            _gather(points[first : first + count], k, scale[k], gains[k], source, z[k])
            _add_invariants(z[k], weights[k], runs, residual)
        for j in range(len(directions)):
            least = 0.0 if j == one_sided else -np.inf
            _add_best_multiple(residual, entry_weights, places, directions[j], least)
        cost = _weigh(residual, entry_weights)
        costs[first : first + count] = cost[:count]
        for k in range(K):
            _backpropagate(z[k], residual, runs, gradient)
            _fold(z[k], gradient, source, parts // 2, weights[k], K, in_weights[k])
            for lane in range(count):
                factor = weights[k, lane] * gains[k, lane]
                out = gradients[first + lane, k * parts : (k + 1) * parts]
                for j in range(parts):
                    out[j] = gradient[(2 + j) * LANES + lane] * (factor * scale[k, j])
        if simplex != FIXED:
            for lane in range(count):
                point, out = points[first + lane, K * parts :], gradients[first + lane, K * parts :]
                _weights_gradient(
                    point, simplex, radius, weights[:, lane], in_weights[:, lane], out
                )


def room_needed(K: int, F: int, T: int) -> int:
    return 2 * (T + F + K * F)


@kernel
def _weights(
    point: Array, simplex: int, fixed: Array, radius: float, weights: Array, gains: Array, lane: int
) -> None:
    K = len(weights)
    if simplex == FIXED:
        for k in range(K):
            weights[k, lane] = fixed[k]
        return
    top, norm = point.max(), 0.0
    for k in range(K):
        weights[k, lane] = point[k] ** 2 if simplex == SPHERE else np.exp((point[k] - top) / radius)
        norm += weights[k, lane]
    for k in range(K):
        weights[k, lane] /= norm
        gains[k, lane] = (K * weights[k, lane] + GAIN_FLOOR) ** GAIN_POWER


@kernel
def _weights_gradient(
    point: Array, simplex: int, radius: float, weights: Array, in_weights: Array, out: Array
) -> None:
    mean = norm = 0.0
    for k in range(len(point)):
        mean += weights[k] * in_weights[k]
        norm += point[k] ** 2
    for k in range(len(point)):
        factor = 2 * point[k] / norm if simplex == SPHERE else weights[k] / radius
        out[k] = factor * (in_weights[k] - mean)


@kernel
def _start_residual(values: Array, first: int, count: int, residual: Array) -> None:
    if len(values) == 1:
        for t in range(values.shape[1]):
            store(residual, t, splat(-values[0, t]))
        return
    for t in range(values.shape[1]):
        for lane in range(count):
            residual[t * LANES + lane] = -values[first + lane, t]


@kernel
def _gather(points: Array, k: int, scale: Array, gains: Array, source: Array, z: Array) -> None:
    """Lay out signal ``k`` of each point as ``Table.extend`` does, one point to a lane."""
    parts = len(scale)
    for lane in range(len(points)):
        row = points[lane, k * parts : (k + 1) * parts]
        for j in range(parts):
            z[(2 + j) * LANES + lane] = row[j]
    store(z, 0, splat(1.0))
    store(z, 1, splat(0.0))
    for j in range(parts):
        store(z, 2 + j, load(z, 2 + j) * (load(gains, 0) * splat(scale[j])))
    # Idle lanes hold whatever was there before; denormals among that would slow every lane.
    for lane in range(len(points), LANES):
        z[lane : (2 + parts) * LANES : LANES] = 0.0
    for f in range(parts // 2 + 1, len(source)):
        real, imaginary = load_complex(z, source[f] - parts // 2)
        store(z, 2 * f, real)
        store(z, 2 * f + 1, splat(0.0) - imaginary)


@kernel
def _add_invariants(z: Array, weight: Array, runs: Array, residual: Array) -> None:
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        add_run(z, a, b, c, n, load(weight, 0), residual, t)


@kernel
def _add_best_multiple(
    residual: Array, weights: Array, places: Array, direction: Array, least: float
) -> None:
    overlap, norm = np.zeros(LANES), 1e-300
    for i, t in enumerate(places):
        norm += weights[t] * (direction[i].real ** 2 + direction[i].imag ** 2)
        rr, ri = load_complex(residual, t)
        along = rr * splat(direction[i].real) + ri * splat(direction[i].imag)
        store(overlap, 0, load(overlap, 0) + splat(weights[t]) * along)
    amount = load(np.maximum(-overlap / norm, least), 0)
    for i, t in enumerate(places):
        add_product(
            residual, t, amount, splat(0.0), splat(direction[i].real), splat(direction[i].imag)
        )


@kernel
def _weigh(residual: Array, weights: Array) -> Array:
    """The cost of each lane. The residual becomes the cost's gradient in the entries."""
    real_sum = imaginary_sum = splat(0.0)
    for t in range(len(weights)):
        rr, ri = load_complex(residual, t)
        gr, gi = rr * splat(2 * weights[t]), ri * splat(2 * weights[t])
        real_sum, imaginary_sum = real_sum + gr * rr, imaginary_sum + gi * ri
        store(residual, 2 * t, gr)
        store(residual, 2 * t + 1, gi)
    cost = np.empty(LANES)
    store(cost, 0, (real_sum + imaginary_sum) * splat(0.5))
    return cost


@kernel
def _backpropagate(z: Array, entries: Array, runs: Array, gradient: Array) -> None:
    """The gradient in ``z``, per unit of weight, from the gradient in the entries."""
    gradient[:] = 0.0
    for run in range(len(runs)):
        t, a, b, c, n = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3], runs[run, 4]
        backpropagate_run(z, a, b, c, n, entries, t, gradient)


@kernel
def _fold(
    z: Array, gradient: Array, source: Array, H: int, weights: Array, K: int, in_weights: Array
) -> None:
    """Move the conjugates' gradient onto the coefficients, and find the gradient in the weight."""
    for f in range(H + 1, len(source)):
        real, imaginary = load_complex(gradient, f)
        add_conjugate_product(gradient, source[f] - H, real, imaginary, splat(1.0), splat(0.0))
    radial = splat(0.0)
    for j in range(2, 2 * H + 2):
        radial = radial + load(z, j) * load(gradient, j)
    store(in_weights, 0, radial)
    for lane in range(LANES):
        # Every entry is cubic in z, constant included, so Euler's identity gives the first term.
        through_gain = GAIN_POWER * K * weights[lane] / (K * weights[lane] + GAIN_FLOOR)
        in_weights[lane] = (in_weights[lane] + gradient[lane]) / 3 + through_gain * in_weights[lane]


# The two-loop recursion of ``optim/_lbfgs.py``.


@kernel
def two_loop(
    gradients: Array,
    steps: Array,
    changes: Array,
    inverses: Array,
    gammas: Array,
    newest: int,
    directions: Array,
) -> None:
    """Fill ``directions`` with ``-H g`` for each start, as ``History.direction`` does in torch."""
    memory, n = steps.shape[0], steps.shape[2]
    alphas = np.empty(memory)
    for start in range(len(gradients)):
        q = directions[start]
        for j in range(n):
            q[j] = -gradients[start, j]
        for age in range(memory):
            i = (newest - age) % memory
            alphas[i] = inverses[i, start] * _dot(steps[i, start], q)
            _add_multiple(q, -alphas[i], changes[i, start])
        q *= gammas[start]
        for age in range(memory - 1, -1, -1):
            i = (newest - age) % memory
            beta = inverses[i, start] * _dot(changes[i, start], q)
            _add_multiple(q, alphas[i] - beta, steps[i, start])


@kernel
def _dot(x: Array, y: Array) -> float:
    result = 0.0
    for j in range(len(x)):
        result += x[j] * y[j]
    return result


@kernel
def _add_multiple(x: Array, factor: float, y: Array) -> None:
    for j in range(len(x)):
        x[j] += factor * y[j]
