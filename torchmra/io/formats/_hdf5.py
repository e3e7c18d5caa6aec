"""HDF5, which MATLAB's v7.3 files are too."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._eman import EMAN_IMAGES, eman_stack
from ._hdf5_faults import dataset_fault
from ._hdf5_file import open_hdf5, walk
from ._matlab_kinds import MATLAB_NUMBERS, OBJECT, SPARSE, cell_array
from ._pandas_store import pandas_frame
from ._stored import StoredArray

# HDF5's own fill value marks missing data only if it is this large; 0 or -1 may well be data.
_LEAST_MARKER = 999


def list_hdf5(path: Path, ndim: int, *, matlab: bool = False) -> dict[str, StoredArray]:
    import h5py

    arrays: dict[str, StoredArray] = {}
    with open_hdf5(path) as file:
        if (stack := eman_stack(path, file)) is not None:
            arrays[EMAN_IMAGES] = stack
            if ndim == 2:
                return arrays
        wholes = [f"{name}/" for name in arrays]
        for entry in walk(file):
            if isinstance(entry.item, h5py.Dataset):
                stored = _dataset(path, entry.name, entry.item, matlab)
            elif isinstance(entry.item, h5py.Group):
                is_sparse = "MATLAB_sparse" in entry.item.attrs
                stored = SPARSE if is_sparse else pandas_frame(path, entry.name, entry.item)
                wholes += [] if stored is None else [f"{entry.name}/"]
            else:
                stored = _broken_link(entry.item)
            if stored is not None:
                alias = entry.alias or entry.name.startswith(tuple(wholes))
                arrays[entry.name] = replace(stored, alias=alias)
    return arrays


def _broken_link(link: Any) -> StoredArray | None:
    if not hasattr(link, "path"):
        return None
    file = getattr(link, "filename", None)
    target = f"{link.path!r}" + (f" in {file}" if file else "")
    fault = f"is a link to {target}, which is missing. Put it back"
    return StoredArray.unreadable(f"broken link to {file or link.path}", fault, may_be_data=True)


def _dataset(path: Path, name: str, item: Any, matlab: bool) -> StoredArray | None:
    import h5py

    if item.shape is None or "MATLAB_empty" in item.attrs:
        return None
    if "MATLAB_object_decode" in item.attrs:
        return OBJECT
    if matlab and h5py.check_ref_dtype(item.dtype):
        return _cells(path, name, item)
    if item.dtype.names not in (None, ("real", "imag")) and item.ndim == 1:
        fault = "is a table of records. Save its samples as a plain array"
        return StoredArray.unreadable("records", fault)
    if not _is_numeric(item):
        return None
    coding = _Coding.of(item)
    opener = partial(_opened, path, name, coding.decoding if coding else lambda dataset: dataset)
    notes = coding.notes() if coding else ()
    return StoredArray(item.shape, opener, dataset_fault(item), transposed=matlab, notes=notes)


def _is_numeric(item: Any) -> bool:
    if not hasattr(item, "dtype") or "MATLAB_empty" in item.attrs:
        return False
    kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
    numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
    return numeric and kind in MATLAB_NUMBERS


@contextmanager
def _opened(path: Path, name: str, view: Callable[[Any], Any]) -> Iterator[Any]:
    with open_hdf5(path) as file:
        yield view(file[name])


@dataclass(frozen=True)
class _View:
    slicer: Callable[[Any], Array]

    def __getitem__(self, index: Any) -> Array:
        return self.slicer(index)


def _cells(path: Path, name: str, item: Any) -> StoredArray | None:
    """A MATLAB cell array, or one field of an array of structs."""
    shapes = []
    for reference in item[()].ravel():
        if not _is_numeric(element := item.file[reference]):
            return None
        shapes.append(element.shape[::-1])
    if len(shapes) == 1:
        opener = partial(_opened, path, name, lambda dataset: dataset.file[dataset[()].item()])
        return StoredArray(shapes[0][::-1], opener, transposed=True)

    def view(dataset: Any) -> _View:
        references = dataset[()].ravel()
        return _View(
            lambda rows: np.stack([dataset.file[r][()].T.squeeze() for r in references[rows]])
        )

    return replace(cell_array(shapes), open=partial(_opened, path, name, view)) if shapes else None


@dataclass(frozen=True)
class _Coding:
    """How stored numbers stand for values, by the attributes that netCDF has made usual."""

    scale: float
    offset: float
    missing: tuple[Any, ...]
    unsigned: bool

    @classmethod
    def of(cls, item: Any) -> "_Coding | None":
        def numbers(name: str) -> list[Any]:
            values = np.ravel(item.attrs.get(name, []))
            return list(values.astype(float) if values.dtype.kind in "OSU" else values)

        if item.dtype.kind not in "iuf":
            return None
        missing = [*numbers("_FillValue"), *numbers("missing_value")]
        if abs(float(item.fillvalue)) >= _LEAST_MARKER:
            missing.append(item.fillvalue)
        scales, offsets = numbers("scale_factor") or [1], numbers("add_offset") or [0]
        if len(scales) > 1 or len(offsets) > 1:
            raise ValueError(f"{item.name} has several scale factors or offsets")
        unsigned = item.dtype.kind == "i" and "true" in str(item.attrs.get("_Unsigned")).lower()
        markers = tuple(dict.fromkeys(value for value in missing if np.isfinite(value)))
        coding = cls(float(scales[0]), float(offsets[0]), markers, unsigned)
        return None if coding == cls(1, 0, (), False) else coding

    def notes(self) -> tuple[str, ...]:
        notes = [f"{marker:g} marks missing values" for marker in self.missing[:3]]
        if (self.scale, self.offset) != (1, 0):
            notes.append(f"scaled by {self.scale:g}, plus {self.offset:g}")
        return tuple(notes)

    def decoding(self, dataset: Any) -> _View:
        def decode(index: Any) -> Array:
            raw = dataset[index]
            # A marker given in double precision was rounded with the data.
            markers = np.array(self.missing, raw.dtype if raw.dtype.kind == "f" else None)
            missing = np.isin(raw, markers)
            if self.unsigned:
                raw = raw.view(raw.dtype.str.replace("i", "u"))
            values: Array = np.where(missing, np.nan, raw * self.scale + self.offset)
            return values

        return _View(decode)
