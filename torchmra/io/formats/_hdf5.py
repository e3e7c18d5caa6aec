"""HDF5, with the layouts that MATLAB's v7.3, EMAN2 and pandas give it."""

import errno
import importlib
import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._columns import EXCERPT_ROWS
from ._faults import Unreadable
from ._layout import are_even
from ._stored import StoredArray

MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)
}
SPARSE = StoredArray.unreadable("sparse", "is a sparse matrix. Save full() of it")
OBJECT = StoredArray.unreadable(
    "table, string or other object",
    "is a table, string or other object, which only MATLAB reads. Save table2array() of it",
)

# What file systems without locks answer; the last is Linux's own ENOTSUPP.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, 524)

# HDF5's own fill value marks missing data only if it is this large; 0 or -1 may well be data.
_LEAST_MARKER = 999

# A virtual dataset's sources may be virtual too, or even itself.
_DEEPEST = 4

EMAN_IMAGES = "MDF/images"

_REMEDY = "Give pandas.read_hdf() of it in Python, or save it with to_parquet"


# MATLAB's kinds of variable, which its old format and its HDF5 one share.


def cell_array(shapes: Sequence[tuple[int, ...]]) -> StoredArray:
    """Elements of these shapes, each an observation. The caller says how to open it."""
    distinct = {tuple(length for length in shape if length != 1) for shape in shapes}
    if len(distinct) == 1:
        shape = (len(shapes), *distinct.pop())
        return StoredArray(shape, nullcontext, kind="cell array", layout="rows")
    fault = "is a cell array whose elements differ in size. Bring them to one size"
    typical = sum(map(math.prod, shapes)) // len(shapes)
    return replace(StoredArray.unreadable("cell array", fault), shape=(len(shapes), typical))


# Opening an HDF5 file, and walking through it along its links.


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno in _NO_LOCKS:
            return h5py.File(path, "r", locking=False)
        if isinstance(error, BlockingIOError) or "already open for write" in str(error):
            raise Unreadable(
                f"{path} is locked by a program that has it open for writing. Close it there; "
                "if that program has crashed, run h5clear -s on the file."
            ) from error
        raise


@dataclass(frozen=True)
class Entry:
    name: str
    item: Any
    """A group or a dataset, or a link that leads nowhere."""
    alias: bool
    """Whether it has come up before, under another name."""


def walk(file: Any) -> Iterator[Entry]:
    """Everything in a file. Links come last, so that each item is first met by its own name."""
    import h5py

    seen = {file["/"].id}
    waiting = deque((file, name, name, False) for name in file if not name.startswith("#"))
    linked: deque[tuple[Any, str, str, bool]] = deque()
    while waiting or linked:
        was_put_off = not waiting
        group, key, name, in_alias = (waiting or linked).popleft()
        link = group.get(key, getlink=True)
        if not was_put_off and not isinstance(link, h5py.HardLink):
            linked.append((group, key, name, in_alias))
            continue
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            yield Entry(name, link, in_alias)
            continue
        alias = item.id in seen
        seen.add(item.id)
        yield Entry(name, item, alias)
        # Going only one level into groups that came up before ends every cycle.
        if isinstance(item, h5py.Group) and not (alias and in_alias):
            waiting.extend((item, key, f"{name}/{key}", alias) for key in item)


# Listing a file's arrays.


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


# Why an HDF5 dataset cannot be read. For data that it lacks, HDF5 answers with a fill value.


