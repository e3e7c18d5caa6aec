"""The copying of rows for ``io/_sample.py``."""

from .._util.checks import Array
from .native import kernel


@kernel
def copy_rows(rows: Array, places: Array, store: Array, slots: Array) -> None:
    for j in range(len(places)):
        row, slot = rows[places[j]], store[slots[j]]
        for i in range(len(row)):
            slot[i] = row[i]
