"""Why an HDF5 dataset cannot be read. For data that it lacks, HDF5 answers with a fill value."""

import importlib
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ._hdf5_file import open_hdf5

# A virtual dataset's sources may be virtual too, or even itself.
_DEEPEST = 4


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
