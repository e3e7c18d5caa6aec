"""Readers of the binary formats. Each lists a file's arrays from its headers alone."""

import errno
import math
import pickle
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .._checks import Array, as_tensor
from ._batch import Batch, Chunk, Reader, ReadOptions, batch_rows

# No deflate stream expands by more than this factor.
_MOST_COMPRESSION = 1032
_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}


@dataclass(frozen=True)
class _Stored:
    """An array of numbers in a file."""

    shape: tuple[int, ...]
    open: Callable[[], AbstractContextManager[Any]]
    """Gives something that can be sliced like the array."""
    whole: bool = True
    """Whether the file holds as much data as its header claims."""
    transposed: bool = False
    pixel_size: float | None = None


@dataclass(frozen=True)
class _Mapped:
    """A raw array that is mapped anew for each slice, so that pages are let go with the batch."""

    file: Path | IO[bytes]
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    fortran: bool = False

    def __getitem__(self, index: Any) -> Array:
        order: Any = "F" if self.fortran else "C"
        return np.asarray(
            np.memmap(self.file, self.dtype, "r", self.offset, self.shape, order)[index]
        )

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def open_arrays(path: Path, options: ReadOptions) -> Reader:
    with _as_damage(path):
        arrays = FORMATS[path.suffix.lower()](path, options.ndim)
    name = _choose(path, arrays, options)
    stored = arrays[name]
    if not stored.whole:
        raise ValueError(
            f"{path} is truncated: its header claims an array of shape {stored.shape}, "
            "which is more data than it holds. Copy or write it again."
        )
    layout = options.layout or ("columns" if path.suffix.lower() == ".mat" else "rows")
    last = (layout == "columns") != stored.transposed
    count, *shape = np.roll(stored.shape, int(last)).tolist()

    def chunks() -> Iterator[Chunk]:
        with ExitStack() as stack:
            array = cache(lambda: stack.enter_context(stored.open()))

            def read(start: int, stop: int) -> Batch:
                with _as_damage(path):
                    rows = slice(start, stop)
                    values = np.moveaxis(array()[..., rows], -1, 0) if last else array()[rows]
                if isinstance(values, np.ndarray) and values.dtype.names:
                    values = values["real"] + 1j * values["imag"]
                if stored.transposed and options.ndim == 2:
                    values = values.swapaxes(1, 2)
                return Batch(as_tensor(values, str(path)), np.arange(start, stop), path)

            step = batch_rows(shape)
            for start in range(0, count, step):
                yield partial(read, start, min(start + step, count))

    notes = [f"array {name!r}"] * (len(arrays) > 1) + ["one to a column"] * (layout == "columns")
    return Reader(path, tuple(shape), count, chunks, notes=notes, pixel_size=stored.pixel_size)


def _choose(path: Path, arrays: Mapping[str, _Stored], options: ReadOptions) -> str:
    listing = ", ".join(f"{name} {stored.shape}".strip() for name, stored in arrays.items())
    wanted = "(N, L)" if options.ndim == 1 else "(N, H, W)"
    fitting = {name: s.shape for name, s in arrays.items() if len(s.shape) == options.ndim + 1}
    if options.key is not None and list(arrays) != [""]:
        if (key := options.key.lstrip("/")) not in fitting:
            raise ValueError(
                f"{path} has no array {key!r} of shape {wanted}; it holds: {listing}. "
                "Choose one with --key."
            )
        return key
    if not fitting:
        raise ValueError(
            f"{path} holds no array of numbers of shape {wanted}, "
            f"only: {listing or 'data of other kinds'}. Save the observations in that shape."
        )
    # Beside the largest array, one with fewer observations than samples is no rival.
    largest = max(fitting.values(), key=math.prod)
    enough = min(math.prod(largest), min(largest) ** (options.ndim + 1))
    plausible = [
        name
        for name, shape in fitting.items()
        if shape == largest or (min(shape) > 1 and math.prod(shape) >= enough)
    ]
    if len(plausible) > 1:
        raise ValueError(f"{path} holds several arrays: {listing}. Choose one with --key.")
    return plausible[0]


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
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


def _npy_header(file: IO[bytes], path: Path) -> _Mapped:
    major, _ = np.lib.format.read_magic(file)
    formats = np.lib.format
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(file)
    return _Mapped(path, dtype, file.tell(), shape, fortran)


def _raw(array: _Mapped, size: int) -> _Stored:
    return _Stored(array.shape, partial(nullcontext, array), whole=array.end <= size)


