"""DataFrames that ``to_hdf`` wrote. pandas itself would unpickle parts of them, and run code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._columns import EXCERPT_ROWS
from ._hdf5_faults import dataset_fault
from ._hdf5_file import open_hdf5
from ._layout import are_even
from ._stored import StoredArray

_REMEDY = "Give pandas.read_hdf() of it in Python, or save it with to_parquet"


def pandas_frame(path: Path, name: str, group: Any) -> StoredArray | None:
    """An HDF5 group as one table, if it is a DataFrame. Its blocks each hold one type."""
    kind = np.bytes_(group.attrs.get("pandas_type", "")).decode()
    if "frame" not in kind:
        return None
    if kind != "frame":
        fault = f"is a pandas store of format='table', whose titles are pickled. {_REMEDY}"
        return StoredArray.unreadable("pandas store", fault, may_be_data=True)
    blocks = [f"block{i}" for i in range(int(group.attrs["nblocks"]))]
    if "axis0" not in group or group["axis0"].dtype.kind == "O":
        if len(blocks) == 1:
            return None  # Its one block is the whole table, if without titles.
        fault = f"is a pandas store whose titles are pickled or have several levels. {_REMEDY}"
        return StoredArray.unreadable("pandas store", fault, may_be_data=True)
    titles = _titles(group["axis0"])
    place_of = {title: j for j, title in enumerate(titles)}
    numeric = {
        f"{block}_values": [place_of[title] for title in _titles(group[f"{block}_items"])]
        for block in blocks
        if _holds_numbers(group[f"{block}_values"])
    }
    if not numeric:
        return StoredArray.unreadable("pandas store", "holds no numbers. Save them as such")

    @contextmanager
    def opened() -> Iterator[_Blocks]:
        with open_hdf5(path) as file:
            yield _Blocks(file[name], numeric, len(titles))

    covered = {j for places in numeric.values() for j in places}
    return StoredArray(
        (len(group[next(iter(numeric))]), len(titles)),
        opened,
        next(filter(None, (dataset_fault(group[block]) for block in numeric)), None),
        kind="pandas store",
        titles=tuple(titles),
        words={j: [] for j in range(len(titles)) if j not in covered},
        has_times=_are_times(group.get("axis1")),
    )


def _are_times(index: Any) -> bool:
    kind = b"" if index is None else np.bytes_(index.attrs.get("kind", ""))
    return kind.startswith((b"datetime64", b"timedelta64")) and are_even(index[:EXCERPT_ROWS])


@dataclass(frozen=True, eq=False)
class _Blocks:
    group: Any
    places: dict[str, list[int]]
    width: int

    def __getitem__(self, rows: slice) -> Array:
        parts = [self.group[block][rows] for block in self.places]
        values = np.full((len(parts[0]), self.width), np.nan, np.result_type("f4", *parts))
        for part, places in zip(parts, self.places.values(), strict=True):
            values[:, places] = part
        return values


def _holds_numbers(block: Any) -> bool:
    """Dates are stored as numbers too, with a ``value_type``."""
    return block.ndim == 2 and block.dtype.kind in "biufc" and "value_type" not in block.attrs


def _titles(dataset: Any) -> list[str]:
    values = dataset[()].tolist()
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
