"""The two-loop recursion of ``optim/_lbfgs.py``."""

import numpy as np

from .._util.checks import Array
from .native import kernel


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
