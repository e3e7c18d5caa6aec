"""The sums of Eqs. (2.5) to (2.7) over many rows, in bounded memory, by the kernel or by torch."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from .._kernels.contract import add_invariants
from .._kernels.native import TILE, real_parts, split, use_kernels
from .._util.checks import Array, Backend, widen
from ._table import Table

# Numbers transformed at a time: few enough to stay in cache, enough to hide the call overhead.
_CPU_BLOCK = 1 << 17
_DEVICE_BLOCK = 1 << 24


@dataclass(frozen=True, eq=False)
class Transform:
    """How the kernel gets the real and imaginary parts of coefficients from rows."""

    before: Callable[[Array, Array], Array] | None = None
    """Transforms the rows at some places first, if the kernel cannot do all."""
    offset: Array | None = None
    matrices: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    """``(2, H, n)``: they give the two parts from ``row - offset``. Without them, the row holds
    the parts in turn. If ``n`` is less than a row's length, the first is applied to the sums of
    the samples ``i`` and ``-i``, and the second to their differences, which halves the work."""


def sum_coefficients(
    table: Table, coefficients: Tensor, backend: Backend, weights: Tensor | None = None
) -> Tensor:
    """``(T,)`` sums of the invariants of complex ``coefficients`` ``(n, H)``."""
    if not use_kernels(backend, coefficients.device):
        return torch_sums(table, coefficients, weights, widen)
    everything = [np.arange(len(coefficients))]
    return compiled_sums(table, coefficients, everything, weights, Transform())[0]


def sum_blocks(table: Table, coefficients: Tensor, backend: Backend) -> Tensor:
    """``(B, T)``: :func:`sum_coefficients` for each block of ``coefficients`` ``(B, n, H)``."""
    if not use_kernels(backend, coefficients.device):
        return torch.stack([torch_sums(table, block, None, widen) for block in coefficients])
    rows = coefficients.flatten(0, 1)
    groups = np.split(np.arange(len(rows)), len(coefficients))
    return torch.stack(compiled_sums(table, rows, groups, None, Transform()))


def torch_sums(
    table: Table, rows: Tensor, weights: Tensor | None, analyse: Callable[[Tensor], Tensor]
) -> Tensor:
    step = max(_CPU_BLOCK // rows.shape[1], 512) if rows.is_cpu else _DEVICE_BLOCK // rows.shape[1]
    sums = rows.new_zeros(())
    for start in range(0, len(rows), step):
        block = analyse(rows[start : start + step])
        mass = block.real.new_ones(len(block)) if weights is None else weights[start : start + step]
        sums = sums + table.contract(block, mass)
    return sums


def compiled_sums(
    table: Table, rows: Tensor, groups: list[Array], weights: Tensor | None, transform: Transform
) -> list[Tensor]:
    """``(T,)`` weighted sums for each group of indices into ``rows``."""
    data, matrices, source = rows.numpy(force=True), transform.matrices, table.source.numpy()
    parts = real_parts(data) if transform.before is None else data
    mass = np.empty(0) if weights is None else np.ascontiguousarray(weights.numpy(force=True))
    offset = np.zeros(2 * table.coefficients) if transform.offset is None else transform.offset
    step = max(_CPU_BLOCK // rows.shape[1] // TILE, 1) * TILE * (8 if len(matrices) else 1)
    starts = np.cumsum([0, *map(len, groups)])

    def add(places: Array, sums: Array) -> None:
        block, block_mass = parts, mass[places] if len(mass) else mass
        if transform.before is not None:
            block, places = transform.before(data, places), np.arange(len(places))
        add_invariants(block, places, offset, block_mass, matrices, source, table.runs, sums)

    def task(start: int, stop: int) -> dict[int, Array]:
        """The threads share the groups' rows as if they stood in one line."""
        found = {}
        for number, group in enumerate(groups):
            mine = group[max(start - starts[number], 0) : max(stop - starts[number], 0)]
            if len(mine):
                found[number] = np.zeros((table.entries, 2))
            for first in range(0, len(mine), step):
                add(mine[first : first + step], found[number])
        return found

    size = int(starts[-1])
    shares = split(task, size, work=size * (8 * table.entries + matrices.size), multiple=TILE)
    nothing = np.zeros((table.entries, 2))
    totals = (sum((s[n] for s in shares if n in s), nothing) for n in range(len(groups)))
    return [torch.view_as_complex(torch.from_numpy(total)) for total in totals]
