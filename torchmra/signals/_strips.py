"""Eqs. (2.5) to (2.7) in few, large operations, for devices where each has a fixed cost.

The triples ``c[a] c[a + d] conj(c[2 a + d])`` fill a triangle in ``(a, d)``. Over a strip of it,
the last two factors are strided views of the spectra. So a strip takes one product, and one
matrix product over the rows.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._util.devices import on
from ..moments import Table

# Products in a strip, 2 GiB of them in double precision. More memory would take fewer operations.
_PRODUCTS = 1 << 27


class _Strip(NamedTuple):
    start: int
    stop: int
    width: int


class _Layout(NamedTuple):
    periods: int
    """How often the spectrum is repeated in the bank ``[1, c, ..., conj(c), ...]``."""
    low_terms: Tensor
    """Where the three factors of each mean and pair lie in the bank."""
    strips: list[_Strip]
    places: Tensor
    """Where the table's entries lie among the means and pairs and then the strips."""


def sum_in_strips(table: Table, rows: Tensor, weights: Tensor) -> Tensor:
    """``(..., G, T)`` sums over ``rows`` ``(..., n, L)``, under complex ``weights`` ``(n, G)``."""
    L = rows.shape[-1]
    # Rounded up, so that batches of about one size share a layout.
    count = 1 << (rows.numel() // L - 1).bit_length()
    periods, low_terms, strips, places = _layout(table, L, max(_PRODUCTS // count, 1))
    spectra = torch.fft.fft(rows, norm="ortho").mT
    one, conjugates = torch.ones_like(spectra[..., :1, :]), spectra.conj().resolve_conj()
    bank = torch.cat([one, *[spectra] * periods, *[conjugates] * periods], -2)
    plain, conjugates = bank[..., 1:, :].chunk(2, -2)

    first, second, third = bank.index_select(-2, on(low_terms, bank)).chunk(3, -2)
    pieces = [(first * second * third) @ weights]
    weighted = plain[..., : strips[-1].stop, :, None] * weights
    for start, stop, width in strips:
        second = plain[..., start : stop + width - 1, :].unfold(-2, width, 1).mT
        third = conjugates[..., 2 * start : 2 * stop + width - 2, :].unfold(-2, width, 2).mT
        sums = (second * third).flatten(0, -3).bmm(weighted[..., start:stop, :, :].flatten(0, -3))
        pieces.append(sums.view(*rows.shape[:-2], -1, weights.shape[1]))
    return torch.cat(pieces, -2).index_select(-2, on(places, bank)).mT


@lru_cache(maxsize=8)
def _layout(table: Table, L: int, area: int) -> _Layout:
    low, factors = table.low_entries, table.factors.numpy()
    a, b, _ = factors[:, low:] - 1
    lengths, strips, start, size = np.bincount(a), [], 0, low
    firsts = np.empty_like(lengths)
    while start < len(lengths):
        width = int(lengths[start])
        stop = min(start + max(area // width, 1), len(lengths))
        firsts[start:stop] = size + width * np.arange(stop - start)
        strips.append(_Strip(start, stop, width))
        start, size = stop, size + width * (stop - start)
    periods = -(-max(2 * stop + width - 2 for _, stop, width in strips) // L)
    terms = factors[:, :low].copy()
    terms[2, terms[2] > 0] += periods * L
    with torch.inference_mode(False):
        places = torch.from_numpy(np.r_[np.arange(low), firsts[a] + b - a])
        return _Layout(periods, torch.from_numpy(terms.ravel()), strips, places)
