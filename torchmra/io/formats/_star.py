"""The syntax of STAR files, as RELION reads and writes them.

Values stay bytes, so that they are written back unchanged in any encoding. The libraries for STAR
convert them, and fail on comments and encodings that RELION takes.
"""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np

from ..._util.checks import Array, warn
from ..._util.storage import Writer, stamp
from ._faults import Unreadable, diagnosed, open_unpacked

Columns: TypeAlias = Mapping[str, Array]
"""By label. An array of bytes, or of objects, is text as the file has it; any other is numbers."""

_ROWS_AT_ONCE = 20_000
# An array of bytes pads each cell to the longest. Beyond this length, objects take less memory.
_WIDEST = 256
_CELL = re.compile(rb"""".*?"(?!\S)|'.*?'(?!\S)|\S+""")
_NAMES_IMAGE = re.compile(rb"\d@|\.(mrc|spi|tif)")
_STAMP = b"# format torchmra."


@dataclass(frozen=True, eq=False)
class Block:
    """What follows one ``data_name``: pairs of a label and a value, a table, or both."""

    path: Path
    name: str
    lines: list[bytes]
    """Without the empty ones and the comments."""
    is_cut: bool = False
    """Whether the file ends in the middle of the last line."""
    strays: Sequence[tuple[int, bytes]] = ()
    """All the file's lines that are neither a pair nor in a table, with their numbers."""

    @cached_property
    def _parts(self) -> tuple[dict[str, bytes], list[str], list[bytes]]:
        """The pairs, the table's labels, and its rows."""
        above = list(takewhile(lambda line: not line.startswith(b"loop_"), self.lines))
        pairs = {_label(line): [*_cells(line), b'""'][1] for line in above if line[:1] == b"_"}
        below = self.lines[len(above) + 1 :]
        heading = takewhile(lambda line: line[:1] == b"_" and len(_cells(line)) <= 2, below)
        labels = list(map(_label, heading))
        return pairs, labels, below[len(labels) :]

    @property
    def labels(self) -> list[str]:
        pairs, labels, _ = self._parts
        return [*pairs, *labels]

    def check_no_lost_rows(self) -> None:
        """Refuse a line that is like one of these particles' rows, but is not read as one."""
        for number, line in self.strays:
            is_like = len(_cells(line.lstrip(b";"))) == len(self._parts[1])
            if is_like and _NAMES_IMAGE.search(line):
                remedy = "Move it below the labels, or remove the line that names a block above it"
                if line[:1] == b";":
                    remedy = "Remove its semicolon, or put # in its place to leave the row out"
                raise Unreadable(
                    f"{self.path}, line {number}: this looks like a row, but is in no table. "
                    f"{remedy}."
                )

    def columns(self, noun: str) -> Columns:
        """Empty if there is no row. ``noun`` is what an error calls one."""
        pairs, labels, rows = self._parts
        if labels and not rows:
            return {}
        columns = {label: _column([value]).repeat(len(rows) or 1) for label, value in pairs.items()}
        parts = [self._rows(first, noun) for first in range(0, len(rows), _ROWS_AT_ONCE)]
        for label, pieces in zip(labels, zip(*parts, strict=True), strict=True):
            column = np.concatenate(pieces)
            if not np.array_equal(columns.setdefault(label, column), column):
                raise Unreadable(f"{self.path} has two different columns {label}; remove one.")
        if self.is_cut and rows and rows[-1].endswith(last := columns[labels[-1]][-1]):
            others = columns[labels[-1]][:-1].tolist()
            if len(last) < max(map(len, others), default=len(last) + 1):
                warn(
                    f"{self.path} ends without a line break, so it may be cut off in {noun} "
                    f"{len(rows)}, whose {labels[-1]} is {text(last)}. If so, copy it again."
                )
        return columns

    def _rows(self, first: int, noun: str) -> list[Array]:
        _, labels, lines = self._parts
        rows = list(map(_cells, lines[first : first + _ROWS_AT_ONCE]))
        for number, row in enumerate(rows, first + 1):
            if len(row) != len(labels):
                cause = "Repair the row, and put any name that has a space in quotes"
                if self.is_cut and number == len(lines) and len(row) < len(labels):
                    cause = "The file is truncated; copy or write it again"
                raise Unreadable(
                    f"{self.path}, {noun} {number}: {len(row)} values for {len(labels)} columns. "
                    f"{cause}."
                )
        return list(map(_column, zip(*rows, strict=True)))


