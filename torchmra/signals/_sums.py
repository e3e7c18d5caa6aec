"""The pass's work on a batch of signals: the sums of Eqs. (2.5) to (2.7), by band of energy.

The triples ``c[a] c[a + d] conj(c[2 a + d])`` fill a triangle in ``(a, d)``. Over a strip of it,
the last two factors are strided views of the spectra. So a strip takes one product, and one
matrix product over the rows.
"""

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from .._kernels.native import real_parts, split, use_kernels
from .._kernels.sums import SLOTS, add_by_band, row_variances, take_rows
from .._util.checks import Array, Backend, widen, with_precision
from .._util.devices import on, widest
from ..moments import BatchSums, Space, Table, Transform, band_keys, compiled_sums, torch_sums

# Up to this many real numbers a row, the kernel's matrix product beats a separate FFT.
_MATRIX_WIDTH = 160
_TORCH_BLOCK, _DEVICE_BLOCK = 1 << 17, 1 << 23

# Products in a strip, 2 GiB of them in double precision. More memory would take fewer operations.
_PRODUCTS = 1 << 27
# A matrix product sums so many rows in their own precision. Those sums are added up in double.
_SUMMED_ROWS = 4096
# Cubes may leave the range of float32 above this value, or below this band: an energy of 1e-16.
_LARGEST, _LEAST_KEY = 1e8, -106


