"""MRC files and stacks."""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._faults import Unreadable, is_packed, open_unpacked
from ._stored import Mapped, StoredArray, raw_array

_HEADER_BYTES = 1024
_MODES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}
_RARE_MODES = {3: "complex integers", 16: "colours", 101: "four bits to a pixel"}
# IMOD keeps its stamp and its flags here. The first flag says that bytes are signed.
_IMOD_PLACE, _IMOD_STAMP = 152, 1146047817


def list_mrc(path: Path, ndim: int) -> dict[str, StoredArray]:
    # mrcfile would allocate whatever extended header the file claims.
    with open_unpacked(path) as file:
        start = file.read(_HEADER_BYTES)
    header, order = _header(path, start)
    shape = (int(header["nz"]), int(header["ny"]), int(header["nx"]))
    if min(shape) < 0 or header["nsymbt"] < 0:
        raise ValueError("its header has a negative size")
    dtype = np.dtype(order + _MODES[int(header["mode"])])
    offset, notes = _HEADER_BYTES + int(header["nsymbt"]), []
    if dtype.itemsize == 1 and _is_unsigned(path, start, header, order):
        dtype = np.dtype("u1")
        notes.append("unsigned bytes")
    stored, axes = [int(header[name]) for name in ("maps", "mapr", "mapc")], None
    if sorted(stored) == [1, 2, 3] and stored != [3, 2, 1]:
        axes = tuple(stored.index(axis) for axis in (3, 2, 1))
        notes.append("axes put in the order z, y, x")
    array = Mapped(path, dtype, offset, shape, axes=axes)
    if is_packed(path):
        found = replace(raw_array(array, array.end), open=partial(_unpacked, path, array))
    else:
        found = raw_array(array, path.stat().st_size)
    if found.fault is not None and header["map"] != b"MAP " and sorted(stored) != [1, 2, 3]:
        raise ValueError("it has no MRC header")
    pixel_size = float(header["cella"]["x"]) / int(header["mx"]) if header["mx"] > 0 else 0.0
    known = pixel_size if 0 < pixel_size < math.inf else None
    return {"": replace(found, pixel_size=known, notes=tuple(notes))}


def _header(path: Path, start: bytes) -> tuple[Any, str]:
    """With its byte order. Real stacks often lack the machine stamp, and are sound otherwise."""
    from mrcfile.dtypes import HEADER_DTYPE

    is_short, start = len(start) < _HEADER_BYTES, start.ljust(_HEADER_BYTES, b"\0")
    is_big = np.frombuffer(start, HEADER_DTYPE)[0]["machst"][0] == 0x11
    for order in "><" if is_big else "<>":
        header = np.frombuffer(start, HEADER_DTYPE.newbyteorder(order))[0]
        if (mode := int(header["mode"])) in _MODES:
            if is_short:
                raise EOFError("it is shorter than a header")
            return header, order
        if mode in _RARE_MODES:
            raise Unreadable(
                f"{path} holds {_RARE_MODES[mode]} (MRC mode {mode}); convert it to mode 2."
            )
    raise ValueError("its header has no known mode")


def _is_unsigned(path: Path, start: bytes, header: Any, order: str) -> bool:
    """The standard of 2014 has signed bytes, but IMOD and older programs wrote unsigned ones."""
    stamp, flags = np.frombuffer(start, f"{order}i4", 2, _IMOD_PLACE)
    if stamp == _IMOD_STAMP:
        return not flags & 1
    low, high = header["dmin"], header["dmax"]
    if low < high and (low < 0 or high > 127):
        return bool(low >= 0)
    if header["nversion"] // 10 == 2014:
        return False
    # Read the wrong way, values wrap around, and so spread more widely.
    with open_unpacked(path) as file:
        file.seek(_HEADER_BYTES + int(header["nsymbt"]))
        pixels = np.frombuffer(file.read(1 << 16), "u1")
    return bool(len(pixels) and pixels.var() < 0.99 * pixels.view("i1").var())


@contextmanager
def _unpacked(path: Path, array: Mapped) -> Iterator[Mapped]:
    with open_unpacked(path) as file, tempfile.TemporaryFile() as spool:
        shutil.copyfileobj(file, spool, 1 << 20)
        if spool.tell() < array.end:
            raise EOFError("its header claims more data than it holds")
        spool.flush()
        yield replace(array, file=spool)
