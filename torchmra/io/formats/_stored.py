"""The arrays in a file as its headers describe them, and which one holds the observations."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, Self

import numpy as np

from ..._util.checks import Array
from ._faults import listed, shortened

# No deflate stream expands by more than this factor.
MOST_COMPRESSION = 1032


# An array in a file, as its header describes it.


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


# Which of a file's arrays holds the observations.


@dataclass(frozen=True)
class ChosenArray:
    name: str
    notes: tuple[str, ...]
    left_out: tuple[str, ...]


def choose_array(
    path: Path, arrays: Mapping[str, StoredArray], key: str | None, ndim: int
) -> ChosenArray:
    """For observations of ``ndim`` dimensions. Where another array might be meant, it asks."""
    shown = {name: stored for name, stored in arrays.items() if not stored.alias}
    by_key = key is not None and list(arrays) != [""]
    name = _by_key(path, arrays, key, ndim) if key and by_key else _by_size(path, shown, ndim)
    if (fault := arrays[name].fault) is not None:
        raise ValueError(f"{path}{f': {shortened(name)!r}' if name else ''} {fault}.")
    others = {} if by_key else {other: stored for other, stored in shown.items() if other != name}
    notes = (f"array {name!r}",) if len(shown) > 1 else ()
    return ChosenArray(
        name, notes, tuple(_described({n: s for n, s in others.items() if s.size > 1 or s.fault}))
    )


def _by_key(path: Path, arrays: Mapping[str, StoredArray], key: str, ndim: int) -> str:
    # The fields of MATLAB's structs may be named either way.
    spellings = [key.lstrip("/"), key.replace(".", "/"), key.replace("/", ".")]
    name = next((spelling for spelling in spellings if spelling in arrays), None)
    if name is None or not (arrays[name].fault or len(arrays[name].axes(ndim)) == ndim + 1):
        shown = {key: stored for key, stored in arrays.items() if not stored.alias}
        raise ValueError(
            f"{path} has no array {shortened(spellings[0])!r} of shape {_wanted(ndim)}; it holds: "
            f"{listed(_described(shown)) or 'no numbers'}. Choose one with --key."
        )
    return name


def _by_size(path: Path, arrays: Mapping[str, StoredArray], ndim: int) -> str:
    listing = listed(_described(arrays))
    shapes = {name: [s.shape[axis] for axis in s.axes(ndim)] for name, s in arrays.items()}
    fitting = {name: shape for name, shape in shapes.items() if len(shape) == ndim + 1}
    unknown = [name for name, stored in arrays.items() if stored.may_be_data]
    if not any(min(shape) > 1 for shape in fitting.values()):
        faulty = unknown or [name for name, stored in arrays.items() if stored.fault]
        if faulty:
            return faulty[0]
    if not fitting:
        has_more = ndim == 1 and any(len(shape) == 3 for shape in shapes.values())
        advice = " If a third axis holds channels, give --channel-axis." if has_more else ""
        raise ValueError(
            f"{path} holds no array of numbers of shape {_wanted(ndim)}, "
            f"only: {listing or 'data of other kinds'}. Save the observations in that shape."
            + advice
        )
    # Beside the largest array, one with fewer observations than samples is not the data.
    largest = max(fitting.values(), key=math.prod)
    enough = min(math.prod(largest), min(largest) ** (ndim + 1))
    plausible = [
        name
        for name, shape in fitting.items()
        if shape == largest or (min(shape) > 1 and math.prod(shape) >= enough)
    ]
    # A larger one of more dimensions may be the data, and the one that fits only its labels.
    larger = [
        name
        for name, shape in shapes.items()
        if len(shape) > ndim + 1 and math.prod(shape) > math.prod(largest)
    ]
    if len(plausible) > 1 or larger or unknown:
        raise ValueError(
            f"{path} holds several arrays: {listing}. "
            f"Choose one of shape {_wanted(ndim)} with --key."
        )
    return plausible[0]


def _wanted(ndim: int) -> str:
    return "(N, L)" if ndim == 1 else "(N, H, W) or (N, C, L)"


def _described(arrays: Mapping[str, StoredArray]) -> list[str]:
    """The largest first."""
    ordered = sorted(arrays.items(), key=lambda item: (not item[1].may_be_data, -item[1].size))
    return [f"{shortened(name)} {stored}".strip() for name, stored in ordered]
