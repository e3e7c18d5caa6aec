"""The binary formats by suffix. Each lists a file's arrays from its headers alone."""

import errno
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ._hdf5 import list_hdf5
from ._matlab import list_mat
from ._mrc import list_mrc
from ._numpy import list_npy, list_npz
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
}


def list_arrays(path: Path, ndim: int) -> dict[str, StoredArray]:
    """A file's arrays by name, for a reader of observations of ``ndim`` dimensions."""
    with as_damage(path):
        return ARRAY_FORMATS[path.suffix.lower()](path, ndim)


@contextmanager
def as_damage(path: Path) -> Iterator[None]:
    """Report whatever a format's library makes of a broken file in one way."""
    try:
        yield
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"{path} is damaged, or holds objects whose loading could run code. "
            "Save a plain tensor, or a dict of them."
        ) from error
    except (PermissionError, FileNotFoundError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise OSError(
                f"No space left to unpack {path}; set TMPDIR to a larger disk."
            ) from error
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise ValueError(
            f"{path} is truncated, damaged or no {path.suffix} file ({cause}). "
            "Copy or write it again."
        ) from error