def sum_signals(
    space: Space, rows: Tensor, offset: Tensor, weights: Tensor | None, backend: Backend
) -> Tensor:
    """``(T,)`` weighted sums of the invariants of ``rows - offset``, for ``rows`` ``(n, L)``."""
    if not rows.is_cpu:
        if weights is None:
            weights = rows.new_ones(len(rows), dtype=widest(rows.device).to_complex())
        step = max(_DEVICE_BLOCK // rows.shape[1], 1)
        weights = weights.to(widest(rows.device).to_complex())[:, None]
        first, *others = (
            sum_in_strips(space.table, widen(block) - offset, block_weights)[0]
            for block, block_weights in zip(rows.split(step), weights.split(step), strict=True)
        )
        return sum(others, first)
    if not use_kernels(backend, rows.device):
        return torch_sums(space.table, rows, weights, lambda y: space.analyse(widen(y) - offset))
    everything, transform = [np.arange(len(rows))], _transform(space, rows, offset)
    return compiled_sums(space.table, rows, everything, weights, transform)[0]


def sum_by_band(space: Space, rows: Tensor, offset: Tensor, backend: Backend) -> BatchSums:
    compiled = use_kernels(backend, rows.device)
    if compiled and _is_short(rows):
        return _in_one_sweep(space, rows, _transform(space, rows, offset))
    energies = row_energies(rows, backend)
    keys = band_keys(space.table, energies)
    order = keys.argsort(kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    found = [int(keys[group[0]]) for group in groups]
    if compiled:
        parts = compiled_sums(space.table, rows, groups, None, _transform(space, rows, offset))
    elif rows.is_cpu:
        bands = (rows.index_select(0, torch.from_numpy(group)) for group in groups)
        parts = [sum_signals(space, band, offset, None, backend) for band in bands]
    else:
        parts = _bands_on_device(space, rows, offset, keys, found)
    strongest = int(energies.argmax())
    return BatchSums(found, list(map(len, groups)), parts, (strongest, float(energies[strongest])))


def row_energies(rows: Tensor, backend: Backend) -> Array:
    """The variance of each row's samples, which neither a shift nor a baseline changes.

    With channels, it is the mean of theirs.
    """
    if rows.ndim == 3:
        by_channel: Array = row_energies(rows.flatten(0, 1), backend).reshape(len(rows), -1).mean(1)
        return by_channel
    if not rows.is_cpu:
        return rows.var(1, correction=0).numpy(force=True).astype(float)
    if not use_kernels(backend, rows.device):
        parts = rows.split(max(_TORCH_BLOCK // rows.shape[1], 1))
        norms = [torch.linalg.vector_norm(part - part.mean(1, True), dim=1) for part in parts]
        variances: Array = torch.cat(norms).numpy(force=True).astype(float) ** 2 / rows.shape[1]
        return variances
    data, energies = np.ascontiguousarray(rows.numpy(force=True)), np.empty(len(rows))
    split(lambda a, b: row_variances(data[a:b], energies[a:b]), len(rows), work=8 * data.size)
    return energies


def _bands_on_device(
    space: Space, rows: Tensor, offset: Tensor, keys: Array, found: list[int]
) -> list[Tensor]:
    """The sums of each band that was ``found``. They are not waited for."""
    L, dtype = rows.shape[1], rows.real.dtype
    if dtype == torch.float32 and not (found[0] > _LEAST_KEY and rows.abs().max() < _LARGEST):
        dtype = widest(rows.device)
    size = min(_SUMMED_ROWS, max(_DEVICE_BLOCK // L, 1), len(rows))
    # The last matrix is filled up with rows that are in no band.
    padded = np.pad(keys, (0, -len(keys) % size), constant_values=found[0] - 1)
    both = torch.from_numpy(np.r_[np.array(found, keys.dtype), padded]).to(rows.device)
    bands, members = both[: len(found)], both[len(found) :].view(-1, size, 1)
    step, total = max(_DEVICE_BLOCK // (L * size), 1), None
    for block, own in zip(rows.split(step * size), members.split(step), strict=True):
        # The offset comes off before anything is rounded, so a large one costs no digit.
        block = with_precision(widen(block) - offset, dtype)
        block = torch.nn.functional.pad(block, (0, 0, 0, -len(block) % size)).reshape(-1, size, L)
        weights = ((own == some).to(dtype.to_complex()) for some in bands.split(SLOTS))
        sums = torch.cat([widen(sum_in_strips(space.table, block, w)).sum(0) for w in weights])
        total = sums if total is None else total + sums
    assert total is not None
    return list(total)


def _is_short(rows: Tensor) -> bool:
    return rows.shape[1] * (1 + rows.is_complex()) <= _MATRIX_WIDTH


def _transform(space: Space, rows: Tensor, offset: Tensor) -> Transform:
    level, is_complex = offset.numpy(force=True), rows.is_complex()
    if _is_short(rows):
        levels = real_parts(np.full(rows.shape[1], level))
        return Transform(None, levels, _dft_matrices(space, is_complex))
    fft = scipy.fft.fft if is_complex else scipy.fft.rfft
    # Each thread reuses its block: fresh memory costs more in page faults than the FFT does.
    scratch = threading.local()

    def before(data: Array, places: Array) -> Array:
        if len(getattr(scratch, "block", ())) < len(places):
            scratch.block = np.empty((len(places), data.shape[1]), level.dtype)
        block = scratch.block[: len(places)]
        take_rows(data, places, level.item(), block)
        return real_parts(fft(block, norm="ortho", overwrite_x=True))

    return Transform(before)


def _in_one_sweep(space: Space, rows: Tensor, transform: Transform) -> BatchSums:
    """Short rows are summed so fast that sorting them first would show."""
    data, table = np.ascontiguousarray(rows.numpy(force=True)), space.table
    assert transform.offset is not None
    constants = transform.offset, transform.matrices, table.source.numpy(), table.runs

    def task(start: int, stop: int) -> list[BatchSums]:
        parts = []
        while start < stop:
            keys, counts = np.zeros((2, SLOTS), int)
            sums, block = np.zeros((SLOTS, table.entries, 2)), data[start:stop]
            done, place, energy = add_by_band(
                block, real_parts(block), keys, counts, sums, *constants
            )
            used = np.flatnonzero(counts)
            values = list(torch.view_as_complex(torch.from_numpy(sums[used])))
            strongest = start + place, energy
            parts.append(BatchSums(keys[used].tolist(), counts[used].tolist(), values, strongest))
            start += done
        return parts

    work = len(rows) * (8 * table.entries + transform.matrices.size)
    parts = [part for of_thread in split(task, len(rows), work=work) for part in of_thread]
    return BatchSums(
        [key for part in parts for key in part.keys],
        [count for part in parts for count in part.counts],
        [sums for part in parts for sums in part.sums],
        max((part.strongest for part in parts if part.strongest), key=lambda pair: pair[1]),
    )


@lru_cache(maxsize=8)
def _dft_matrices(space: Space, is_complex: bool) -> Array:
    """The transform, from the parts of a row to those of its coefficients; see ``Transform``."""
    L = space.shape[0]
    units = np.eye(L * (1 + is_complex)).view(complex if is_complex else float)
    columns = space.analyse(torch.from_numpy(units)).numpy().T
    if not is_complex:
        columns = columns[:, : L // 2 + 1]
    return np.ascontiguousarray(np.stack([columns.real, columns.imag]))


# Eqs. (2.5) to (2.7) in few, large operations, for devices where each has a fixed cost.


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
    """``(..., G, T)`` sums over ``rows`` ``(..., n, L)``, under complex ``(..., n, G)`` weights."""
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
    weighted = plain[..., : strips[-1].stop, :, None] * weights.unsqueeze(-3)
    for start, stop, width in strips:
        second = plain[..., start : stop + width - 1, :].unfold(-2, width, 1).mT
        third = conjugates[..., 2 * start : 2 * stop + width - 2, :].unfold(-2, width, 2).mT
        sums = (second * third).flatten(0, -3).bmm(weighted[..., start:stop, :, :].flatten(0, -3))
        pieces.append(sums.view(*rows.shape[:-2], -1, weights.shape[-1]))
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
