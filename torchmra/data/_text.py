"""The reader of CSV, TSV and white-space text."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from .._checks import Array, as_tensor
from ._batch import Batch, Chunk, Reader, ReadOptions, batch_rows
from ._dialect import Dialect, Line, sniff

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab")

_SAMPLE_LINES = 100
_SAMPLE_CHARACTERS = 1 << 20
# Text takes some twenty times the memory of its numbers, so its batches are this much smaller.
_BATCH_DIVISOR = 16
_IGNORED = re.compile(r"""[\s,;|"]*$|\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//)|\x1a""")
_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*$')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_text(path: Path, options: ReadOptions) -> Reader:
    if options.ndim != 1:
        raise ValueError(f"{path} is text, which cannot hold images; use MRC, .npy or HDF5.")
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
        dialect = sniff(path, sample[bool(declared) :], options, declared[1] if declared else None)
    except csv.Error as error:
        raise ValueError(f"{path} is no table of numbers ({error}); check its format.") from None
    width, notes = len(dialect.columns), list(dialect.notes)

    def body() -> Iterator[Line]:
        return _lines(path, encoding, dialect.first_line)

    def by_rows() -> Iterator[Chunk]:
        lines, first = body(), 0
        while block := list(islice(lines, max(batch_rows([width]) // _BATCH_DIVISOR, 1))):
            yield partial(_parse, path, dialect, block, first)
            first += len(block)

    def by_columns() -> Iterator[Chunk]:
        def read() -> Batch:
            table = np.concatenate([chunk().values.numpy() for chunk in by_rows()])
            return Batch(as_tensor(table.T, str(path)), np.arange(width), path)

        yield read

    if options.layout == "columns":
        return Reader(path, (sum(1 for _ in body()),), width, by_columns, notes=notes)
    count = sum(1 for _ in islice(body(), width))
    return Reader(path, (width,), count, by_rows, counted=count < width, notes=notes)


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


def _parse(path: Path, dialect: Dialect, lines: list[Line], first_row: int) -> Batch:
    numbers, texts = zip(*lines, strict=True)
    try:
        values, names = _parse_regular(dialect, texts)
    except ValueError:
        values, names = _parse_by_cell(path, dialect, lines)
    if names is not None and names[-1].lower().strip(": ") in _SUMMARY_NAMES:
        raise ValueError(
            f"{path}, line {numbers[-1]}: {names[-1]!r} looks like a summary of the lines above. "
            "Start the line with # to leave it out, or rename it."
        )
    rows = np.arange(first_row, first_row + len(lines))
    return Batch(as_tensor(values, str(path)), rows, path, np.array(numbers), names)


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
