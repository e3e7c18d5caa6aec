"""An array in a file, as its header describes it."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._checks import Array

# No deflate stream expands by more than this factor.
MOST_COMPRESSION = 1032


@dataclass(frozen=True)
class StoredArray:
    """An array of numbers in a file."""

    shape: tuple[int, ...]
    open: Callable[[], AbstractContextManager[Any]]
    """Gives something that can be sliced like the array."""
    whole: bool = True
    """Whether the file holds as much data as its header claims."""
    transposed: bool = False
    pixel_size: float | None = None


@dataclass(frozen=True)
class Mapped:
    """A raw array that is mapped anew for each slice, so that pages are let go with the batch."""

    file: Path | IO[bytes]
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    fortran: bool = False

    def __getitem__(self, index: Any) -> Array:
        order: Any = "F" if self.fortran else "C"
        return np.asarray(
            np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order)[index]
        )

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def raw_array(array: Mapped, size: int) -> StoredArray:
    return StoredArray(array.shape, partial(nullcontext, array), whole=array.end <= size)
