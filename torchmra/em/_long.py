"""The compiled E-step and sums for long signals: torch's FFTs, and kernels between them."""

import numpy as np
import torch
from torch import Tensor

from .._checks import Array
from .._native import LANES, exp, kernel, load, maximum, splat, store, total, vectors
from ._short import LEAST_LOGIT

# Posterior entries in a block: few enough to stay in cache, enough to hide the calls' overhead.
_BLOCK = 1 << 16


def spectral_sums(
    batch: Tensor, level: Tensor, templates: Tensor, biases: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sums of ``p^ conj(y^)`` ``(K, H)``, of ``p`` ``(K,)``, and of the log norm of ``p``.

    ``y`` runs over the rows of ``batch - level``, and ``p`` is the softmax over classes and shifts
    of the unscaled inverse DFT of ``y^ templates``, plus ``biases``.
    """
    K, L, fft = len(templates), batch.shape[1], torch.fft
    forward, inverse = (fft.fft, fft.ifft) if level.is_complex() else (fft.rfft, fft.irfft)
    step = max(_BLOCK // (K * L), 4)
    sums, masses, evidence = torch.zeros_like(templates), torch.zeros_like(biases), 0.0
    products = templates.new_empty(min(step, len(batch)), *templates.shape)
    centred = level.new_empty(len(products), L)
    for rows in batch.split(step):
        spectra = forward(centred[: len(rows)].copy_(rows).sub_(level)).numpy()
        _correlate(spectra, templates.numpy(), biases.numpy(), products.numpy())
        logits = inverse(products[: len(rows)], L, norm="forward").real.contiguous()
        evidence += _softmax(logits.flatten(1).numpy())
        _add_products(forward(logits).numpy(), spectra, sums.numpy(), masses.numpy())
    return sums, masses, masses.new_tensor(evidence)


@kernel
def _correlate(spectra: Array, templates: Array, biases: Array, products: Array) -> None:
    for n in range(len(spectra)):
        for k in range(len(templates)):
            for j in range(templates.shape[1]):
                products[n, k, j] = spectra[n, j] * templates[k, j]
            products[n, k, 0] += biases[k]


@kernel
def _softmax(logits: Array) -> float:
    """Replace each row by its softmax, and return the sum of the rows' log norms."""
    size = logits.shape[1]
    count, evidence = -(-size // LANES), 0.0
    padded, tops = vectors(count), vectors(1)
    for n in range(len(logits)):
        padded[size:] = -1e300
        for i in range(size):
            padded[i] = logits[n, i]
        highest = load(padded, 0)
        for i in range(count):
            highest = maximum(load(padded, i), highest)
        store(tops, 0, highest)
        top, norms = tops.max(), splat(0.0)
        for i in range(count):
            odds = exp(maximum(load(padded, i) - splat(top), splat(LEAST_LOGIT)))
            store(padded, i, odds)
            norms = norms + odds
        share = 1 / total(norms)
        for i in range(size):
            logits[n, i] = padded[i] * share
        evidence += top - np.log(share)
    return evidence


@kernel
def _add_products(posteriors: Array, spectra: Array, sums: Array, masses: Array) -> None:
    for n in range(len(spectra)):
        for k in range(len(sums)):
            masses[k] += posteriors[n, k, 0].real
            for j in range(sums.shape[1]):
                sums[k, j] += posteriors[n, k, j] * np.conj(spectra[n, j])
