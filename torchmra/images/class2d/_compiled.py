"""The E-step on the CPU: its tables, laid out for the kernels, and its threads."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._kernels import expect as kernels
from ..._kernels.native import SINGLES, split
from ..._util.checks import Array
from ._poses import NUDGES, Poses

# Particles that are held against each tile of templates while it is in the first cache.
_TOGETHER = 32
# Log odds that rule a class out. The kernels take no infinities.
BARRED = 1e6


class Compiled:
    def __init__(
        self, poses: Poses, templates: Tensor, shift_odds: Tensor, nudge_odds: Tensor
    ) -> None:
        self._templates, self._shift_odds = templates.numpy(), shift_odds.numpy()
        self._nudge_odds, (Q, M) = nudge_odds.numpy(), poses.rough_shape
        tiles = -(-len(templates) // SINGLES)
        rough = templates.new_zeros(tiles * SINGLES, Q, 2, M)
        rough[: len(templates)] = templates[:, :Q, :, :M]
        self._tiles = _plain(rough.view(tiles, SINGLES, Q, 2, M).permute(0, 4, 2, 3, 1))
        # J_m all but vanishes below m, and ring q reaches about pi (q + 1).
        self._first_rings = np.maximum((np.arange(M) - 2) / math.pi - 0.75, 0).astype(np.intp)
        turns = poses.rough_turns
        self._quarter = _plain(turns[:, :, : turns.shape[2] // 4].permute(2, 1, 0))
        self._turns, self._back = _plain(poses.turns), _plain(poses.turns.T)
        self._taps = _plain(torch.view_as_real(poses.nudge_taps))
        self._sums: list[Array] = []
        """One for each thread."""

    def __call__(
        self, coefficients: Tensor, odds: Tensor, rough_odds: Tensor, floors: Tensor, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        n, C = len(coefficients), min(most, len(self._templates))
        rows, fine, rough, least = map(_plain, (coefficients, odds, rough_odds, floors))
        pairs, shares = np.empty((n, C), np.int64), np.empty((n, C, NUDGES), np.float32)
        evidence = np.empty(n, np.float32)

        def task(part: int, start: int, stop: int) -> None:
            for first in range(start, stop, _TOGETHER):
                own = slice(first, min(first + _TOGETHER, stop))
                peaks = self._peaks(rows[own], rough[own])
                kernels.shortlist(peaks, rough[own], self._shift_odds, pairs[own])
            own = slice(start, stop)
            tables = self._templates, self._taps, self._turns, self._back
            priors = fine[own], self._shift_odds, self._nudge_odds, least[own]
            outputs = shares[own], evidence[own], self._sums[part]
            kernels.weigh(rows[own], pairs[own], *tables, *priors, *outputs)

        def tasks(first: int, last: int) -> None:
            for part in range(first, last):
                task(part, n * part // parts, n * (part + 1) // parts)

        parts = min(torch.get_num_threads(), -(-n // _TOGETHER))
        while len(self._sums) < parts:
            self._sums.append(np.zeros_like(self._templates))
        split(tasks, parts, work=n * self._tiles.size)
        return torch.from_numpy(pairs), torch.from_numpy(shares), torch.from_numpy(evidence)

    def _peaks(self, rows: Array, odds: Array) -> Array:
        """Tiles are skipped at either end, as far as their classes are ruled out for all rows."""
        possible, S = (
            np.flatnonzero((odds > odds.max(1, keepdims=True) - BARRED / 2).any(0)),
            len(self._shift_odds),
        )
        first, stop = possible[0] * S // SINGLES, -(-(possible[-1] + 1) * S // SINGLES)
        peaks = np.zeros((len(rows), len(self._tiles) * SINGLES), np.float32)
        found = kernels.peaks(rows, self._tiles[first:stop], self._first_rings, self._quarter)
        peaks[:, first * SINGLES : stop * SINGLES] = found
        return peaks

    def sums(self) -> Tensor:
        first, *others = self._sums or [np.zeros_like(self._templates)]
        return torch.from_numpy(sum(others, first))


def _plain(values: Tensor) -> Array:
    return np.ascontiguousarray(values.numpy())