def _npy(path: Path, ndim: int) -> dict[str, _Stored]:
    with path.open("rb") as file:
        array = _npy_header(file, path)
    return {"": _raw(array, path.stat().st_size)} if array.dtype.kind in "biufc" else {}


def _npz(path: Path, ndim: int) -> dict[str, _Stored]:
    @contextmanager
    def unpack(member: str, array: _Mapped) -> Iterator[_Mapped]:
        # A temporary file bounds memory for either order and layout, and the checksum is tested.
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryFile() as spool:
            with archive.open(member) as file:
                shutil.copyfileobj(file, spool, 1 << 20)
            spool.flush()
            yield replace(array, file=spool)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as file:
                array = _npy_header(file, path)
            if array.dtype.kind in "biufc":
                whole = array.end <= min(member.file_size, path.stat().st_size * _MOST_COMPRESSION)
                opener = partial(unpack, member.filename, array)
                arrays[member.filename[:-4]] = _Stored(array.shape, opener, whole)
    return arrays


def _pt(path: Path, ndim: int) -> dict[str, _Stored]:
    def load() -> dict[str, torch.Tensor]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        return dict(_tensors(saved, ""))

    @contextmanager
    def sliceable(name: str) -> Iterator[_Sliced]:
        yield _Sliced(load()[name])

    return {
        name: _Stored(
            tuple(tensor.shape),
            partial(sliceable, name),
            whole=tensor.nbytes <= tensor.untyped_storage().nbytes(),
        )
        for name, tensor in load().items()
    }


@dataclass(frozen=True)
class _Sliced:
    """A tensor whose slices are arrays, including those of types that NumPy lacks."""

    tensor: torch.Tensor

    def __getitem__(self, index: Any) -> Array:
        return as_tensor(self.tensor[index], "The tensor").numpy(force=True)


def _tensors(saved: object, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(saved, torch.Tensor) and saved.layout == torch.strided:
        yield name, saved
    elif isinstance(saved, Mapping | list | tuple):
        for key, value in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(value, f"{name}/{key}".lstrip("/"))


def _hdf5(path: Path, ndim: int, *, matlab: bool = False) -> dict[str, _Stored]:
    import h5py

    @contextmanager
    def dataset(name: str) -> Iterator[Any]:
        with h5py.File(path, "r") as file:
            yield file[name]

    arrays = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).decode()
        numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
        if not numeric or kind not in _MATLAB_NUMBERS:
            return
        # HDF5 answers with a fill value for data that was never written.
        if item.chunks:
            grid = (-(-size // chunk) for size, chunk in zip(item.shape, item.chunks, strict=True))
            whole = item.id.get_num_chunks() >= math.prod(grid)
        else:
            whole = item.is_virtual or item.id.get_storage_size() >= item.nbytes
        arrays[name] = _Stored(item.shape, partial(dataset, name), whole, transposed=matlab)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _mat(path: Path, ndim: int) -> dict[str, _Stored]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _hdf5(path, ndim, matlab=True)
    with path.open("rb") as file:
        if file.read(12) == b"# Created by":
            raise ValueError("it is in Octave's text format; save it with -v7")

    def load(name: str) -> AbstractContextManager[Array]:
        return nullcontext(scipy.io.loadmat(str(path), variable_names=[name])[name])

    room = path.stat().st_size * _MOST_COMPRESSION
    return {
        name: _Stored(shape, partial(load, name), whole=math.prod(shape) <= room)
        for name, shape, kind in scipy.io.whosmat(str(path))
        if kind in _MATLAB_NUMBERS
    }


def _mrc(path: Path, ndim: int) -> dict[str, _Stored]:
    import mrcfile

    with warnings.catch_warnings():
        # Real stacks often lack the map identifier or the machine stamp, and are sound otherwise.
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    if min(shape) < 0 or header.nsymbt < 0:
        raise ValueError("its header has a negative size")
    if ndim == 1 and 1 in shape[:2]:
        shape = (shape[0] * shape[1], shape[2])
    dtype = mrcfile.utils.data_dtype_from_header(header)
    array = _Mapped(path, dtype, header.nbytes + int(header.nsymbt), shape)
    pixel_size = float(header.cella.x) / int(header.mx) if header.mx > 0 else 0.0
    return {"": replace(_raw(array, path.stat().st_size), pixel_size=pixel_size or None)}


FORMATS: dict[str, Callable[[Path, int], dict[str, _Stored]]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".pt": _pt,
    ".pth": _pt,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".hdf": _hdf5,
    ".mrc": _mrc,
    ".mrcs": _mrc,
}
