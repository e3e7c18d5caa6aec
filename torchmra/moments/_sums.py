"""Sums of invariants over many rows, in bounded memory, by the kernel or by torch."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._checks import Array, Backend, widen
from .._native import TILE, real_parts, split, use_kernels
from ._kernels import add_invariants
from ._signals import SignalSpace
from ._table import Table

# Up to this many real numbers a row, the kernel's matrix product beats a separate FFT.
_MATRIX_WIDTH = 160
# Numbers transformed at a time: few enough to stay in cache, enough to hide the call overhead.
_CPU_BLOCK = 1 << 17
_DEVICE_BLOCK = 1 << 24

_NO_WEIGHTS, _NO_TRANSFORM = np.empty(0), np.empty((0, 0))


def sum_signals(
    space: SignalSpace, rows: Tensor, offset: Tensor, weights: Tensor | None, backend: Backend
) -> Tensor:
    """``(T,)`` weighted sums of the invariants of ``rows - offset``, for ``rows`` ``(n, L)``."""
    if not use_kernels(backend, rows.device):
        return _torch_sums(space.table, rows, weights, lambda y: space.analyse(widen(y) - offset))
    data, level = rows.numpy(force=True), offset.numpy(force=True)
    if space.L * (1 + space.is_complex) <= _MATRIX_WIDTH:
        levels, transform = real_parts(np.full(space.L, level)), _dft_matrix(space)
        return _compiled_sums(space.table, data, weights, real_parts, levels, transform)
    fft = scipy.fft.fft if space.is_complex else scipy.fft.rfft

    def analyse(block: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return real_parts(fft(block - level, norm="ortho"))

    return _compiled_sums(space.table, data, weights, analyse)


def sum_coefficients(table: Table, coefficients: Tensor, backend: Backend) -> Tensor:
    """``(T,)`` sums of the invariants of complex ``coefficients`` ``(n, H)``."""
    if use_kernels(backend, coefficients.device):
        return _compiled_sums(table, coefficients.numpy(force=True), None, real_parts)
    return _torch_sums(table, coefficients, None, widen)


def _torch_sums(
    table: Table, rows: Tensor, weights: Tensor | None, analyse: Callable[[Tensor], Tensor]
) -> Tensor:
    step = max(_CPU_BLOCK // rows.shape[1], 512) if rows.is_cpu else _DEVICE_BLOCK // rows.shape[1]
    sums = rows.new_zeros(())
    for start in range(0, len(rows), step):
        block = analyse(rows[start : start + step])
        mass = block.real.new_ones(len(block)) if weights is None else weights[start : start + step]
        sums = sums + table.contract(block, mass)
    return sums


def _compiled_sums(
    table: Table,
    rows: Array,
    weights: Tensor | None,
    prepare: Callable[[Array], Array],
    offset: Array | None = None,
    transform: Array = _NO_TRANSFORM,
) -> Tensor:
    mass = _NO_WEIGHTS if weights is None else np.ascontiguousarray(weights.numpy(force=True))
    levels = np.zeros(2 * table.coefficients) if offset is None else offset
    source = table.source.numpy()
    step = max(_CPU_BLOCK // rows.shape[1] // TILE, 1) * TILE * (8 if len(transform) else 1)

    def task(start: int, stop: int) -> Array:
        sums = np.zeros((table.entries, 2))
        for first in range(start, stop, step):
            part = slice(first, min(first + step, stop))
            block = prepare(rows[part])
            add_invariants(block, levels, mass[part], transform, source, table.runs, sums)
        return sums

    work = len(rows) * (8 * table.entries + transform.size)
    sums = np.sum(split(task, len(rows), work=work, multiple=TILE), axis=0)
    return torch.view_as_complex(torch.from_numpy(sums))


@lru_cache(maxsize=8)
def _dft_matrix(space: SignalSpace) -> Array:
    """The transform as a real matrix, from the parts of a row to those of its coefficients."""
    units = np.eye(space.L * (1 + space.is_complex)).view(complex if space.is_complex else float)
    return np.ascontiguousarray(real_parts(space.analyse(torch.from_numpy(units)).numpy()).T)
