"""Observations in files: finding them, opening them, and streaming them in order."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from torch import Tensor

from .._checks import MAX_L, check_choice
from .._storage import RESULT_FILES, PathLike, archive_kind
from . import _arrays, _text
from ._batch import Batch, Chunk, Reader, ReadOptions

_SUFFIXES = (*_arrays.FORMATS, *_text.SUFFIXES)


class ObservationFiles:
    """A source that streams files, for when a plain path needs options.

    Iterating over it gives batches ``(n, L)``. The arguments are the command line's flags.

    Parameters
    ----------
    paths : path or list of paths
        Files, folders or glob patterns.
    key : str, optional
        Which array to take from a file that holds several.
    layout : {"rows", "columns"}, optional
        How observations lie. The default is rows, but columns in ``.mat`` files.
    skip_invalid : bool
        Drop observations with NaN, infinity or an empty cell instead of raising an error.
    header, index : bool, optional
        Whether a text file's first line of numbers, or first column of numbers, labels the rest.
        By default this is detected, and an ambiguous file is an error.

    Attributes
    ----------
    skipped : int
        How many observations the latest pass dropped.
    """

    def __init__(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        key: str | None = None,
        layout: Literal["rows", "columns"] | None = None,
        skip_invalid: bool = False,
        header: bool | None = None,
        index: bool | None = None,
    ) -> None:
        if layout is not None:
            check_choice(layout, "layout", "rows", "columns")
        self._paths = find_files(paths)
        self._options = ReadOptions(key, layout, header, index)
        self._skip_invalid = skip_invalid
        self._opened: dict[int, list[Reader]] = {}
        self.skipped = 0

    def __iter__(self) -> Iterator[Tensor]:
        for chunk in self._chunks(1):
            batch = chunk()
            batch.check()
            yield batch.values

    def _readers(self, ndim: int) -> list[Reader]:
        """Every file, opened as observations of ``ndim`` dimensions; no data is read."""
        if ndim not in self._opened:
            options = replace(self._options, ndim=ndim)
            readers = [_open(path, options) for path in self._paths]
            _check_shapes(readers, options)
            self._opened[ndim] = readers
        return self._opened[ndim]

    def _chunks(self, ndim: int) -> Iterator[Chunk]:
        self.skipped = 0
        for reader in self._readers(ndim):
            for chunk in reader.chunks():
                yield partial(self._drop_invalid, chunk) if self._skip_invalid else chunk

    def _drop_invalid(self, chunk: Chunk) -> Batch:
        batch = chunk().without_invalid()
        self.skipped += batch.skipped
        return batch


def find_files(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that paths, folders and patterns name; those of one folder or pattern sorted."""
    found: list[Path] = []
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        if path.is_dir():
            matches = [p for p in sorted(path.iterdir()) if _looks_like_data(p)]
            # Results that were written beside the observations are not more observations.
            if own_kind(path / "result.npz"):
                matches = [p for p in matches if p.name not in RESULT_FILES]
            matches = [p for p in matches if not own_kind(p)] or matches
            if not matches:
                raise FileNotFoundError(f"{path} holds no file ending in {', '.join(_SUFFIXES)}.")
        elif path.exists():
            matches = [path]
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
            f"{repeated} is given {times} times, which would count it so; give it once."
        )
    return found


def own_kind(path: Path) -> str | None:
    return archive_kind(path) if path.suffix.lower() not in _text.SUFFIXES else None


def _looks_like_data(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in _SUFFIXES and path.name[0] not in ".~"


def _open(path: Path, options: ReadOptions) -> Reader:
    suffix = path.suffix.lower()
    if kind := own_kind(path):
        raise ValueError(
            f"{path} is a torchmra {kind} file, but the observations themselves are needed here. "
            "Moments files can be fitted, together with other moments files only."
        )
    if not path.is_file():
        raise ValueError(f"{path} is no regular file, and cannot be read twice; save it first.")
    if suffix in _arrays.FORMATS:
        return _arrays.open_arrays(path, options)
    if suffix in (*_text.SUFFIXES, ""):
        return _text.open_text(path, options)
    raise ValueError(f"{path}: cannot read {suffix} files. Use one of {', '.join(_SUFFIXES)}.")


def _check_shapes(readers: list[Reader], options: ReadOptions) -> None:
    first, count = readers[0], sum(reader.count for reader in readers)
    for reader in readers:
        if reader.shape != first.shape:
            raise ValueError(
                f"Observations have shape {reader.shape} in {reader.path} but {first.shape} in "
                f"{first.path}. Give files that agree, or check --layout."
            )
    if count == 0:
        raise ValueError(f"{first.path} has no observations; check how it was written.")
    if options.ndim != 1:
        return
    [L] = first.shape
    if options.layout is None and count < L:
        raise ValueError(
            f"{first.path} would give N = {count:,} observations of length L = {L:,}, fewer "
            "observations than samples. Say how they lie with --layout rows or --layout columns."
        )
    if not 2 <= L <= MAX_L:
        raise ValueError(
            f"{first.path} has observations of length L = {L:,}, outside the limits of 2 to "
            f"{MAX_L:,}. Check --layout and the separators, or resample them."
        )
