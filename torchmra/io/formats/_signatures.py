"""What a file really is, by its first bytes and whatever its name."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ._packed import PACKED_SUFFIXES, format_suffix, open_unpacked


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