def _column(cells: Sequence[bytes]) -> Array:
    return np.array(cells, "S" if max(map(len, cells)) <= _WIDEST else object)


def read_blocks(path: Path) -> list[Block]:
    content = read_star_text(path)
    found: list[tuple[str, list[bytes]]] = []
    strays, in_loop, has_labels = [], False, False
    for number, line in enumerate(map(bytes.strip, content.splitlines()), 1):
        # A row may start with "data_" too, as the name of a folder.
        if line.startswith(b"data_") and len(cells := _cells(line)) == 1 and b"/" not in cells[0]:
            found.append((text(cells[0]).removeprefix("data_"), []))
            in_loop = has_labels = False
        elif line and line[:1] != b"#" and line != b"stop_":
            in_loop = in_loop or line.startswith(b"loop_")
            has_labels = has_labels or (in_loop and line[:1] == b"_")
            if line[:1] == b";" or not (found and (has_labels or line[:1] == b"_")):
                strays.append((number, line))
            if found and line[:1] != b";":
                found[-1][1].append(line)
    is_cut = not content[-1:].isspace()
    return [
        Block(path, name, lines, is_cut and lines is found[-1][1], strays) for name, lines in found
    ]


def read_star_text(path: Path) -> bytes:
    with diagnosed(path), open_unpacked(path) as file:
        content = file.read()
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def star_writer(kind: str, blocks: Mapping[str, Columns | Block]) -> Writer:
    """A stored format of this ``kind``. Its version is in the comments at the top."""

    def write(path: Path) -> None:
        with path.open("wb") as file:
            file.write("".join(f"# {key} {value}\n" for key, value in stamp(kind).items()).encode())
            for name, block in blocks.items():
                file.write(b"\n# version 30001\n\ndata_%s\n\n" % _encoded(name))
                if isinstance(block, Block):
                    file.writelines(line + b"\n" for line in block.lines)
                else:
                    _write_table(file, block)

    return write


def is_own_star(path: Path) -> bool:
    """Whether torchmra wrote this file."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_STAMP)) == _STAMP


def words(values: Array, form: str) -> Array:
    """Numbers as a column of text."""
    return np.array([form % value for value in values.tolist()], "S")


def quoted(name: str) -> bytes:
    """A name as a value."""
    word = _encoded(name)
    return word if word.split() == [word] and word[:1] not in b"#\"'" else b'"%s"' % word


def text(word: bytes) -> str:
    """A value without its quotes."""
    is_quoted = len(word) > 1 and word[:1] == word[-1:] and word[:1] in b"\"'"
    return (word[1:-1] if is_quoted else word).decode(errors="surrogateescape")


def _encoded(name: str) -> bytes:
    return name.encode(errors="surrogateescape")


def _label(line: bytes) -> str:
    return text(line.split()[0].partition(b"#")[0])[1:]


def _cells(line: bytes) -> list[bytes]:
    cells = _CELL.findall(line) if b'"' in line or b"'" in line else line.split()
    return list(takewhile(lambda cell: cell[:1] != b"#", cells)) if b"#" in line else cells


def _write_table(file: IO[bytes], columns: Columns) -> None:
    labels = (f"_{label} #{number}\n" for number, label in enumerate(columns, 1))
    file.write(_encoded("".join(["loop_\n", *labels])))
    for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        parts = (_as_text(column[first : first + _ROWS_AT_ONCE]) for column in columns.values())
        file.writelines(b" ".join(row) + b"\n" for row in zip(*parts, strict=True))


def _as_text(column: Array) -> list[bytes]:
    """Several numbers in a cell are written ``[1,2]``, as RELION writes its own."""
    if column.ndim == 1:
        return list((column if column.dtype == object else column.astype("S")).tolist())
    rows = column.reshape(len(column), -1).astype("S").tolist()
    return [b"[%s]" % b",".join(row) for row in rows]
