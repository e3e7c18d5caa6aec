"""Eqs. (4.5) and (4.6) of ``signals/likelihood/_paper.py`` for short rows, by matrix products."""

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array
from .native import (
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
LEAST_LOGIT = -200.0


def posterior_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """With ``p = softmax(templates @ y + biases)``: the sums of ``p y^T``, ``p`` and the log norm.

    ``y`` runs over the rows of ``batch - level``, with complex numbers as two reals each, and
    ``templates`` holds the ``L`` shifts of each signal in turn. For even ``L``, shifts half a turn
    apart only swap the halves of ``y``. Working on the halves' sum and difference then halves the
    cost, and credits both shifts' sums to the first, where they count the same.
    """
    rows, L = real_parts(batch.numpy(force=True)), batch.shape[1]
    offset = real_parts(np.full(L, level.numpy()))
    folds, reals = 2 - L % 2, rows.shape[1]
    butterfly = np.array([[1, 1], [1, -1]])[:folds, :folds] / folds
    near = templates.numpy().reshape(-1, folds, L // folds, folds, reals // folds)[:, 0]
    matrices = np.ascontiguousarray(np.einsum("fh,kshi->fksi", butterfly, near))
    matrices = matrices.reshape(folds, -1, reals // folds)
    levels = np.zeros(matrices.shape[:2])
    levels[0] = biases.numpy().reshape(-1, folds, L // folds)[:, 0].ravel()
    # One more column, of ones, makes the second product yield the sums of p as well.
    width = -(-(reals // folds + 1) // (4 * LANES)) * 4

    def task(start: int, stop: int) -> tuple[Array, float]:
        sums = vectors(levels.size * width)
        return sums, _add_posteriors(
            rows[start:stop], offset, matrices, levels.ravel(), width, sums
        )

    parts = split(task, len(rows), work=2 * len(rows) * matrices.size, multiple=TILE)
    folded = np.sum([part for part, _ in parts], axis=0).reshape(folds, len(near), L // folds, -1)
    sums, masses = np.zeros((len(near), L, reals)), np.zeros((len(near), L))
    halves = np.einsum("fh,fksi->kshi", butterfly, folded[..., : reals // folds])
    sums[:, : L // folds] = halves.reshape(len(near), -1, reals)
    masses[:, : L // folds] = folded[0, ..., reals // folds]
    evidence = torch.tensor(sum(part for _, part in parts), dtype=torch.float64)
    return torch.from_numpy(sums).flatten(0, 1), torch.from_numpy(masses).flatten(), evidence


@kernel
def _add_posteriors(
    rows: Array, offset: Array, matrices: Array, biases: Array, width: int, sums: Array
) -> float:
    folds, count, reals = matrices.shape
    tile = vectors(folds * reals * WIDTH).reshape(folds, -1)
    odds = vectors(folds * count * WIDTH).reshape(folds, -1)
    scaled, tops, norms = vectors(TILE * width), vectors(WIDTH), vectors(WIDTH)
    evidence = 0.0
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        transpose(rows[start : start + size], offset, tile.reshape(-1, TILE))
        tile.reshape(-1, TILE)[:, size:] = 0.0
        _butterfly(tile)
        for i in range(len(biases) * WIDTH):
            store(odds, i, splat(biases[i // WIDTH]))
        for fold in range(folds):
            add_matmul(matrices[fold], tile[fold], WIDTH, odds[fold])
        _butterfly(odds)
        _exponentiate(odds, tops, norms)
        _butterfly(odds)
        evidence += (tops[:size] + np.log(norms[:size])).sum()
        scaled[size * width * LANES :] = 0.0
        for fold in range(folds):
            for j in range(size):
                row, share = scaled[j * width * LANES :], 1 / norms[j]
                for i in range(reals):
                    row[i] = tile[fold, i * TILE + j] * share
                row[reals] = share
            add_matmul(
                odds[fold].reshape(count, TILE), scaled, width, sums.reshape(folds, -1)[fold]
            )
    return evidence


@kernel
def _butterfly(halves: Array) -> None:
    """Replace two rows by their sum and their difference; leave a single one alone."""
    size = halves.shape[1] // LANES
    for i in range(size * (len(halves) - 1)):
        first, second = load(halves, i), load(halves, size + i)
        store(halves, i, first + second)
        store(halves, size + i, first - second)


@kernel
def _exponentiate(logits: Array, tops: Array, norms: Array) -> None:
    """Turn each column of a tile into ``exp(logit - top)``, and note its top and its sum."""
    for v in range(WIDTH):
        top, norm = load(logits, v), splat(0.0)
        for i in range(v, logits.size // LANES, WIDTH):
            top = maximum(load(logits, i), top)
        for i in range(v, logits.size // LANES, WIDTH):
            value = exp(maximum(load(logits, i) - top, splat(LEAST_LOGIT)))
            store(logits, i, value)
            norm = norm + value
        store(tops, v, top)
        store(norms, v, norm)
