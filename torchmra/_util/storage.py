"""Atomic writes, and the versioned ``.npz`` archives that moments and results are stored in."""

import csv
import glob
import json
import os
import re
import secrets
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._version import __version__
from .checks import Array

PathLike: TypeAlias = str | os.PathLike[str]
Writer: TypeAlias = Callable[[Path], object]

# A change to what a format holds raises its number here and adds a migration to its loader.
FORMAT_VERSIONS = {
    "moments": 3,
    "plain_moments": 1,
    "image_moments": 2,
    "state": 1,
    "result": 6,
    "images": 6,
    "volumes": 3,
    "particles": 4,
    "classes": 1,
    "checkpoint": 6,
    "summary": 11,
    "cell": 3,
    "plan": 1,
    "optimizer": 1,
}
# All that a command may write to its output folder, but for the files of volumes.
_RESULT_FILES = (
    "result.npz", "summary.json", "signals.png", "signals.csv", "weights.csv", "result.mat",
    "assignments.csv", "classes.mrcs", "classes.png", "classes_model.star", "classes_data.star",
    "classes_particles.mrcs",
)  # fmt: skip
# What a damaged archive can raise. A wrong byte may claim a password, or another compression.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, ValueError, EOFError, MemoryError,
    RuntimeError, OSError,
)  # fmt: skip
_VOLUME_FILES = re.compile(
    r"volume_([1-9]\d*(_half[12])?|pc[1-9]|variance)\.mrc|volumes((_variance)?\.png|_particles\.mrcs)"
)


def result_files(folder: Path, command: str | None = None) -> list[str]:
    """The names of a result that is there, or that ``command`` may write.

    Maps count only beside a result of volumes or for that command, since users have their own.
    """
    has_maps = "volumes" in (command, archive_kind(folder / "result.npz"))
    names = (path.name for path in folder.glob("volume*") if has_maps)
    return [*_RESULT_FILES, *sorted(filter(_VOLUME_FILES.fullmatch, names))]


def refuse_existing(path: Path, remedy: str = "overwrite=True") -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and path.stat().st_size:
        raise FileExistsError(f"{path} exists; choose another name, or replace it with {remedy}.")


def remove_partial_files(folder: Path, name: str | None = None) -> None:
    """Those that killed runs left of the file ``name``, or of any. Nothing may be writing them."""
    pattern = f".{'*' if name is None else glob.escape(name)}.{'[0-9a-f]' * 8}.partial"
    for path in folder.glob(pattern):
        path.unlink(missing_ok=True)


def check_writable(folder: Path) -> None:
    """Try the nearest folder that exists, so that a command that fails later leaves nothing."""
    try:
        existing = next(
            p for p in (folder, *folder.absolute().parents) if p.exists() or p.is_symlink()
        )
        with tempfile.TemporaryFile(dir=existing, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise OSError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from error


def write_files(
    writers: Mapping[Path, Writer], *, overwrite: bool, state: str = "nothing was changed"
) -> None:
    """Write each file under a temporary name, and rename them only once all are on disk.

    ``state`` tells the user how things stand if that fails.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            staged[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write(staged[path])
                with staged[path].open("rb+") as file:
                    os.fsync(file.fileno())
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"Cannot write {path}: {error.strerror or error}. "
                    f"Free some space or choose another place; {state}.",
                ) from error
        if not overwrite:
            for path in staged:
                refuse_existing(path)
        for path, temporary in staged.items():
            temporary.replace(path)
    finally:
        for temporary in staged.values():
            if temporary.exists():
                temporary.unlink()


def stamp(kind: str) -> dict[str, Any]:
    """The fields that every stored format starts with."""
    return {
        "format": f"torchmra.{kind}",
        "format_version": FORMAT_VERSIONS[kind],
        "torchmra_version": __version__,
    }


def check_stamp(fields: Mapping[str, Any], kind: str, origin: object) -> None:
    if str(fields.get("format")) != f"torchmra.{kind}":
        raise ValueError(f"{origin} is not a torchmra {kind} file; give one that torchmra wrote.")
    if (version := int(fields["format_version"])) > FORMAT_VERSIONS[kind]:
        raise ValueError(
            f"{origin} has format version {version}, newer than the {FORMAT_VERSIONS[kind]} "
            "that this release reads; upgrade torchmra."
        )


def archive_writer(kind: str, fields: Mapping[str, Any]) -> Writer:
    """Writes tensors, arrays and scalars as an archive; a field that is ``None`` is left out."""
    arrays: dict[str, Any] = {
        name: value.numpy(force=True) if hasattr(value, "numpy") else value
        for name, value in {**stamp(kind), **fields}.items()
        if value is not None
    }

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, **arrays)

    return write


def json_writer(kind: str, fields: Mapping[str, Any]) -> Writer:
    text = json.dumps({**stamp(kind), **fields}, indent=1) + "\n"
    return lambda path: path.write_text(text)


def table_writer(rows: Iterable[Iterable[object]]) -> Writer:
    def write(path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    return write


def spreadsheet_text(text: str) -> str:
    """``text`` as a CSV cell that no spreadsheet takes for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@contextmanager
def read_archive(path: PathLike, kind: str) -> Iterator[dict[str, Array]]:
    """The arrays of an archive. A ``KeyError`` in the block is reported as a damaged file."""

    def damaged(cause: object) -> ValueError:
        return ValueError(f"{path} is truncated or damaged ({cause}); copy or compute it again.")

    fields = {}
    with Path(path).open("rb") as file:
        try:
            if b"PK".startswith(file.read(2)):
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    fields = dict(archive) if "torchmra_version" in archive else {}
        except _DAMAGE as error:
            raise damaged(error) from error
    try:
        check_stamp(fields, kind, path)
        yield fields
    except KeyError as error:
        raise damaged(f"it lacks {error}") from error


def archive_kind(path: Path) -> str | None:
    """Which of torchmra's archives a file is, if it is one."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            name = str(archive["format"])
    except (KeyError, *_DAMAGE):
        return None
    return name.removeprefix("torchmra.") if name.startswith("torchmra.") else None
