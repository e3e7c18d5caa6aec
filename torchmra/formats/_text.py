"""CSV, TSV and white-space text."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from .._checks import Array
from ._dialect import Dialect, Line, sniff
from ._options import ReadOptions

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab")

_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 1 << 20
_IGNORED = re.compile(r"""[\s,;|"]*$|\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)|\x1a""")
_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*$')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class TextTable:
    """A text file whose encoding and dialect are known."""

    path: Path
    encoding: str
    dialect: Dialect

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        encoding = _encoding(path)
        sample, size = [], 0
        for line in _lines(path, encoding):
            sample.append(line)
            size += len(line[1])
            if len(sample) == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 8):
                break
        declared = _DECLARED_DELIMITER.match(sample[0][1]) if sample else None
        if len(sample) == bool(declared):
            raise ValueError(f"{path} has no observations; check how it was written.")
        try:
            dialect = sniff(
                path, sample[bool(declared) :], options, declared[1] if declared else None
            )
        except csv.Error as error:
            raise ValueError(
                f"{path} is no table of numbers ({error}); check its format."
            ) from None
        return cls(path, encoding, dialect)

    def lines(self) -> Iterator[Line]:
        """The lines that hold data."""
        return _lines(self.path, self.encoding, self.dialect.first_line)

    def parse(self, lines: list[Line]) -> tuple[Array, Array | None]:
        """The numbers of these lines, and their names if they have any."""
        try:
            values, names = _parse_regular(self.dialect, [text for _, text in lines])
        except ValueError:
            values, names = _parse_by_cell(self.path, self.dialect, lines)
        if names is not None and names[-1].lower().strip(": ") in _SUMMARY_NAMES:
            raise ValueError(
                f"{self.path}, line {lines[-1][0]}: {names[-1]!r} looks like a summary of the "
                "lines above. Start the line with # to leave it out, or rename it."
            )
        return values, names


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start:
        for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > 0.9 * len(high_bytes):
                return encoding
        raise ValueError(f"{path} is binary, not text; give it the suffix of its real format.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"  # Only names depend on this guess: numbers are ASCII in every code page.
    return "utf-8-sig"


def _lines(path: Path, encoding: str, first: int = 1) -> Iterator[Line]:
    """The lines from ``first`` on that are neither empty nor comments."""
    with path.open(encoding=encoding, errors="replace") as file:
        for number, text in enumerate(file, 1):
            if number >= first and not _IGNORED.match(text):
                yield number, text.rstrip("\n")


def _parse_regular(dialect: Dialect, texts: Iterable[str]) -> tuple[Array, Array | None]:
    """Parse with NumPy's fast reader, which raises at anything out of the ordinary."""
    delimiter, start, names = dialect.delimiter, dialect.columns[0], None
    texts = [text.rstrip(f" {delimiter or ''}") for text in texts]
    if dialect.columns[-1] + 1 < dialect.width or any('"' in text for text in texts):
        raise ValueError("quoted cells or trailing names")
    if start:
        cells = [text.split(delimiter, start) for text in texts]
        if min(map(len, cells)) <= start:
            raise ValueError("a short line")
        names = np.array([row[dialect.name_column or 0].strip() for row in cells], object)
        texts = [row[start] for row in cells]
    if dialect.decimal_comma:
        texts = [text.replace(".", "?").replace(",", ".") for text in texts]
    values = np.loadtxt(texts, delimiter=delimiter, comments=None, ndmin=2)
    if values.shape != (len(texts), len(dialect.columns)):
        raise ValueError("lines of another length")
    return values, names


def _parse_by_cell(path: Path, dialect: Dialect, lines: list[Line]) -> tuple[Array, Array | None]:
    rows, names = [], []
    for number, text in lines:
        try:
            cells = dialect.split(text)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}. Repair the line.") from None
        while len(cells) > dialect.width and not cells[-1]:
            cells.pop()
        if len(cells) != dialect.width:
            raise ValueError(
                f"{path}, line {number}: {len(cells)} values, but other lines have "
                f"{dialect.width}. Repair the line, or start it with # to leave it out."
            )
        row = [dialect.number(cells[j]) for j in dialect.columns]
        if None in row:
            j = dialect.columns[row.index(None)]
            mark = "comma" if dialect.decimal_comma else "point"
            raise ValueError(
                f"{path}, line {number}, column {j + 1}: {cells[j][:40]!r} is not a plain number "
                f"with a decimal {mark}. Repair it, or start the line with # to leave it out."
            )
        rows.append(row)
        names.append(cells[dialect.name_column or 0])
    return np.array(rows), None if dialect.name_column is None else np.array(names, object)
