"""The inner loops of ``volumes/_slices.py`` and ``volumes/em/_pose_refinement.py``.

A grid is a spectrum as in ``_fourier.py``, and ``plane`` ``(2, P)`` is in steps of that grid.
Places in it are unsigned, which spares Numba a test for negative indices.
"""

import math
from typing import Any

import numpy as np

from .._util.checks import Array
from .native import inlined, kernel


@inlined
def _cells(rotation: Array, plane: Array, width: int, cells: Array, parts: Array) -> None:
    """Each point's first corner in the flattened grid, and its offsets from there.

    A point with a negative ``x`` is replaced by its opposite; ``parts[3]`` has that sign.
    """
    one, middle, last = np.float32(1), np.float32(width - 1), np.int32(2 * width - 3)
    xx, xy, yx, yy = rotation[0, 0], rotation[0, 1], rotation[1, 0], rotation[1, 1]
    zx, zy, zero, size = rotation[2, 0], rotation[2, 1], np.int32(0), np.int32(2 * width - 1)
    for p in range(plane.shape[1]):
        a, b = plane[0, p], plane[1, p]
        x = xx * a + xy * b
        sign = -one if x < 0 else one
        x, y, z = sign * x, sign * (yx * a + yy * b) + middle, sign * (zx * a + zy * b) + middle
        i = max(min(np.int32(x), np.int32(width - 2)), zero)
        j, k = max(min(np.int32(y), last), zero), max(min(np.int32(z), last), zero)
        cells[p] = (k * size + j) * width + i
        parts[0, p], parts[1, p] = x - np.float32(i), y - np.float32(j)
        parts[2, p], parts[3, p] = z - np.float32(k), sign


@inlined
def _interpolate(grid: Array, at: int, row: Any, sheet: Any, x: float, y: float, z: float) -> Any:
    """One part, real or imaginary, of the value and of its three derivatives."""
    step, row, sheet = np.uint64(2), np.uint64(row), np.uint64(sheet)
    a, b, c, d = grid[at], grid[at + row], grid[at + sheet], grid[at + sheet + row]
    da, db = grid[at + step] - a, grid[at + row + step] - b
    dc, dd = grid[at + sheet + step] - c, grid[at + sheet + row + step] - d
    a, b, c, d = a + x * da, b + x * db, c + x * dc, d + x * dd
    near, far = a + y * (b - a), c + y * (d - c)
    near_x, far_x = da + y * (db - da), dc + y * (dd - dc)
    along_y = (b - a) + z * ((d - c) - (b - a))
    return near + z * (far - near), near_x + z * (far_x - near_x), along_y, far - near


@kernel
def extract(grids: Array, which: Array, rotations: Array, plane: Array, values: Array) -> None:
    """``grids`` and ``values`` ``(n, P, 2)`` have real and imaginary parts on a last axis."""
    P, width = plane.shape[1], grids.shape[3]
    row, sheet = 2 * width, 2 * width * (2 * width - 1)
    cells, parts = np.empty(P, np.uint32), np.empty((4, P), np.float32)
    for n in range(len(which)):
        grid = grids[which[n]].reshape(-1)
        _cells(rotations[n], plane, width, cells, parts)
        for p in range(P):
            at, x, y, z = np.uint64(2) * cells[p], parts[0, p], parts[1, p], parts[2, p]
            real = _interpolate(grid, at, row, sheet, x, y, z)[0]
            imaginary = _interpolate(grid, at + np.uint64(1), row, sheet, x, y, z)[0]
            values[n, p, 0], values[n, p, 1] = real, parts[3, p] * imaginary


@kernel
def insert(grid: Array, chosen: Array, rotations: Array, plane: Array, values: Array) -> None:
    """The adjoint, for one grid and the ``chosen`` slices. Real ones have a last axis of one."""
    P, width, count = plane.shape[1], grid.shape[2], grid.shape[3]
    step, row = np.uint64(count), np.uint64(count * width)
    sheet, flat = row * np.uint64(2 * width - 1), grid.reshape(-1)
    cells, parts = np.empty(P, np.uint32), np.empty((4, P), np.float32)
    for n in chosen:
        _cells(rotations[n], plane, width, cells, parts)
        for part in range(count):
            for p in range(P):
                value = values[n, p, part] * parts[3, p] if part else values[n, p, part]
                at, x, y = step * cells[p] + np.uint64(part), parts[0, p], parts[1, p]
                far = value * parts[2, p]
                _add_square(flat, at, step, row, x, y, value - far)
                _add_square(flat, at + sheet, step, row, x, y, far)


