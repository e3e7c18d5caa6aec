"""Opening a file of any format: what it really is, and how its faults are reported."""

import bz2
import errno
import gzip
import lzma
import pickle
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from gzip import BadGzipFile
from pathlib import Path
from typing import IO, Any, NamedTuple
from zipfile import BadZipFile

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}

# A library also fails on sound files that use what it lacks. Only these say that a file is broken.
_DAMAGE = (EOFError, BadZipFile, BadGzipFile, zlib.error, lzma.LZMAError)
_WORDS_OF_DAMAGE = re.compile(
    r"truncated|corrupt|checksum|\bEOF\b|could not read bytes|invalid data stream|"
    r"failed finding central directory",
    re.IGNORECASE,
)

_LONGEST_TEXT, _MOST_LISTED = 40, 6


# Files that gzip, bzip2 or xz has compressed.


def format_suffix(path: Path) -> str:
    """The suffix that names a file's format: ``.csv`` of ``a.CSV.gz``."""
    inner = Path(path.stem) if path.suffix.lower() in PACKED_SUFFIXES else path
    return inner.suffix.lower()


def is_packed(path: Path) -> bool:
    return _opener(path) is not None


def open_unpacked(path: Path) -> IO[bytes]:
    """The file's bytes. Its first ones say whether it is compressed, whatever its name."""
    file: IO[bytes] = (_opener(path) or open)(path, "rb")
    return file


def _opener(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        start = file.read(10)
    return next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), None)


# What a file really is, by its first bytes and whatever its name.


class _Kind(NamedTuple):
    name: str
    suffixes: tuple[str, ...] = ()
    """Those that it rightly has."""
    remedy: str = "Convert it to .npy, HDF5 or MRC"


def _readable(name: str, *suffixes: str) -> _Kind:
    return _Kind(name, suffixes, f"Rename it to end in {suffixes[0]}")


_CSDAT = _Kind(
    "in cryoSPARC's compressed CSDAT format",
    remedy="Save it in the default format with cryosparc-tools: from cryosparc.dataset import "
    "Dataset; Dataset.load('old.cs').save('new.cs')",
)
_TIFF, _WEB_PAGE = _Kind("a TIFF image"), _Kind("a web page", remedy="Download the file itself")
_SIGNATURES = {
    b"\x93NUMPY": _readable("a NumPy array", ".npy", ".cs"),
    b"\x89HDF\r\n": _readable("an HDF5 file", ".h5", ".hdf5", ".hdf", ".mat"),
    b"MATLAB 5": _readable("a MATLAB file", ".mat"),
    b"MATLAB 7.3": _readable("a MATLAB file", ".mat", ".h5", ".hdf5", ".hdf"),
    b"PAR1": _readable("a Parquet table", ".parquet"),
    b"PK\x03\x04": _Kind(
        "a ZIP archive", (".npz", ".pt", ".pth"), "Unpack it, or rename it to end in .npz or .pt"
    ),
    b"\x80\x02\x8a\nl\xfc": _readable("a torch file", ".pt", ".pth"),
    b"\x94CSDAT": _CSDAT,
    b"\x95CSDAT": _CSDAT,
    b"ARROW1": _Kind("an Arrow table"),
    b"\x0e\x03\x13\x01": _Kind("an HDF4 file"),
    b"II*\0": _TIFF,
    b"MM\0*": _TIFF,
    b"\x89PNG": _Kind("a PNG image"),
    b"<!DOCTYPE": _WEB_PAGE,
    b"<html": _WEB_PAGE,
    b"version https://git-lfs": _Kind("a Git LFS pointer", remedy="Fetch it with git lfs pull"),
}
_MRC, _MRC_STAMP = _readable("an MRC file", ".mrcs", ".mrc", ".map"), slice(208, 212)
_PICKLE = _Kind("a Python pickle, whose loading could run code")
_EMPTY = _Kind("empty", remedy="Copy or write it again")
_PACKED = _Kind("compressed", remedy="Unpack it first")
_TEXT = _Kind(
    "text",
    (".txt", ".csv", ".tsv", ".dat", ".tab", ".ts", ".arff", ".star", ".csg", ""),
    "Rename it to end in .txt, or in .star if it lists particles",
)


def misnamed(path: Path) -> str | None:
    """What the file is and what to do, if that is not what its suffix promises."""
    kind, suffix = _kind_of(path), format_suffix(path)
    if kind is _EMPTY:
        return f"{path} is empty: it was truncated, or never written. {kind.remedy}."
    if kind is None or suffix in kind.suffixes:
        return None
    return f"{path} is {kind.name}, and cannot be read as {suffix or 'text'}. {kind.remedy}."


def _kind_of(path: Path) -> _Kind | None:
    with suppress(Exception), open_unpacked(path) as file:
        start = file.read(1024)
        kind = _kind_by_start(start)
        with path.open("rb") as raw:
            hides_packing = raw.read(1024) != start and path.suffix.lower() not in PACKED_SUFFIXES
        # Only text and MRC are unpacked unasked.
        return _PACKED if hides_packing and kind not in (None, _TEXT, _MRC) else kind
    return None


def _kind_by_start(start: bytes) -> _Kind | None:
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start[_MRC_STAMP] == b"MAP ":
        return _MRC
    if start[:3] in (b"\x80\x04\x95", b"\x80\x05\x95"):
        return _PICKLE
    if not start:
        return _EMPTY
    return _TEXT if b"".join(start.split()).decode("latin-1").isprintable() else None


# How a file's faults are reported.


class Unreadable(ValueError):
    """Its message already names the true cause and the remedy."""


@contextmanager
def diagnosed(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises into a message with the cause and a remedy."""
    try:
        yield
    except (Unreadable, PermissionError, FileNotFoundError, MemoryError):
        raise
    except Exception as error:
        raise _diagnosis(path, error) from error


def _diagnosis(path: Path, error: Exception) -> Exception:
    cause = str(error).partition("\n")[0][:200] or type(error).__name__
    number = error.errno if isinstance(error, OSError) else None
    if number == errno.ENOSPC:
        return OSError(f"No space left to unpack {path}; set TMPDIR to a larger disk.")
    # An invalid argument comes from the file's own offsets. Other numbers are the system's.
    if number and number != errno.EINVAL:
        return OSError(f"The system cannot read {path} ({cause}); check its disk, and try again.")
    if (message := misnamed(path)) is not None:
        return Unreadable(message)
    if isinstance(error, pickle.UnpicklingError):
        return Unreadable(
            f"{path} is not a file of plain tensors, and to load anything else could run code. "
            "Save a tensor, or a dict of them, with the defaults of torch.save."
        )
    if isinstance(error, BadZipFile) and not _begins_as_zip(path):
        return Unreadable(
            f"{path} is not a ZIP archive, as {path.suffix} files are; check its name."
        )
    if isinstance(error, _DAMAGE) or _WORDS_OF_DAMAGE.search(cause):
        return Unreadable(f"{path} is truncated or damaged ({cause}). Copy or write it again.")
    return Unreadable(
        f"{path} cannot be read as {format_suffix(path) or 'text'} ({cause}). Check that it is "
        "such a file, and copy it again or save it in another format."
    )


def _begins_as_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"PK"


# Keeping messages short, whatever a file holds.


def shortened(text: str) -> str:
    return (
        text
        if len(text) <= _LONGEST_TEXT
        else f"{text[: _LONGEST_TEXT // 2]}…{text[-_LONGEST_TEXT // 2 :]}"
    )


def listed(items: Sequence[str]) -> str:
    rest = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + rest
