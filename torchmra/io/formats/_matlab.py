"""MATLAB's ``.mat``."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._faults import Unreadable
from ._hdf5 import MATLAB_NUMBERS, OBJECT, SPARSE, cell_array, list_hdf5
from ._stored import MOST_COMPRESSION, StoredArray, truncation


def list_mat(path: Path, ndim: int) -> dict[str, StoredArray]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return list_hdf5(path, ndim, matlab=True)
    _refuse_text(path)
    try:
        variables = scipy.io.whosmat(str(path))
    except TypeError:  # It cannot list a file that holds an object.
        return _list_loaded(path, None)
    room, arrays = path.stat().st_size * MOST_COMPRESSION, {}
    for name, shape, kind in variables:
        if kind in MATLAB_NUMBERS and not name.startswith("__"):
            fault = truncation(shape, whole=math.prod(shape) <= room)
            arrays[name] = StoredArray(shape, partial(_opened, path, name), fault)
    nested = [name for name, _, kind in variables if kind in ("struct", "cell", "sparse")]
    return arrays | (_list_loaded(path, nested) if nested else {})


def _refuse_text(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(256)
    is_text = start.isascii() and b"\0" not in start and not start.startswith(b"MATLAB")
    if (is_text and b"\n" in start) or (is_text and len(start) == 256):
        raise Unreadable(
            f"{path} is text, as Octave and save -ascii write it, and no binary .mat file. "
            "Rename it to end in .txt, or save it with -v7."
        )


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # All objects have the same name, which it warns of.
        loaded = scipy.io.loadmat(str(path), variable_names=names)
    return {name: value for name, value in loaded.items() if not name.startswith("__")}


def _list_loaded(path: Path, names: list[str] | None) -> dict[str, StoredArray]:
    """What is inside structs and cells shows only once they are loaded. It is let go again."""
    arrays = {}
    for variable, value in _load(path, names).items():
        for name, stored, _ in _contents(variable, value):
            arrays[name] = replace(stored, open=partial(_opened, path, name))
    return arrays


def _opened(path: Path, name: str) -> AbstractContextManager[Array]:
    variable = name.partition(".")[0]
    contents = _contents(variable, _load(path, [variable])[variable])
    values = next(values for key, _, values in contents if key == name)
    if isinstance(values, list):
        values = np.stack([element.squeeze() for element in values])
    return nullcontext(values)


def _contents(name: str, value: Any) -> Iterator[tuple[str, StoredArray, Any]]:
    """Each array in a variable, with its values: for a cell array, the list of its elements."""
    import scipy.io
    import scipy.sparse

    if scipy.sparse.issparse(value):
        yield name, replace(SPARSE, shape=value.shape), None
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        yield "an object" if name == "None" else name, OBJECT, None
    elif type(value) is not np.ndarray:
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            yield from _contents(f"{name}.{field}", value[field])
    elif value.dtype.kind in "biufc":
        yield name, StoredArray(value.shape, nullcontext), value
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _contents(name, value.item())
    elif value.dtype.kind == "O" and value.size:
        elements = list(value.ravel("F"))
        if all(
            type(element) is np.ndarray and element.dtype.kind in "biufc" for element in elements
        ):
            yield name, cell_array([element.shape for element in elements]), elements
