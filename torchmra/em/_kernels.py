"""The compiled E-step and sums for short signals: two matrix products around a softmax."""

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from .._native import (
    LANES,
    TILE,
    WIDTH,
    add_matmul,
    exp,
    kernel,
    load,
    maximum,
    real_parts,
    splat,
    split,
    store,
    transpose,
    vectors,
)

# Odds below exp(this) are raised to it: they count for nothing, and denormals are slow.
_LEAST_LOGIT = -200.0


def posterior_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """With ``p = softmax(templates @ y + biases)``: the sums of ``p y^T``, ``p`` and the log norm.

    ``y`` runs over the rows of ``batch - level``, with complex numbers as two reals each.
    """
    rows = real_parts(batch.numpy(force=True))
    offset = real_parts(np.full(batch.shape[1], level.numpy()))
    matrix, shifts, reals = templates.numpy(), biases.numpy(), templates.shape[1]
    # One more column, of ones, makes the second product yield the sums of p as well.
    width = -(-(reals + 1) // (4 * LANES)) * 4

    def task(start: int, stop: int) -> tuple[Array, float]:
        sums = vectors(len(matrix) * width)
        return sums, _add_posteriors(rows[start:stop], offset, matrix, shifts, width, sums)

    parts = split(task, len(rows), work=2 * len(rows) * matrix.size, multiple=TILE)
    sums = torch.from_numpy(np.sum([part for part, _ in parts], axis=0)).view(len(matrix), -1)
    evidence = sums.new_tensor(sum(part for _, part in parts))
    return sums[:, :reals], sums[:, reals], evidence


@kernel
def _add_posteriors(
    rows: Array, offset: Array, templates: Array, biases: Array, width: int, sums: Array
) -> float:
    count, reals = templates.shape
    tile, odds, scaled = vectors(reals * WIDTH), vectors(count * WIDTH), vectors(TILE * width)
    tops, norms, evidence = vectors(WIDTH), vectors(WIDTH), 0.0
    for start in range(0, len(rows), TILE):
        block = rows[start : start + TILE]
        transpose(block, offset, tile.reshape(-1, TILE))
        for i in range(count * WIDTH):
            store(odds, i, splat(biases[i // WIDTH]))
        add_matmul(templates, tile, WIDTH, odds)
        for v in range(WIDTH):
            top, norm = load(odds, v), splat(0.0)
            for i in range(count):
                top = maximum(load(odds, i * WIDTH + v), top)
            for i in range(count):
                value = exp(maximum(load(odds, i * WIDTH + v) - top, splat(_LEAST_LOGIT)))
                store(odds, i * WIDTH + v, value)
                norm = norm + value
            store(tops, v, top)
            store(norms, v, norm)
        scaled[len(block) * width * LANES :] = 0.0
        tile_evidence = 0.0
        for j in range(len(block)):
            tile_evidence += tops[j] + np.log(norms[j])
            row, share = scaled[j * width * LANES :], 1 / norms[j]
            for i in range(reals):
                row[i] = (np.float64(block[j, i]) - offset[i]) * share
            row[reals] = share
        evidence += tile_evidence
        add_matmul(odds.reshape(count, TILE), scaled, width, sums)
    return evidence
