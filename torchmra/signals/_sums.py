"""The pass's work on a batch of signals: each row's energy, and the sums of their invariants."""

from functools import lru_cache

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from .._checks import Array, Backend, widen
from .._native import kernel, real_parts, split, use_kernels
from ..moments import Space, Transform, compiled_sums, torch_sums

# Up to this many real numbers a row, the kernel's matrix product beats a separate FFT.
_MATRIX_WIDTH = 160


def sum_signals(
    space: Space,
    rows: Tensor,
    offset: Tensor,
    groups: list[Array],
    weights: Tensor | None,
    backend: Backend,
) -> list[Tensor]:
    """For each group of ``rows``, ``(T,)`` weighted sums of the invariants of ``row - offset``."""
    if not use_kernels(backend, rows.device):

        def analyse(block: Tensor) -> Tensor:
            return space.analyse(widen(block) - offset)

        if len(groups) == 1:
            return [torch_sums(space.table, rows, weights, analyse)]
        assert weights is None
        return [torch_sums(space.table, rows[group], None, analyse) for group in groups]
    level, L, is_complex = offset.numpy(force=True), rows.shape[1], rows.is_complex()
    if L * (1 + is_complex) <= _MATRIX_WIDTH:
        transform = Transform(None, real_parts(np.full(L, level)), _dft_matrix(space, is_complex))
        return compiled_sums(space.table, rows, groups, weights, transform)
    fft = scipy.fft.fft if is_complex else scipy.fft.rfft

    def before(block: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return real_parts(fft(block - level, norm="ortho"))

    return compiled_sums(space.table, rows, groups, weights, Transform(before))


def row_energies(rows: Tensor, backend: Backend) -> Array:
    """The variance of each row's samples, which neither a shift nor a baseline changes."""
    if not use_kernels(backend, rows.device):
        return rows.var(1, correction=0).numpy(force=True).astype(float)
    data, energies = np.ascontiguousarray(rows.numpy(force=True)), np.empty(len(rows))

    def task(start: int, stop: int) -> None:
        _variances(data[start:stop], energies[start:stop])

    split(task, len(rows), work=8 * data.size)
    return energies


@kernel
def _variances(rows: Array, out: Array) -> None:
    L = rows.shape[1]
    for j in range(len(rows)):
        # About the first sample, so that one sweep loses nothing to a large offset.
        first = rows[j, 0] + 0.0
        total, squares = first - first, 0.0
        for i in range(L):
            value = rows[j, i] - first
            total += value
            squares += value.real * value.real + value.imag * value.imag
        out[j] = (squares - (total.real * total.real + total.imag * total.imag) / L) / L


@lru_cache(maxsize=8)
def _dft_matrix(space: Space, is_complex: bool) -> Array:
    """The transform as a real matrix, from the parts of a row to those of its coefficients."""
    units = np.eye(space.shape[0] * (1 + is_complex)).view(complex if is_complex else float)
    return np.ascontiguousarray(real_parts(space.analyse(torch.from_numpy(units)).numpy()).T)