def dataset_fault(dataset: Any, depth: int = 0) -> str | None:
    if dataset.is_virtual:
        return _virtual_fault(dataset, depth)
    if dataset.chunks:
        sizes = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() >= math.prod(-(-size // chunk) for size, chunk in sizes)
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not whole:
        return (
            f"has the shape {dataset.shape}, which is more data than it holds: parts of it were "
            "never written. Write all of it, or resize it"
        )
    return _filter_fault(dataset)


def _filter_fault(dataset: Any) -> str | None:
    import h5py

    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")  # It registers its filters as it loads.
        if not h5py.h5z.filter_avail(code):
            called = name.decode(errors="replace").split(";")[0][:40] or code
            return (
                f"is compressed by the HDF5 filter {called!r}, which is not installed. "
                "Run: pip install hdf5plugin"
            )
    return None


def _virtual_fault(dataset: Any, depth: int) -> str | None:
    import h5py

    if depth > _DEEPEST:
        return "is a virtual dataset whose sources never end. Write it again"
    covered = 0
    for source in dataset.virtual_sources():
        if "%b" in source.file_name + source.dset_name:
            return None  # HDF5 sizes such a series by the sources that it finds.
        where = f"draws on {source.dset_name!r} in {source.file_name}"
        if (path := _source_path(Path(dataset.file.filename), source.file_name)) is None:
            return f"{where}, a file that is missing. Put it beside this one"
        with open_hdf5(path) as file:
            part = file.get(source.dset_name)
            if not isinstance(part, h5py.Dataset):
                return f"{where}, which holds no such dataset. Put the right file there"
            if (fault := dataset_fault(part, depth + 1)) is not None:
                return f"{where}, which {fault}"
            try:
                needed = source.vspace.get_select_npoints()
                ends = source.src_space.get_select_bounds() if source.src_space.shape else None
            except (RuntimeError, ValueError):
                return None  # The selection has no end, and grows with its source.
            beyond = ends is not None and any(map(int.__ge__, ends[1], part.shape))
            if part.size < needed or beyond:
                return f"{where}, which holds too little. Put the complete file there"
        covered += needed
    if covered < dataset.size:
        return "is a virtual dataset with parts that have no source. Map them, or make it smaller"
    return None


def _source_path(holder: Path, name: str) -> Path | None:
    """Where HDF5 will find it."""
    if name == ".":
        return holder
    given = Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(holder.parent))
    folders = [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [holder.parent, Path(), holder.resolve().parent]
    relative = given.name if given.is_absolute() else given
    places = [given] if given.is_absolute() else []
    places += [folder / relative for folder in folders]
    return next((place for place in places if place.is_file()), None)


# EMAN2's stacks: HDF5 files with one group for each image.


def eman_stack(path: Path, file: Any) -> StoredArray | None:
    """The images of an open HDF5 ``file`` in the order of their numbers, if it is EMAN2's."""
    numbers = sorted(int(name) for name in file.get(EMAN_IMAGES, ()) if name.isdecimal())
    if not numbers or (first := file.get(f"{EMAN_IMAGES}/{numbers[0]}/image")) is None:
        return None

    @contextmanager
    def opened() -> Iterator[_Stack]:
        with open_hdf5(path) as again:
            yield _Stack(again[EMAN_IMAGES], np.array(numbers), shape)

    shape = first.shape[1:] if first.ndim == 3 and len(first) == 1 else first.shape
    if len(shape) != 2:
        return None
    # EMAN2 writes 1 where it was never told the pixel size.
    pixel_size = _attribute(first.parent, "apix_x")
    known = None if pixel_size in (0, 1) else pixel_size
    return StoredArray((len(numbers), *shape), opened, pixel_size=known, kind="EMAN2 stack")


@dataclass(frozen=True, eq=False)
class _Stack:
    groups: Any
    numbers: Array
    shape: tuple[int, ...]

    def __getitem__(self, index: slice | Array) -> Array:
        return np.stack([self._image(number) for number in self.numbers[index]])

    def _image(self, number: int) -> Array:
        group = self.groups[str(number)]
        image: Array = group["image"][()].astype(np.float32)
        if image.shape[-2:] != self.shape:
            raise ValueError(f"image {number} has shape {image.shape}, not {self.shape}")
        # A compressed image is whole numbers, over a range of its own.
        bits = int(_attribute(group, "stored_renderbits"))
        low, high = _attribute(group, "stored_rendermin"), _attribute(group, "stored_rendermax")
        if bits > 0 and high != low:
            image = low + image * ((high - low) / (2**bits - 1))
        return image.reshape(self.shape)


def _attribute(group: Any, name: str) -> float:
    return float(np.ravel(group.attrs.get(f"EMAN.{name}", 0))[0])


# DataFrames that ``to_hdf`` wrote. pandas itself would unpickle parts of them, and run code.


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
