"""The E-step on the CPU: its tables, laid out for the kernels, and its threads."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._kernels import expect as kernels
from ..._kernels.native import SINGLES, split
from ..._util.checks import Array
from ._poses import LOCAL_SHIFTS, Poses

# Particles that are held against each tile of templates while it is in the first cache.
_TOGETHER = 32
# Log odds that rule a class out. The kernels take no infinities.
BARRED = 1e6


class Compiled:
    def __init__(
        self, poses: Poses, templates: Tensor, shift_log_priors: Tensor, local_log_priors: Tensor
    ) -> None:
        self._templates, self._shift_log_priors = templates.numpy(), shift_log_priors.numpy()
        self._local_log_priors, (Q, M) = local_log_priors.numpy(), poses.rough_shape
        tiles = -(-len(templates) // SINGLES)
        rough = templates.new_zeros(tiles * SINGLES, Q, 2, M)
        rough[: len(templates)] = templates[:, :Q, :, :M]
        self._tiles = _plain(rough.view(tiles, SINGLES, Q, 2, M).permute(0, 4, 2, 3, 1))
        # J_m all but vanishes below m, and ring q reaches about pi (q + 1).
        self._first_rings = np.maximum((np.arange(M) - 2) / math.pi - 0.75, 0).astype(np.intp)
        turns = poses.rough_turns
        self._quarter = _plain(turns[:, :, : turns.shape[2] // 4].permute(2, 1, 0))
        self._turns, self._back = _plain(poses.turns), _plain(poses.turns.T)
        self._taps = _plain(torch.view_as_real(poses.local_taps))
        self._sums: list[Array] = []
        """One for each thread."""

    def __call__(
        self,
        coefficients: Tensor,
        log_odds: Tensor,
        rough_log_odds: Tensor,
        floors: Tensor,
        most: int,
    ) -> tuple[Tensor, Tensor, Tensor]:
        n, C = len(coefficients), min(most, len(self._templates))
        rows, fine, rough, least = map(_plain, (coefficients, log_odds, rough_log_odds, floors))
        pairs, responsibilities = (
            np.empty((n, C), np.int64),
            np.empty((n, C, LOCAL_SHIFTS), np.float32),
        )
        evidence = np.empty(n, np.float32)

        def task(part: int, start: int, stop: int) -> None:
            for first in range(start, stop, _TOGETHER):
                block = slice(first, min(first + _TOGETHER, stop))
                peaks = self._peaks(rows[block], rough[block])
                kernels.shortlist(peaks, rough[block], self._shift_log_priors, pairs[block])
            block = slice(start, stop)
            tables = self._templates, self._taps, self._turns, self._back
            priors = fine[block], self._shift_log_priors, self._local_log_priors, least[block]
            outputs = responsibilities[block], evidence[block], self._sums[part]
            kernels.weigh(rows[block], pairs[block], *tables, *priors, *outputs)

        def tasks(first: int, last: int) -> None:
            for part in range(first, last):
                task(part, n * part // parts, n * (part + 1) // parts)

        parts = min(torch.get_num_threads(), -(-n // _TOGETHER))
        while len(self._sums) < parts:
            self._sums.append(np.zeros_like(self._templates))
        split(tasks, parts, work=n * self._tiles.size)
        return (
            torch.from_numpy(pairs),
            torch.from_numpy(responsibilities),
            torch.from_numpy(evidence),
        )

    def _peaks(self, rows: Array, log_odds: Array) -> Array:
        """Tiles are skipped at either end, as far as their classes are ruled out for all rows."""
        possible, S = (
            np.flatnonzero((log_odds > log_odds.max(1, keepdims=True) - BARRED / 2).any(0)),
            len(self._shift_log_priors),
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
