"""MATLAB's kinds of variable, which its old format and its HDF5 one share."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

from ._stored import StoredArray

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
SPARSE = StoredArray.unreadable("sparse", "is a sparse matrix. Save full() of it")
OBJECT = StoredArray.unreadable(
    "table, string or other object",
    "is a table, string or other object, which only MATLAB reads. Save table2array() of it",
)


def cell_array(shapes: Sequence[tuple[int, ...]]) -> StoredArray:
    """Elements of these shapes, each an observation. The caller says how to open it."""
    distinct = {tuple(length for length in shape if length != 1) for shape in shapes}
    if len(distinct) == 1:
        shape = (len(shapes), *distinct.pop())
        return StoredArray(shape, nullcontext, kind="cell array", layout="rows")
    fault = "is a cell array whose elements differ in size. Bring them to one size"
    typical = sum(map(math.prod, shapes)) // len(shapes)
    return replace(StoredArray.unreadable("cell array", fault), shape=(len(shapes), typical))
