"""How a file's faults are reported."""

import errno
import lzma
import pickle
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import BadGzipFile
from pathlib import Path
from zipfile import BadZipFile

from ._packed import format_suffix
from ._signatures import misnamed

# A library also fails on sound files that use what it lacks. Only these say that a file is broken.
_DAMAGE = (EOFError, BadZipFile, BadGzipFile, zlib.error, lzma.LZMAError)
_WORDS_OF_DAMAGE = re.compile(
    r"truncated|corrupt|checksum|\bEOF\b|could not read bytes|invalid data stream|"
    r"failed finding central directory",
    re.IGNORECASE,
)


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