@inlined
def _add_square(
    flat: Array, at: int, step: Any, row: Any, x: float, y: float, value: float
) -> None:
    upper = value * y
    lower = value - upper
    flat[at] += lower - lower * x
    flat[at + step] += lower * x
    flat[at + row] += upper - upper * x
    flat[at + row + step] += upper * x


@kernel
def products(
    grids: Array,
    which: Array,
    rotations: Array,
    shifts: Array,
    plane: Array,
    owners: Array,
    matched: Array,
    gains: Array,
    found: Array,
) -> None:
    """``found`` ``(n, 7, 6)`` is as in the volumes' refinement. ``plane`` is in whole steps."""
    P, width = plane.shape[1], grids.shape[3]
    row, sheet = 2 * width, 2 * width * (2 * width - 1)
    cells, parts = np.empty(P, np.uint32), np.empty((4, P), np.float32)
    raw, terms = np.empty((10, P), np.float32), np.empty((7, 2 * P), np.float32)
    weighted, phases = np.empty(2 * P, np.float32), np.empty((2, 2 * width), np.complex64)
    places = (plane + width).astype(np.uint32)
    for n in range(len(which)):
        grid, R, owner = grids[which[n]].reshape(-1), rotations[n], owners[n]
        _cells(R, plane, width, cells, parts)
        for axis in range(2):
            turn = complex(math.cos(shifts[n, axis]), math.sin(shifts[n, axis]))
            phase = complex(math.cos(width * shifts[n, axis]), -math.sin(width * shifts[n, axis]))
            for i in range(2 * width):
                phases[axis, i], phase = phase, phase * turn
        for p in range(P):
            at, x, y, z = np.uint64(2) * cells[p], parts[0, p], parts[1, p], parts[2, p]
            raw[0, p], raw[1, p], raw[2, p], raw[3, p] = _interpolate(grid, at, row, sheet, x, y, z)
            at += np.uint64(1)
            raw[4, p], raw[5, p], raw[6, p], raw[7, p] = _interpolate(grid, at, row, sheet, x, y, z)
            centred = matched[owner, p] * phases[0, places[0, p]] * phases[1, places[1, p]]
            raw[8, p], raw[9, p] = centred.real, centred.imag
        _derivatives(raw, parts[3], R, plane, terms)
        for i in range(6):
            gain, term = gains[owner], terms[i]
            for p in range(P):
                weighted[p] = gain[p] * term[p]
            for p in range(P):
                weighted[P + p] = gain[p] * term[P + p]
            for j in range(i + 1):
                found[n, i, j] = found[n, j, i] = _dot(weighted, terms[j])
            found[n, 6, i] = _dot(terms[6], term)


@kernel
def _derivatives(raw: Array, signs: Array, R: Array, plane: Array, terms: Array) -> None:
    """The slice, its five derivatives and the particle, each as real and then imaginary parts."""
    P, a, b = len(signs), plane[0], plane[1]
    for p in range(P):
        raw[4, p] *= signs[p]
    for part in range(2):
        rows = slice(part * P, (part + 1) * P)
        x, y, z = raw[4 * part + 1], raw[4 * part + 2], raw[4 * part + 3]
        other, turn = raw[4 - 4 * part], np.float32(1 - 2 * part)
        if part == 0:
            for p in range(P):
                x[p], y[p], z[p] = signs[p] * x[p], signs[p] * y[p], signs[p] * z[p]
        xx, xy, xz, yx, yy, yz = R[0, 0], R[0, 1], R[0, 2], R[1, 0], R[1, 1], R[1, 2]
        zx, zy, zz = R[2, 0], R[2, 1], R[2, 2]
        first, second, third = terms[1, rows], terms[2, rows], terms[3, rows]
        for p in range(P):
            across = xz * x[p] + yz * y[p] + zz * z[p]
            first[p], second[p] = across * b[p], -across * a[p]
        for p in range(P):
            along_a, along_b = xx * x[p] + yx * y[p] + zx * z[p], xy * x[p] + yy * y[p] + zy * z[p]
            third[p] = along_b * a[p] - along_a * b[p]
        first, second = terms[4, rows], terms[5, rows]
        for p in range(P):
            first[p], second[p] = turn * a[p] * other[p], turn * b[p] * other[p]
        first, second, value, data = terms[0, rows], terms[6, rows], raw[4 * part], raw[8 + part]
        for p in range(P):
            first[p], second[p] = value[p], data[p]


@kernel
def _dot(first: Array, second: Array) -> np.float32:
    total = np.float32(0)
    for p in range(len(first)):
        total += first[p] * second[p]
    return total
