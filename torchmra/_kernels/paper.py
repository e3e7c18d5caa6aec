"""The inner loops of the paper's EM, Eqs. (4.5) and (4.6)."""

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array
from .native import (
    LANES,
    TILE,
    WIDTH,
    add_conjugate_product,
    add_matmul,
    exp,
    fft,
    kernel,
    load,
    load_complex,
    maximum,
    real_parts,
    splat,
    split,
    store,
    store_product,
    total,
    transpose,
    vectors,
)

# Odds below exp(this) are raised to it: they count for nothing, and denormals are slow.
LEAST_LOGIT = -200.0


# Eqs. (4.5) and (4.6) of ``signals/likelihood/_paper.py`` for short rows, by matrix products.


def posterior_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With ``p = softmax(templates @ y + biases)``: sums of ``p y^T``, ``p``, log norm and ``y^2``.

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

    def task(start: int, stop: int) -> tuple[Array, tuple[float, float]]:
        sums = vectors(levels.size * width)
        return sums, _add_posteriors(
            rows[start:stop], offset, matrices, levels.ravel(), width, sums
        )

    work = 2 * len(rows) * matrices.size
    parts = split(task, len(rows), work=work, multiple=TILE, amid_torch=True)
    folded = np.sum([part for part, _ in parts], axis=0).reshape(folds, len(near), L // folds, -1)
    sums, masses = np.zeros((len(near), L, reals)), np.zeros((len(near), L))
    halves = np.einsum("fh,fksi->kshi", butterfly, folded[..., : reals // folds])
    sums[:, : L // folds] = halves.reshape(len(near), -1, reals)
    masses[:, : L // folds] = folded[0, ..., reals // folds]
    evidence, energy = torch.from_numpy(np.sum([part for _, part in parts], axis=0))
    by_shift = torch.from_numpy(sums).flatten(0, 1), torch.from_numpy(masses).flatten()
    return *by_shift, evidence, energy


@kernel
def _add_posteriors(
    rows: Array, offset: Array, matrices: Array, biases: Array, width: int, sums: Array
) -> tuple[float, float]:
    folds, count, reals = matrices.shape
    tile = vectors(folds * reals * WIDTH).reshape(folds, -1)
    odds = vectors(folds * count * WIDTH).reshape(folds, -1)
    scaled, tops, norms = vectors(TILE * width), vectors(WIDTH), vectors(WIDTH)
    evidence = energy = 0.0
    for start in range(0, len(rows), TILE):
        size = min(TILE, len(rows) - start)
        transpose(rows[start : start + size], offset, tile.reshape(-1, TILE))
        tile.reshape(-1, TILE)[:, size:] = 0.0
        energy += _sum_of_squares(tile)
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
    return evidence, energy


@kernel
def _sum_of_squares(values: Array) -> float:
    squares = splat(0.0)
    for i in range(values.size // LANES):
        squares = squares + load(values, i) * load(values, i)
    energy: float = total(squares)
    return energy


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


# Eqs. (4.5) and (4.6) of ``signals/likelihood/_paper.py`` for long rows, by FFT.


def correlation_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor, radices: Array
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The sums of ``p R_s^-1 y`` ``(K, L)``, of ``p`` ``(K,)``, of its log norm, and of ``y^2``.

    ``y`` runs over the rows of ``batch - level``, and ``p`` is the softmax over ``k`` and ``s`` of
    ``<y, R_s templates[k]> + biases[k]``. Real classes share a complex transform in pairs.
    """
    (K, L), share = templates.shape, 1 if templates.is_complex() else 2
    rows, offset = real_parts(batch.numpy(force=True)), real_parts(np.full(L, level.numpy()))
    padded = np.pad(templates.numpy(), ((0, K % share), (0, 0)))
    spectra = np.fft.fft(padded if share == 1 else padded[0::2] + 1j * padded[1::2]) / L
    slots = np.full((len(spectra), 2), -1e300)
    slots[:, :share].flat[:K] = biases.numpy()
    roots = np.exp(-2j * np.pi * np.arange(L) / L)

    def task(start: int, stop: int) -> tuple[Array, Array, tuple[float, float]]:
        sums, masses = vectors(2 * spectra.size), vectors(slots.size)
        totals = _add_correlations(
            rows[start:stop], offset, spectra, slots, radices, roots, sums, masses
        )
        return sums.reshape(-1, LANES).sum(1), masses.reshape(-1, LANES).sum(1), totals

    parts = split(task, len(rows), work=40 * len(rows) * K * L, multiple=LANES)
    sums, masses, totals = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    sums = np.fft.ifft(sums.view(complex).reshape(-1, L))
    if share == 2:
        sums = np.stack([sums.real, -sums.imag], 1).reshape(-1, L)
    masses = masses.reshape(-1, 2)[:, :share].flatten()
    evidence, energy = torch.from_numpy(totals)
    return torch.from_numpy(sums[:K]), torch.from_numpy(masses[:K]), evidence, energy


@kernel
def _add_correlations(
    rows: Array,
    offset: Array,
    spectra: Array,
    biases: Array,
    radices: Array,
    roots: Array,
    sums: Array,
    masses: Array,
) -> tuple[float, float]:
    groups, L = spectra.shape
    observed, spare = vectors(2 * L), vectors(2 * L)
    odds, tops, norms = vectors(2 * L * groups).reshape(groups, -1), vectors(1), vectors(1)
    gap, evidence, energy = 2 * L // rows.shape[1] * LANES, 0.0, 0.0
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        observed[:] = 0.0
        for i in range(rows.shape[1]):
            for lane in range(count):
                observed[i * gap + lane] = np.float64(rows[start + lane, i]) - offset[i]
        energy += _sum_of_squares(observed)
        fft(observed, spare, radices, roots)
        for group in range(groups):
            group_odds = odds[group]
            for f in range(L):
                real, imaginary = load_complex(observed, f)
                store_product(group_odds, f, spectra[group, f], real, splat(0.0) - imaginary)
            fft(group_odds, spare, radices, roots)
        _exponentiate_lanes(odds, biases, tops, norms)
        evidence += (tops[:count] + np.log(norms[:count])).sum()
        norms[count:] = np.inf
        shares = load(1 / norms, 0)
        for group in range(groups):
            group_odds = odds[group]
            fft(group_odds, spare, radices, roots)
            for part in range(2):
                store(
                    masses,
                    2 * group + part,
                    load(masses, 2 * group + part) + load(group_odds, part) * shares,
                )
            for f in range(L):
                (pr, pi), (yr, yi) = load_complex(group_odds, f), load_complex(observed, f)
                add_conjugate_product(sums, group * L + f, pr * shares, pi * shares, yr, yi)
    return evidence, energy


@kernel
def _exponentiate_lanes(logits: Array, biases: Array, tops: Array, norms: Array) -> None:
    """Turn each lane into ``exp(logit + bias - top)``, and note its top and its sum."""
    size, top, norm = logits.shape[1] // LANES, splat(-np.inf), splat(0.0)
    for group in range(len(logits)):
        for i in range(size):
            top = maximum(load(logits, group * size + i) + splat(biases[group, i & 1]), top)
    for group in range(len(logits)):
        for i in range(size):
            logit = load(logits, group * size + i) + splat(biases[group, i & 1]) - top
            value = exp(maximum(logit, splat(LEAST_LOGIT)))
            store(logits, group * size + i, value)
            norm = norm + value
    store(tops, 0, top)
    store(norms, 0, norm)
