"""The files that paths, folders and patterns name."""

import glob
import inspect
import os
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from .._util.storage import PathLike, archive_kind, result_files
from .formats import (
    ARRAY_FORMATS,
    EMAN_IMAGES,
    PACKED_SUFFIXES,
    TEXT_SUFFIXES,
    format_suffix,
    is_own_star,
    list_arrays,
    listed,
    particle_tables_among,
)

SUFFIXES = (*ARRAY_FORMATS, *TEXT_SUFFIXES)
# Beside other data in a folder, these are more often a copy of it than more of it.
_SECOND_CHOICE = (".ts", ".arff", ".map", ".parquet", *PACKED_SUFFIXES)


def with_paths_listed(data: Any) -> Any:
    """``data``, or if it is a search for files, which runs only once, all that it finds."""
    is_search = _is_search(data) if inspect.isgenerator(data) else _makes_paths(data)
    if not is_search:
        return data
    if not (paths := sorted(data)):
        raise FileNotFoundError("The search finds no file; check its folder and its pattern.")
    return paths


def paths_in(data: Any) -> list[PathLike] | None:
    """The paths that ``data`` is or lists. Any other stream is left untouched."""
    if isinstance(data := with_paths_listed(data), str | os.PathLike):
        return [data]
    if not isinstance(data, list | tuple | set | frozenset) or not _are_paths(data):
        return None
    return list(data) if isinstance(data, list | tuple) else sorted(data, key=str)


def find_files(paths: PathLike | Iterable[PathLike]) -> tuple[list[Path], list[Path]]:
    """The files, with those of one folder or pattern sorted, and those that were passed over."""
    found: list[Path] = []
    passed_over: list[Path] = []
    named: Any = paths_in(paths) or paths
    for given in named:
        path = Path(given).expanduser()
        if path.is_dir():
            chosen, others = _in_folder(path)
            found += chosen
            passed_over += others
        elif path.exists():
            found.append(path)
        else:
            names = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
            matches = [p for p in map(Path, names) if p.is_file() and p.suffix != ".checkpoint"]
            if not matches:
                raise FileNotFoundError(f"No file is named or matches {path}; check the path.")
            found += matches
    if not found:
        raise ValueError("The list of files is empty, so there are no observations.")
    [(repeated, times)] = Counter(path.resolve() for path in found).most_common(1)
    if times > 1:
        raise ValueError(
            f"{repeated} is given {times} times, and would be counted as often; give it once."
        )
    return found, passed_over


def own_kind(path: Path) -> str | None:
    return archive_kind(path) if format_suffix(path) not in TEXT_SUFFIXES else None


def holds_stack(path: Path, key: str | None = None) -> bool:
    """Whether a file offers a stack of images, and no table of signals."""
    if format_suffix(path) not in ARRAY_FORMATS or own_kind(path):
        return False
    if key is None and EMAN_IMAGES in list_arrays(path, 2):
        return True
    arrays = list_arrays(path, 1)
    if key is not None and key.lstrip("/") in arrays:
        arrays = {key: arrays[key.lstrip("/")]}
    shapes = [[length for length in array.shape if length > 1] for array in arrays.values()]
    has_table, has_stack = (any(len(shape) == n for shape in shapes) for n in (2, 3))
    return has_stack and not has_table


def _in_folder(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files to read, and the others that could be. A table of particles names its own."""
    files = [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] not in ".~"]
    # Results that were written beside the observations are not more observations.
    if own_kind(folder / "result.npz"):
        results = result_files(folder)
        files = [p for p in files if p.name not in results]
        files = [p for p in files if not is_own_star(p)] or files
    tables = particle_tables_among(files)
    matches = [path for path in files if format_suffix(path) in SUFFIXES]
    matches = [path for path in matches if not own_kind(path)] or matches
    if tables and (not matches or any(map(holds_stack, matches))):
        if len(tables) > 1:
            names = listed([table.name for table in tables])
            raise ValueError(
                f"{folder} has several tables of particles: {names}. Name the one to read, or "
                "name the stacks to read them without CTFs."
            )
        return tables, matches
    if not matches:
        raise FileNotFoundError(
            f"{folder} holds no table of particles, and no file ending in {', '.join(SUFFIXES)}."
        )
    usual = [path for path in matches if path.suffix.lower() not in _SECOND_CHOICE] or matches
    return usual, [*sorted(set(matches) - set(usual)), *tables]


def _are_paths(items: Collection[Any]) -> bool:
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _is_search(generator: Any) -> bool:
    """Whether it comes from ``Path.glob``, ``Path.iterdir``, ``glob.iglob`` or their like."""
    file = Path(generator.gi_code.co_filename)
    in_library = file.is_relative_to(Path(glob.__file__).parent)
    return in_library and (file.stem in ("glob", "pathlib") or file.parent.name == "pathlib")


def _makes_paths(mapping: Any) -> bool:
    """From Python 3.13 on, such a search is a ``map`` of one of its path's methods."""
    if not isinstance(mapping, map):
        return False
    function = mapping.__reduce__()[1][0]
    return function is Path or isinstance(getattr(function, "__self__", None), os.PathLike)
