"""NumPy's ``.npy`` and ``.npz``."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from ._stored import MOST_COMPRESSION, Mapped, StoredArray, raw_array, truncation

# NumPy's own limit of 10,000 bytes is too low for a table of some hundred fields.
_LONGEST_HEADER = 1 << 20


def list_npy(path: Path, ndim: int) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        array = npy_header(file, path)
    if array.dtype.kind in "biufc":
        return {"": raw_array(array, path.stat().st_size)}
    return {"": _of_other_things(array)} if array.dtype.kind in "OV" else {}


def list_npz(path: Path, ndim: int) -> dict[str, StoredArray]:
    @contextmanager
    def unpack(member: str, array: Mapped) -> Iterator[Mapped]:
        # A temporary file bounds memory for either order and layout, and the checksum is tested.
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryFile() as spool:
            with archive.open(member) as file:
                shutil.copyfileobj(file, spool, 1 << 20)
            spool.flush()
            yield replace(array, file=spool)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                array = npy_header(file, path)
            if array.dtype.kind in "biufc":
                whole = array.end <= min(member.file_size, path.stat().st_size * MOST_COMPRESSION)
                opener = partial(unpack, member.filename, array)
                fault = truncation(array.shape, whole=whole)
                arrays[member.filename[:-4]] = StoredArray(array.shape, opener, fault)
            elif array.dtype.kind in "OV":
                arrays[member.filename[:-4]] = _of_other_things(array)
    return arrays


def _of_other_things(array: Mapped) -> StoredArray:
    if array.dtype.names:
        kind, cause = "records", "is a table of records"
    else:
        kind, cause = "objects", "holds Python objects, whose loading could run code"
    stored = StoredArray.unreadable(kind, f"{cause}. Save a plain array of numbers")
    return replace(stored, shape=array.shape)


def npy_header(file: IO[bytes], path: Path) -> Mapped:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(file, max_header_size=_LONGEST_HEADER)
    return Mapped(path, dtype, file.tell(), shape, fortran)
