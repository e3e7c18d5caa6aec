"""MATLAB's ``.mat``."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

from .._checks import Array
from ._hdf5 import MATLAB_NUMBERS, list_hdf5
from ._stored import MOST_COMPRESSION, StoredArray


def list_mat(path: Path, ndim: int) -> dict[str, StoredArray]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return list_hdf5(path, ndim, matlab=True)
    with path.open("rb") as file:
        if file.read(12) == b"# Created by":
            raise ValueError("it is in Octave's text format; save it with -v7")

    def load(name: str) -> AbstractContextManager[Array]:
        return nullcontext(scipy.io.loadmat(str(path), variable_names=[name])[name])

    room = path.stat().st_size * MOST_COMPRESSION
    return {
        name: StoredArray(shape, partial(load, name), whole=math.prod(shape) <= room)
        for name, shape, kind in scipy.io.whosmat(str(path))
        if kind in MATLAB_NUMBERS
    }
