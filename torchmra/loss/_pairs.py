"""Eq. (3.5) for many rows, in tables where each pair of factors meets several third ones.

A pair's product is formed once. In torch, all pairs of one frequency then meet their third
factors in one matrix product; the kernel also goes straight on to the gradient.
"""

import numpy as np
import torch
from torch import Tensor

from .._kernels.native import LANES, split, vectors
from .._kernels.pairs import from_bank, sweep_pairs, to_bank
from .._util.checks import Array
from ..moments import Table
from ._residual import Misfit

# Fewer rows leave the vectors too empty for the kernel here to pay.
_LEAST_ROWS = 16


class PairedMisfit(Misfit):
    """For ``Table.of_frequencies(frequencies)``."""

    _pairs: Tensor
    _thirds: Tensor
    _places: Tensor

    def __init__(self, table: Table, frequencies: list[int]) -> None:
        super().__init__(table)
        k, (a, b, c) = np.array([0, *frequencies]), table.factors.numpy()
        codes, pair_of = np.unique((k[c] * len(k) + a) * len(k) + b, return_inverse=True)
        pair_k, *pairs = np.unravel_index(codes, (k.max() + 1, len(k), len(k)))
        thirds = k.argsort(kind="stable")
        counts, ranks = np.bincount(pair_k, minlength=k.max() + 1), np.bincount(k)
        # Each pair's entries are a row of its frequency's matrix, and the rows lie end to end.
        rank_of = thirds.argsort() - (ranks.cumsum() - ranks)[k]
        places = (ranks[pair_k].cumsum() - ranks[pair_k])[pair_of] + rank_of[c]
        self._counts, self._ranks = counts[ranks > 0].tolist(), ranks[ranks > 0].tolist()
        for name, indices in (("pairs", np.stack(pairs)), ("thirds", thirds), ("places", places)):
            self.register_buffer(f"_{name}", torch.from_numpy(indices), persistent=False)
        order = pair_of.argsort(kind="stable")
        starts = np.r_[0, np.bincount(pair_of).cumsum()]
        self._plan = np.stack(pairs), starts, order, c[order]

    def contract(self, coefficients: Tensor, weights: Tensor) -> Tensor:
        z = torch.cat([torch.ones_like(coefficients[..., :1]), coefficients], -1).mT
        firsts, seconds = (z.index_select(-2, places) for places in self._pairs)
        thirds = (z.conj() * weights.unsqueeze(-2)).index_select(-2, self._thirds)
        blocks = zip(
            (firsts * seconds).split(self._counts, -2), thirds.split(self._ranks, -2), strict=True
        )
        dense = torch.cat([(pairs @ third.mT).flatten(-2) for pairs, third in blocks], -1)
        return dense.index_select(-1, self._places)

    def into_gradients(self, *inputs: Array) -> Array:
        if inputs[0].shape[1] < _LEAST_ROWS:
            return super().into_gradients(*inputs)
        return np.array([self._one(*mixture) for mixture in zip(*inputs, strict=True)])

    def _one(
        self, coefficients: Array, weights: Array, wanted: Array, entry_weights: Array
    ) -> float:
        (n, H), dtype = coefficients.shape, weights.dtype
        lanes = LANES * 8 // dtype.itemsize
        # One more group than is needed keeps the rows of the bank from sharing sets of the cache.
        groups = -(-n // lanes)
        shape = H + 1, groups + 1, 2, lanes

        def zeros(count: int) -> Array:
            return vectors(count).view(dtype)

        bank, lane_weights = zeros(2 * (H + 1) * (groups + 1)), zeros(groups)
        to_bank(coefficients, bank.reshape(shape))
        lane_weights[:n] = weights
        pairs, starts, places, thirds = self._plan

        def task(start: int, stop: int) -> tuple[float, Array]:
            gradients, (first, end) = (
                zeros(len(bank) // lanes),
                np.searchsorted(starts, [start, stop]),
            )
            entries = starts, places, thirds, wanted, entry_weights
            room = zeros(2 * groups), zeros(2 * groups), gradients
            return sweep_pairs(
                bank, lane_weights, groups, pairs, first, end, *entries, *room
            ), gradients

        work = len(places) * n * 12
        (cost, gradients), *others = split(task, len(places), work=work, amid_torch=True)
        for thread_cost, thread_gradients in others:
            cost += thread_cost
            gradients += thread_gradients
        from_bank(bank.reshape(shape), gradients.reshape(shape), coefficients, weights)
        return float(cost)
