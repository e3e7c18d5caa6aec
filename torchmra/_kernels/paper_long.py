"""Eqs. (4.5) and (4.6) of ``signals/likelihood/_paper.py`` for long rows, by FFT."""

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array
from .native import (
    LANES,
    add_conjugate_product,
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
    vectors,
)
from .paper_short import LEAST_LOGIT


def correlation_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor, radices: Array
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums of ``p R_s^-1 y`` ``(K, L)``, of ``p`` ``(K,)``, and of the log norm of ``p``.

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

    def task(start: int, stop: int) -> tuple[Array, Array, float]:
        sums, masses = vectors(2 * spectra.size), vectors(slots.size)
        evidence = _add_posteriors(
            rows[start:stop], offset, spectra, slots, radices, roots, sums, masses
        )
        return sums.reshape(-1, LANES).sum(1), masses.reshape(-1, LANES).sum(1), evidence

    parts = split(task, len(rows), work=40 * len(rows) * K * L, multiple=LANES)
    sums, masses, evidence = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    sums = np.fft.ifft(sums.view(complex).reshape(-1, L))
    if share == 2:
        sums = np.stack([sums.real, -sums.imag], 1).reshape(-1, L)
    masses = masses.reshape(-1, 2)[:, :share].flatten()
    return torch.from_numpy(sums[:K]), torch.from_numpy(masses[:K]), torch.tensor(evidence)


@kernel
def _add_posteriors(
    rows: Array,
    offset: Array,
    spectra: Array,
    biases: Array,
    radices: Array,
    roots: Array,
    sums: Array,
    masses: Array,
) -> float:
    groups, L = spectra.shape
    observed, spare = vectors(2 * L), vectors(2 * L)
    odds, tops, norms = vectors(2 * L * groups).reshape(groups, -1), vectors(1), vectors(1)
    gap, evidence = 2 * L // rows.shape[1] * LANES, 0.0
    for start in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - start)
        observed[:] = 0.0
        for i in range(rows.shape[1]):
            for lane in range(count):
                observed[i * gap + lane] = np.float64(rows[start + lane, i]) - offset[i]
        fft(observed, spare, radices, roots)
        for group in range(groups):
            group_odds = odds[group]
            for f in range(L):
                real, imaginary = load_complex(observed, f)
                store_product(group_odds, f, spectra[group, f], real, splat(0.0) - imaginary)
            fft(group_odds, spare, radices, roots)
        _exponentiate(odds, biases, tops, norms)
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
    return evidence


@kernel
def _exponentiate(logits: Array, biases: Array, tops: Array, norms: Array) -> None:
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
