"""The reader of text files: it cuts their lines into batches."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from .._util.checks import as_tensor
from ._batch import Batch, Chunk, Reader, batch_rows
from .formats import Lines, ReadOptions, TextTable, is_whole_line

# Text takes many times the memory of its numbers, so its batches are this much smaller.
# Checkpoints count these batches, so this must not change.
_BATCH_DIVISOR = 16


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
