"""The binary formats by suffix. Each lists a file's arrays, from its headers where it can."""

from collections.abc import Callable
from pathlib import Path

from ._faults import PACKED_SUFFIXES, Unreadable, diagnosed, format_suffix
from ._hdf5 import list_hdf5
from ._matlab import list_mat
from ._mrc import list_mrc
from ._numpy import list_npy, list_npz
from ._parquet import list_parquet
from ._stored import StoredArray
from ._torch import list_pt

ARRAY_FORMATS: dict[str, Callable[[Path, int], dict[str, StoredArray]]] = {
    ".npy": list_npy,
    ".npz": list_npz,
    ".pt": list_pt,
    ".pth": list_pt,
    ".mat": list_mat,
    ".h5": list_hdf5,
    ".hdf5": list_hdf5,
    ".hdf": list_hdf5,
    ".mrc": list_mrc,
    ".mrcs": list_mrc,
    ".map": list_mrc,
    ".parquet": list_parquet,
}


def list_arrays(path: Path, ndim: int, suffix: str | None = None) -> dict[str, StoredArray]:
    """A file's arrays by name, for a reader of observations of ``ndim`` dimensions.

    ``suffix`` is that of its format, if its name may not have it.
    """
    lister = ARRAY_FORMATS[suffix or format_suffix(path)]
    if path.suffix.lower() in PACKED_SUFFIXES and lister is not list_mrc:
        raise Unreadable(f"{path} is compressed, which only text and MRC may be; unpack it first.")
    with diagnosed(path):
        return lister(path, ndim)
