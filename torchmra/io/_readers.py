"""The readers of binary and text files, which cut a file into batches."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from .._util.checks import Array, as_tensor
from ._batch import Batch, Chunk, Reader, batch_rows
from ._particles import header_source
from .formats import (
    EXCERPT_ROWS,
    Excerpt,
    Lines,
    ReadOptions,
    StoredArray,
    TextTable,
    choose_array,
    diagnosed,
    format_suffix,
    is_axis,
    is_whole_line,
    judge_columns,
    layout_doubt,
    list_arrays,
    select,
    spans,
)

# Text takes many times the memory of its numbers, so its batches are this much smaller.
# Checkpoints count these batches, so this must not change.
_BATCH_DIVISOR = 16


# The reader of binary files: it cuts their chosen array into batches.


def open_arrays(path: Path, options: ReadOptions) -> Reader:
    arrays = list_arrays(path, options.ndim)
    choice = choose_array(path, arrays, options.key, options.ndim)
    stored = arrays[choice.name]
    usual = "columns" if format_suffix(path) == ".mat" else "rows"
    by_columns = (stored.layout or options.layout or usual) == "columns"
    opener = _open_plain if stored.titles is None or not stored.size else _open_table
    reader = opener(path, stored, options, by_columns)
    notes = [*choice.notes, *stored.notes, *reader.notes]
    if by_columns:
        notes.append("one to a column")
    return replace(
        reader,
        notes=notes,
        left_out=[*reader.left_out, *choice.left_out],
        pixel_size=stored.pixel_size,
        pixel_size_source=header_source(stored.pixel_size) if stored.pixel_size else None,
        layout_known=stored.layout is not None,
    )


def _open_plain(path: Path, stored: StoredArray, options: ReadOptions, by_columns: bool) -> Reader:
    axes = stored.axes(options.ndim)
    axis = axes.pop(-1 if by_columns != stored.transposed else 0)
    count, shape = stored.shape[axis], tuple(stored.shape[other] for other in axes)
    if stored.transposed:
        shape = shape[::-1]
    places = None if options.columns is None else select(options.columns, shape[0], None, path)

    def take(array: Any, rows: slice) -> Array:
        with diagnosed(path):
            values: Array = array()[(*[slice(None)] * axis, rows) if axis else rows]
        values = np.moveaxis(values, axis, 0)
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        if stored.transposed:
            values = np.moveaxis(values.T, -1, 0)
        values = values.reshape(len(values), *shape)
        if options.ndim == 1 and (rows.start == 0 or rows.stop == count):
            _check_samples(path, values, rows.start, options, by_columns)
        return values if places is None else values[:, places]

    if places is None:
        return Reader(path, shape, count, partial(_chunks, path, stored, count, shape, take))
    chunks = partial(_chunks, path, stored, count, shape, take)
    return Reader(path, (len(places),), count, chunks, notes=[f"samples {spans(places)}"])


def _check_samples(
    path: Path, values: Array, first: int, options: ReadOptions, by_columns: bool
) -> None:
    """An array has no titles, so nothing is dropped from it unasked."""
    head = values[:EXCERPT_ROWS].real.astype(float)
    if first == 0 and options.header is not False and is_axis(head[0], head[1:]):
        raise ValueError(
            f"{path}: its first observation may be an axis, such as times, since no other is in "
            "order. Save the array without it, or read it as data with --no-header."
        )
    if options.columns is None:
        choice = judge_columns(Excerpt.of(values), drops=False)
        if choice.doubts:
            turned = " with its observations as rows" if by_columns else ""
            raise ValueError(f"{path}{turned}: {choice.question()}")


def _open_table(path: Path, stored: StoredArray, options: ReadOptions, by_columns: bool) -> Reader:
    (length, width), left_out = stored.shape, []
    if options.columns is None:
        with diagnosed(path), stored.open() as array:
            head = array[0 : min(length, EXCERPT_ROWS)]
        choice = judge_columns(Excerpt(head, stored.titles, stored.words), options.index)
        if (doubt := layout_doubt(choice, options, length, has_times=stored.has_times)) is not None:
            raise ValueError(f"{path}: {doubt}")
        if choice.doubts:
            raise ValueError(f"{path}: {choice.question()}")
        places, left_out = choice.kept, choice.left_out
    else:
        places = select(options.columns, width, stored.titles, path)
    if text := sorted(set(places) & set(stored.words)):
        raise ValueError(f"{path}: column {text[0] + 1} holds no numbers; correct --columns.")

    def take(array: Any, rows: slice) -> Array:
        with diagnosed(path):
            values: Array = array()[slice(0, length) if by_columns else rows][:, places]
        if options.columns is None and not by_columns and rows.stop == length:
            index = False if options.index is False else None
            if (last := judge_columns(Excerpt.of(values), index, drops=False)).doubts:
                raise ValueError(f"{path}: {last.question(places)}")
        return values.T[rows] if by_columns else values

    count, L = (len(places), length) if by_columns else (length, len(places))
    chunks = partial(_chunks, path, stored, count, (L,), take)
    notes = [f"data in columns {spans(places)}"] if len(places) < width else []
    return Reader(path, (L,), count, chunks, notes=notes, left_out=left_out)


def _chunks(
    path: Path,
    stored: StoredArray,
    count: int,
    shape: tuple[int, ...],
    take: Callable[[Callable[[], Any], slice], Array],
) -> Iterator[Chunk]:
    """``take`` gets the means to open the array, so that an unread batch costs nothing."""
    with ExitStack() as stack:
        array = cache(lambda: stack.enter_context(stored.open()))

        def read(start: int, stop: int) -> Batch:
            values = as_tensor(take(array, slice(start, stop)), str(path))
            return Batch(values, np.arange(start, stop), path)

        step = batch_rows(shape)
        for start in range(0, count, step):
            yield partial(read, start, min(start + step, count))


# The reader of text files: it cuts their lines into batches.


def open_text(path: Path, options: ReadOptions) -> Reader:
    if options.ndim != 1:
        raise ValueError(
            f"{path} is text, which cannot hold images or channels; use MRC, .npy or HDF5."
        )
    table = TextTable.open(path, options)
    width, notes = len(table.dialect.columns), [*table.variable.notes, *table.dialect.notes]
    reader = partial(
        Reader, path, notes=notes, left_out=[*table.dialect.left_out, *table.variable.left_out]
    )

    def parse(lines: Lines, first_row: int) -> Batch:
        values, names = table.parse(lines)
        rows = np.arange(first_row, first_row + len(lines))
        return Batch(as_tensor(values, str(path)), rows, path, lines.numbers, names)

    def by_rows() -> Iterator[Chunk]:
        size = max(batch_rows([width]) // _BATCH_DIVISOR, 1)
        for number, lines in enumerate(table.batches(size)):
            yield partial(parse, lines, number * size)

    def by_columns() -> Iterator[Chunk]:
        def read() -> Batch:
            values = np.concatenate([chunk().values.numpy() for chunk in by_rows()])
            if options.columns is None and is_whole_line(values[-1].real, values[-60:-1].real):
                raise ValueError(
                    f"{path}: its last line may hold labels, since it alone is whole numbers. "
                    "Start it with # to leave it out, or name the columns to read with --columns."
                )
            return Batch(as_tensor(values.T, str(path)), np.arange(width), path)

        yield read

    if options.layout == "columns":
        return reader((sum(map(len, table.lines())),), width, by_columns)
    count = sum(1 for _ in islice(chain.from_iterable(table.lines()), width))
    return reader((width,), count, by_rows, counted=count < width)
