"""Observations in files: finding them, opening them, and streaming them in order."""

import glob
import hashlib
import inspect
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from .._util.checks import FEW_CHANNELS, MAX_L, ONE_RECORDING, check_choice, check_number
from .._util.face import Face, inner
from .._util.storage import PathLike, archive_kind, result_files
from ._batch import Batch, Chunk, Reader, batch_rows, report_left_out
from ._particles import GIVEN, open_particles, same_pixel_size
from ._readers import open_arrays, open_text
from .formats import (
    ARRAY_FORMATS,
    EMAN_IMAGES,
    PACKED_SUFFIXES,
    TABLE_SUFFIXES,
    TEXT_SUFFIXES,
    ParticleOptions,
    ReadOptions,
    as_selection,
    format_suffix,
    is_own_star,
    list_arrays,
    listed,
    particle_tables_among,
)

SUFFIXES = (*ARRAY_FORMATS, *TEXT_SUFFIXES)
# Beside other data in a folder, these are more often a copy of it than more of it.
_SECOND_CHOICE = (".ts", ".arff", ".map", ".parquet", *PACKED_SUFFIXES)


@dataclass(eq=False)
class FileSet:
    """Files of observations, and how to read them."""

    paths: list[Path]
    options: ReadOptions = field(default_factory=ReadOptions)
    skip_invalid: bool = False
    particles: ParticleOptions = field(default_factory=ParticleOptions)
    passed_over: list[Path] = field(default_factory=list)
    """Files of a folder that could be read too, but are not."""
    skipped: int = 0
    """How many observations the latest pass dropped."""
    channel_axis: int | None = None
    """As the command line was given it."""
    _opened: dict[int, list[Reader]] = field(default_factory=dict, init=False)

    def readers(self, ndim: int) -> list[Reader]:
        """Every file, opened as observations of ``ndim`` dimensions; no data is read."""
        if ndim not in self._opened:
            options = replace(self.options, ndim=ndim)
            readers = self._open(options)
            _check_shapes(readers, options)
            self._opened[ndim] = readers
            report_left_out(self.name, self.left_out(ndim))
        return self._opened[ndim]

    @property
    def name(self) -> str:
        more = len(self.paths) - 1
        return f"{self.paths[0]} and {more} more" if more else str(self.paths[0])

    def left_out(self, ndim: int) -> list[str]:
        readers = self.readers(ndim)
        parts = (part for reader in readers for part in reader.left_out)
        used = {path.resolve() for reader in readers for path in reader.parts}
        unused = (str(path) for path in self.passed_over if path.resolve() not in used)
        return [*dict.fromkeys(parts), *unused]

    def chunks(self, ndim: int) -> Iterator[Chunk]:
        self.skipped = 0
        for reader in self.readers(ndim):
            for chunk in reader.chunks():
                yield partial(self._drop_invalid, chunk) if self.skip_invalid else chunk

    def holds_images(self) -> bool:
        if self.channel_axis is not None:
            return False
        return self._has_table() or holds_stack(self.paths[0], self.options.key)

    def fingerprint(self) -> str:
        """Changes with the files and with how they are read. Any write moves a file's ctime.

        What does not apply is left out, so that the checkpoints of earlier releases still match.
        """
        paths = [*self.paths, *(self.readers(2)[0].parts if self._has_table() else ())]
        states = [(str(path.resolve()), path.stat()) for path in paths]
        marks = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in states]
        facts: tuple[object, ...] = (marks, self.options, self.skip_invalid, batch_rows([1]))
        if self.particles != ParticleOptions():
            facts = (*facts, self.particles)
        if self.options.columns is not None:
            facts = (*facts, self.options.columns)
        if self.channel_axis is not None:
            facts = (*facts, f"channel_axis={self.channel_axis}")
        if self._has_table():
            [reader] = self.readers(2)
            assert reader.table is not None
            changes = len(reader.table) - reader.count, int(reader.table.inverted.sum())
            facts = (*facts, changes) if any(changes) else facts
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _has_table(self) -> bool:
        return any(format_suffix(path) in TABLE_SUFFIXES for path in self.paths)

    def _open(self, options: ReadOptions) -> list[Reader]:
        particles = self.particles
        if options.ndim != 1 and options.columns is not None:
            raise ValueError("--columns is not for images or channels; leave it out.")
        if self._has_table():
            if options.ndim != 2 or self.channel_axis is not None:
                raise ValueError(f"{self.paths[0]} lists images, not signals; use torchmra images.")
            return [open_particles(self.paths, particles)]
        if particles.project is not None or particles.phase_flipped:
            raise ValueError(
                "--project and --phase-flipped are for a STAR or .cs file; give one, or leave "
                "them out."
            )
        readers = [_open(path, options) for path in self.paths]
        if (size := particles.pixel_size) is None:
            return readers
        return [replace(reader, pixel_size=size, pixel_size_source=GIVEN) for reader in readers]

    def _drop_invalid(self, chunk: Chunk) -> Batch:
        batch = chunk().without_invalid()
        self.skipped += batch.skipped
        return batch


