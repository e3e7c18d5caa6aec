"""The lines of a text file, and the cells in them."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import IO, Self, TypeAlias

import numpy as np

from ..._util.checks import MAX_L, Array
from ._faults import Unreadable, diagnosed, misnamed, open_unpacked

Line: TypeAlias = tuple[int, str]
"""A line's number, from one, and its text."""

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "missing", "--", "---", "?"}
# Longer cells are no numbers, and are kept from patterns that would be slow on them.
_LONGEST = 400
_D_EXPONENT = re.compile(r"[-+]?\d*\.\d*[dD][-+]?\d+")
_PAIR = re.compile(r"\(([^,]+),([^,]+)\)")
_IMAGINARY = re.compile(r"(?<=\d)\s*(im|[ij])(?=\)?$)")
_SPACED_COMPLEX = re.compile(r"(?<=\d) ([-+]) (?=\S{1,40}\d(im|[ij])\b)")
_QUOTED_OR_PLAIN = re.compile(r'"([^"]*)"|(\S+)')

# It leaves 128 characters for each sample of the longest observation.
_LONGEST_LINE = 128 * MAX_L
# Characters that are read at once. Only the line in which they end can be too long.
_PIECE = _LONGEST_LINE // 2
_BEGINS_NUMBER = np.isin(np.arange(256), list(b"0123456789+-."))
_IGNORED = re.compile(
    r"""[\s,;|"]*$|\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)|\x1a|"""
    r"(?i:@(data\s*$|(relation|attribute|problemName|timeStamps|missing|univariate|dimensions?|"
    r"equalLength|seriesLength|classLabel|targetLabel) ))"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_ASSIGNMENT = re.compile(r"\s*[\w.]{1,80}\s*=\s*(?=[\[{(])")
_CLOCK = re.compile(r"\d\d?:\d\d")
_VALUE_AND_CLASS = re.compile(r"\s*(\?|nan|[-+]?[\d.]+(e[-+]?\d+)?):[^:]*", re.IGNORECASE)


# How a text file writes its cells.


@dataclass(frozen=True)
class Notation:
    delimiter: str | None
    """``None`` stands for any white space."""
    decimal_comma: bool = False

    def split(self, text: str) -> list[str]:
        if self.delimiter is not None:
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        if " + " in text or " - " in text:
            text = _SPACED_COMPLEX.sub(r"\1", text)
        if '"' in text and text.count('"') % 2 == 0:
            return [quoted or plain for quoted, plain in _QUOTED_OR_PLAIN.findall(text)]
        return text.split()

    def number(self, cell: str) -> complex | None:
        """The value of a cell: NaN if it is missing, ``None`` if it is not a number."""
        if cell.lower() in _MISSING:
            return np.nan
        if "_" in cell or (self.decimal_comma and "." in cell) or len(cell) > _LONGEST:
            return None
        cell = cell.replace("\N{MINUS SIGN}", "-")
        if self.decimal_comma and cell[0] != "(":
            cell = cell.replace(",", ".")
        try:
            return float(cell)
        except ValueError:
            pass
        try:
            return _rarer_number(cell)
        except ValueError:
            return None

    def plain_numbers(self, cells: list[str]) -> list[float] | None:
        """What :meth:`number` gives, far sooner, if every cell is a real number with a point."""
        if self.decimal_comma or "_" in "".join(cells):
            return None
        try:
            return list(map(float, cells))
        except ValueError:
            return None


def _rarer_number(cell: str) -> complex | None:
    """Fortran's ``1.5D0``, Octave's ``(1,2)``, and ``1+2i``, ``1+2j`` or ``1 + 2im``."""
    if has_d_exponent(cell):
        return float(cell.lower().replace("d", "e"))
    if pair := _PAIR.fullmatch(cell):
        return complex(float(pair[1]), float(pair[2]))
    cell, found = _IMAGINARY.subn("j", cell)
    return complex(re.sub(r"\s*([-+])\s*", r"\1", cell)) if found else None


def has_d_exponent(cell: str) -> bool:
    return len(cell) <= _LONGEST and _D_EXPONENT.fullmatch(cell) is not None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


# The lines of a text file, in any encoding, compressed or not.


@dataclass(frozen=True, eq=False)
class Lines:
    """Many lines, without an object for each."""

    text: bytes
    """In UTF-8, with a line feed after each line. It may hold other lines too."""
    starts: Array
    stops: Array
    numbers: Array
    """In the file, from one."""

    @classmethod
    def split(cls, text: str, first_number: int) -> Self:
        encoded = (text if text.endswith("\n") else f"{text}\n").encode()
        stops = np.flatnonzero(np.frombuffer(encoded, np.uint8) == ord("\n"))
        return cls(
            encoded, np.append(-1, stops[:-1]) + 1, stops, first_number + np.arange(len(stops))
        )

    @classmethod
    def of(cls, lines: Sequence[Line]) -> Self:
        whole = cls.split("".join(f"{text}\n" for _, text in lines), 1)[: len(lines)]
        return replace(whole, numbers=np.array([number for number, _ in lines], int))

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        """Of pieces that are not empty. Eight bytes follow, since the kernel reads ahead."""
        texts = [memoryview(piece.text)[piece.starts[0] : piece.stops[-1] + 1] for piece in pieces]
        offsets = np.cumsum([0, *map(len, texts[:-1])]) - [piece.starts[0] for piece in pieces]
        moves = np.repeat(offsets, list(map(len, pieces)))
        columns = zip(
            *((piece.starts, piece.stops, piece.numbers) for piece in pieces), strict=True
        )
        starts, stops, numbers = map(np.concatenate, columns)
        return cls(b"".join([*texts, bytes(8)]), starts + moves, stops + moves, numbers)

    def as_array(self) -> Array:
        return np.frombuffer(self.text, np.uint8)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(self.text, self.starts[rows], self.stops[rows], self.numbers[rows])

    def __iter__(self) -> Iterator[Line]:
        columns = (array.tolist() for array in (self.numbers, self.starts, self.stops))
        for number, start, stop in zip(*columns, strict=True):
            yield number, self.text[start:stop].decode()


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    long_lines: bool
    """Whether a line may be of any length, as where observations are columns."""

    @classmethod
    def open(cls, path: Path, *, by_columns: bool) -> Self:
        with diagnosed(path):
            return cls(path, _encoding(path), by_columns and _has_two_lines(path))

    def all_lines(self) -> Iterator[Line]:
        return chain.from_iterable(self._pieces())

    def lines(self, first: int = 1, stop: int | None = None) -> Iterator[Lines]:
        """Those from ``first`` up to ``stop`` that are neither empty nor comments, in pieces."""
        for piece in self._pieces():
            kept = (piece.numbers >= first) & (piece.numbers < (stop or math.inf))
            unclear = np.flatnonzero(kept & ~_BEGINS_NUMBER[piece.as_array()[piece.starts]])
            kept[unclear] = [not _IGNORED.match(text) for _, text in piece[unclear]]
            yield piece[kept]
            if stop is not None and piece.numbers[-1] >= stop:
                return

    def _pieces(self) -> Iterator[Lines]:
        number, limit = 1, -1 if self.long_lines else _LONGEST_LINE
        with self._opened() as file:
            for text in iter(partial(file.read, _PIECE), ""):
                text += file.readline(limit)
                piece = Lines.split(text, number)
                number += len(piece)
                if not self.long_lines and len(text) - text.rfind("\n", 0, -1) > limit:
                    raise Unreadable(
                        f"{self.path}, line {number - 1} has over {limit:,} characters, but an "
                        f"observation has at most L = {MAX_L:,} samples. Write one observation a "
                        "line, or one a column with --layout columns."
                    )
                yield piece

    @contextmanager
    def _opened(self) -> Iterator[IO[str]]:
        with diagnosed(self.path), open_unpacked(self.path) as raw:
            file = io.TextIOWrapper(raw, self.encoding, "replace")
            with file:
                yield file


def _encoding(path: Path) -> str:
    with open_unpacked(path) as file:
        start = file.read(1 << 16)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > 0.9 * len(high_bytes):
                return encoding
        binary = f"{path} is binary, not text; give it the suffix of its real format."
        raise Unreadable(misnamed(path) or binary)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Only names depend on this guess: numbers are ASCII in every code page.
    return "utf-8-sig"


def _has_two_lines(path: Path) -> bool:
    """Found without holding the first, which may be huge."""
    with open_unpacked(path) as file:
        for block in iter(partial(file.read, 1 << 20), b""):
            if ends := [place for mark in b"\n\r" if (place := block.find(mark)) >= 0]:
                return bool((block[min(ends) :] + file.read(1 << 10)).strip(b"\0\r\n\t "))
    return False


# What stands around the cells of each line: brackets, a semicolon, or a colon and a class.


@dataclass(frozen=True)
class Framing:
    brackets: str = ""
    """The characters to blank, in lines that are written as a program's lists."""
    classed: bool = False

    def bare(self, text: str) -> str:
        """The line as plain cells; empty if it was only framing."""
        if self.classed and ":" in text:
            return ",class ".join(text.rsplit(":", 1))
        if not self.brackets:
            return text
        if start := _ASSIGNMENT.match(text):
            text = text[start.end() :]
        return text.translate(self._blanks).rstrip(" \t,;")

    @cached_property
    def _blanks(self) -> dict[int, int]:
        return str.maketrans(self.brackets, " " * len(self.brackets))


def find_framing(path: Path, texts: list[str], *, is_ts: bool) -> Framing:
    """From some lines of data. ``is_ts`` says that they are of sktime's format."""
    texts = [text for text in texts if any(map(str.isdigit, text))]
    if not texts:
        return Framing()
    if is_ts and any("," in text.partition(":")[2] for text in texts):
        raise ValueError(
            f"{path} holds several channels or timestamps, between colons. "
            "Save one channel's values, an observation to a line."
        )
    ends = [text.rpartition(",")[2] for text in texts]
    if all("," in text and text.count(":") == 1 for text in texts):
        is_clock = all(_CLOCK.fullmatch(end.strip()) for end in ends) and not is_ts
        if not is_clock and all(_VALUE_AND_CLASS.fullmatch(end[:200]) for end in ends):
            return Framing(classed=True)

    # A row that runs on over several lines has its marks on half of them at most.
    def usual(found: list[bool]) -> bool:
        return sum(found) > 0.7 * len(found)

    for opener, closer in ("[]", "{}", "()"):
        if usual([_encloses(text, opener, closer) for text in texts]):
            return Framing(f'[]{{}}"{opener}{closer}')
    if usual([text.count(";") == 1 and text.rstrip().endswith(";") for text in texts]):
        return Framing("[]")
    return Framing()


def _encloses(text: str, opener: str, closer: str) -> bool:
    """Whether one pair of brackets holds most of a line."""
    start = text.rfind(opener)
    return start >= 0 and text.find(closer, start) - start > len(text.strip()) / 2
