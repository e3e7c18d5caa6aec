"""Parquet: a table of samples, or a column that holds a list of them in each row."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._columns import EXCERPT_ROWS, numbers_in, side_by_side, words_in
from ._faults import Unreadable
from ._layout import are_even_dates
from ._stored import StoredArray

_ROWS_AT_ONCE = 4096


def list_parquet(path: Path, ndim: int) -> dict[str, StoredArray]:
    try:
        import pyarrow as pa
        import pyarrow.parquet
    except ImportError:
        raise Unreadable(f"{path} is Parquet, which needs: pip install pyarrow") from None

    with pyarrow.parquet.ParquetFile(path) as file:
        count, head = file.metadata.num_rows, next(file.iter_batches(EXCERPT_ROWS), None)
        about = file.schema_arrow.pandas_metadata or {}
    if head is None:
        raise Unreadable(f"{path} has no observations; check how it was written.")
    arrays, titles = {}, []
    for field in head.schema:
        if not hasattr(field.type, "value_field"):
            titles += [] if field.name in about.get("index_columns", ()) else [field.name]
        elif pa.types.is_floating(kind := field.type.value_type) or pa.types.is_integer(kind):
            length = len(head[field.name][0].as_py() or ())
            opener = partial(_opened, path, [field.name], partial(_lists, path, length))
            arrays[field.name] = StoredArray((count, length), opener, kind="lists", layout="rows")
    columns = [_plain(head[title]) for title in titles]
    words = {j: words_in(column) for j, column in enumerate(columns) if numbers_in(column) is None}
    # Beside a column of lists, a few plain columns are labels.
    if len(titles) - len(words) > max((array.shape[1] / 2 for array in arrays.values()), default=0):
        opener = partial(_opened, path, titles, partial(_table, set(words)))
        index = [name for name in head.schema.names if name in about.get("index_columns", ())]
        has_times = any(are_even_dates(words_in(_plain(head[name]))) for name in index)
        table = StoredArray(
            (count, len(titles)), opener, titles=tuple(titles), words=words, has_times=has_times
        )
        arrays["table" if arrays else ""] = table
    elif arrays:
        arrays |= {title: StoredArray.unreadable("column", "holds no lists") for title in titles}
    return arrays


def _plain(column: Any) -> Array:
    values: Array = column.to_numpy(zero_copy_only=False)
    return values


def _table(text: set[int], batch: Any) -> Array:
    columns = [None if j in text else numbers_in(_plain(c)) for j, c in enumerate(batch.columns)]
    return side_by_side(columns, len(batch))


def _lists(path: Path, length: int, batch: Any) -> Array:
    [column] = batch.columns
    if column.null_count or (_plain(column.value_lengths()) != length).any():
        raise Unreadable(f"{path} holds lists of different lengths; bring them to one length.")
    return _plain(column.flatten()).reshape(len(batch), length)


@contextmanager
def _opened(
    path: Path, titles: list[str], convert: Callable[[Any], Array]
) -> Iterator["_StreamSlices"]:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
        yield _StreamSlices(lambda: file.iter_batches(_ROWS_AT_ONCE, columns=titles), convert)


class _StreamSlices:
    """Slices of a stream of batches, which are cheap if they come in order."""

    _first: int
    _batch: Any

    def __init__(self, begin: Callable[[], Iterator[Any]], convert: Callable[[Any], Array]) -> None:
        self._begin, self._convert = begin, convert
        self._restart()

    def __getitem__(self, rows: slice) -> Array:
        if rows.start < self._first:
            self._restart()
        parts = []
        while True:
            start = max(rows.start - self._first, 0)
            if start < len(self._batch):
                parts.append(self._convert(self._batch[start : rows.stop - self._first]))
            if self._first + len(self._batch) >= rows.stop:
                return np.concatenate(parts)
            self._first, self._batch = self._first + len(self._batch), next(self._batches)

    def _restart(self) -> None:
        self._batches = self._begin()
        self._first, self._batch = 0, next(self._batches)
