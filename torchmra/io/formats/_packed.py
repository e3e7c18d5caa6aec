"""Files that gzip, bzip2 or xz has compressed."""

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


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
