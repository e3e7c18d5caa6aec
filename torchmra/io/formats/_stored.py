"""An array in a file, as its header describes it."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, Self

import numpy as np

from ..._util.checks import Array

# No deflate stream expands by more than this factor.
MOST_COMPRESSION = 1032


@dataclass(frozen=True)
class StoredArray:
    """An array of numbers in a file, or something else that a user may take for one."""

    shape: tuple[int, ...]
    open: Callable[[], AbstractContextManager[Any]]
    """Gives something that can be sliced like the array."""
    fault: str | None = None
    """Why it cannot be read, and the remedy: the rest of a sentence that begins with its name."""
    transposed: bool = False
    pixel_size: float | None = None
    kind: str = ""
    """What the file's format calls it, unless it is a plain array."""
    layout: Literal["rows"] | None = None
    """Set if the format says what one observation is."""
    alias: bool = False
    """Whether it is, or is part of, another of the file's arrays. Only a key chooses it."""
    may_be_data: bool = False
    """Whether it has a fault that hides its size."""
    notes: tuple[str, ...] = ()
    titles: tuple[str, ...] | None = None
    """Of a table's columns."""
    words: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The first cells of a table's columns of text, which read as NaN."""
    has_times: bool = False
    """Whether a table's index is of evenly spaced times."""

    @classmethod
    def unreadable(cls, kind: str, fault: str, *, may_be_data: bool = False) -> Self:
        return cls((), nullcontext, fault, kind=kind, may_be_data=may_be_data)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axes(self, ndim: int) -> list[int]:
        """Those left when axes of length one give way, for observations of ``ndim`` dimensions."""
        ones = [axis for axis, length in enumerate(self.shape) if length == 1]
        spare = ones[::-1][: max(len(self.shape) - ndim - 1, 0)]
        return [axis for axis in range(len(self.shape)) if axis not in spare]

    def __str__(self) -> str:
        shape = self.shape[::-1] if self.transposed else self.shape
        if not self.kind:
            return str(shape)
        return f"({self.kind}, {' x '.join(map(str, shape))})" if shape else f"({self.kind})"


def truncation(shape: tuple[int, ...], *, whole: bool) -> str | None:
    """The fault of an array that is not ``whole``."""
    if whole:
        return None
    return (
        f"is truncated: its header claims an array of shape {shape}, which is more data than it "
        "holds. Copy or write it again"
    )


@dataclass(frozen=True)
class Mapped:
    """A raw array that is mapped anew for each slice, so that pages are let go with the batch."""

    file: Path | IO[bytes]
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    fortran: bool = False
    axes: tuple[int, ...] | None = None
    """The stored axes in the order in which they are given out."""

    def __getitem__(self, index: Any) -> Array:
        order: Any = "F" if self.fortran else "C"
        array = np.asarray(np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order))
        return np.asarray((array if self.axes is None else array.transpose(self.axes))[index])

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def raw_array(array: Mapped, size: int) -> StoredArray:
    shape = array.shape if array.axes is None else tuple(array.shape[i] for i in array.axes)
    fault = truncation(shape, whole=array.end <= size)
    return StoredArray(shape, partial(nullcontext, array), fault)