class ObservationFiles(Face[FileSet]):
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
    columns : str, slice or list, optional
        The columns to read, which are then not judged. Text is as on the command line and counts
        from 1: ``"2-9"``, ``"2-"``, ``"t0:t7"`` by titles, or ``"all"``. A slice, and positions in
        a list, count from 0. Of an array without titles it picks each observation's samples.
    project : path, optional
        The folder that a STAR or ``.cs`` file's image names start from. By default it is the
        nearest one that has them: the file's own, one above it, or the current one.
    pixel_size : float, optional
        Of images, in ångström, in place of what the files say.
    ctf, phase_flipped : bool
        Whether to use such a file's CTFs, and whether its images already have their signs.

    Examples
    --------
    >>> np.savez("recording.npz", beats=np.random.rand(20, 100), noise=np.random.rand(20, 100))
    >>> files = mra.ObservationFiles("recording.npz", key="beats", layout="columns")
    >>> moments = mra.compute_moments(files)
    >>> moments.count, moments.L
    (100, 20)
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
        columns: str | slice | Iterable[int | str] | None = None,
        project: PathLike | None = None,
        pixel_size: float | None = None,
        ctf: bool = True,
        phase_flipped: bool = False,
    ) -> None:
        if layout is not None:
            check_choice(layout, "layout", "rows", "columns")
        if columns is not None and index:
            raise ValueError("--columns says all that --index does; give one of them.")
        selection = None if columns is None else as_selection(columns)
        options = ReadOptions(key, layout, header, index, columns=selection)
        if pixel_size is not None:
            pixel_size = check_number(pixel_size, "pixel_size", positive=True)
        folder = None if project is None else Path(project).expanduser()
        particles = ParticleOptions(folder, pixel_size, ctf, phase_flipped)
        found, passed_over = find_files(paths)
        self._inner = FileSet(found, options, skip_invalid, particles, passed_over)

    @property
    def skipped(self) -> int:
        """How many observations the latest pass dropped."""
        return self._inner.skipped

    @skipped.setter
    def skipped(self, count: int) -> None:
        self._inner.skipped = count

    def __iter__(self) -> Iterator[Tensor]:
        for chunk in self._inner.chunks(1):
            batch = chunk()
            batch.check()
            yield batch.values


def as_files(data: object) -> FileSet | None:
    """The files that ``data`` is or names, if it does."""
    if isinstance(data, FileSet):
        return data
    if isinstance(data, ObservationFiles):
        return inner(data)
    if (paths := paths_in(data)) is None:
        return None
    found, passed_over = find_files(paths)
    return FileSet(found, passed_over=passed_over)


def _open(path: Path, options: ReadOptions) -> Reader:
    suffix = format_suffix(path)
    if kind := own_kind(path):
        raise ValueError(
            f"{path} is a torchmra {kind} file, but the observations themselves are needed here. "
            "Moments files can be fitted, together with other moments files only."
            + (" These need an action." if kind == "plain_moments" else "")
        )
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file, and cannot be read twice; save it first.")
    if suffix in ARRAY_FORMATS:
        return open_arrays(path, options)
    if suffix in (*TEXT_SUFFIXES, ""):
        return open_text(path, options)
    known = ", ".join(SUFFIXES + TABLE_SUFFIXES)
    raise ValueError(f"{path}: cannot read {suffix} files. Use one of {known}.")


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
        _check_pixel_sizes(readers)
        return
    [L] = first.shape
    is_few_and_long = first.counted and count < FEW_CHANNELS and L > MAX_L
    if L == 1 or is_few_and_long:
        raise ValueError(
            f"{first.path} has series of length L = {L:,}, outside the limits of 2 to {MAX_L:,}. "
            f"Unless its separators were misread, it {ONE_RECORDING}"
        )
    if options.layout is None and count < L and not first.layout_known:
        raise ValueError(
            f"{first.path} would give N = {count:,} observations of length L = {L:,}, fewer "
            "observations than samples. Say how they lie with --layout rows or --layout columns."
        )
    if not 2 <= L <= MAX_L:
        raise ValueError(
            f"{first.path} has observations of length L = {L:,}, outside the limits of 2 to "
            f"{MAX_L:,}. Check --layout and the separators, or resample them."
        )


def _check_pixel_sizes(readers: list[Reader]) -> None:
    sizes = [(reader.path, reader.pixel_size) for reader in readers if reader.pixel_size]
    for path, size in sizes[1:]:
        if not same_pixel_size(size, sizes[0][1]):
            raise ValueError(
                f"{path} has pixels of {size:.5g} Å, but {sizes[0][0]} of {sizes[0][1]:.5g} Å. "
                "Bring them to one size, or take them as equal with --pixel-size."
            )


# The files that paths, folders and patterns name.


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
