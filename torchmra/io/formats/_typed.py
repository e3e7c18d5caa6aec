"""The columns of tables that have types: DataFrames and Parquet."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._util.checks import Array


def numbers_in(column: Any) -> Array | None:
    """A column's values, with NaN for missing ones; ``None`` if it holds other things."""
    values = np.asarray(column)
    if values.dtype.kind in "biufc":
        return values
    if values.dtype.kind != "O":
        return None
    cells = [np.nan if _is_missing(cell) else cell for cell in values.tolist()]
    if not all(isinstance(cell, numbers.Number) for cell in cells):
        return None
    return np.array(cells, complex if any(isinstance(cell, complex) for cell in cells) else float)


def words_in(column: Any) -> list[str]:
    return [str(cell)[:200] for cell in np.asarray(column)]


def side_by_side(columns: Sequence[Array | None], count: int) -> Array:
    """``(count, len(columns))``, with NaN where there is no column."""
    dtype = np.result_type("f4", *{column.dtype for column in columns if column is not None})
    values = np.empty((len(columns), count), dtype)
    for row, column in zip(values, columns, strict=True):
        row[:] = np.nan if column is None else column
    return values.T


def _is_missing(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType"
