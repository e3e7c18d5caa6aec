"""Tables in text files: CSV, TSV, white space, and Octave's format."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Self

import numpy as np

from ..._util.checks import Array
from ._columns import Excerpt, judge_columns
from ._dialect import Dialect, sniff
from ._faults import format_suffix, shortened
from ._lines import Framing, Line, Lines, TextFile, find_framing
from ._options import ReadOptions
from ._stored import StoredArray, choose_array

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".ts", ".arff")

_SAMPLE_LINES, _LONGEST_PREAMBLE = 100, 2000
_SAMPLE_CHARACTERS = 1 << 20
_SUMMARY_NAMES = {"total", "totals", "grand total", "sum", "mean", "average"}
_DECLARED_DELIMITER = re.compile(r'"?sep=([^\w"])"?\s*$')
_NUMBER = re.compile(r"(?<![\w.])\d[\d.]*")
# A short last batch says too little about its columns.
_LEAST_RECHECKED = 20
# Reading a byte takes about as long as so many multiply-adds.
_WORK_PER_BYTE = 30

_FIELD = re.compile(r"# (name|type|rows|columns): (.*?)\s*$")
_MATRIX = re.compile(r"(global )?(float )?(complex |bool )?matrix")


# Octave's text format, in which comments introduce each variable.


@dataclass(frozen=True)
class Variable:
    first_line: int = 1
    stop: int | None = None
    notes: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()


def find_variable(file: TextFile, key: str | None) -> Variable:
    """The lines of the matrix to read: all of them, unless Octave wrote the file."""
    fields = [_FIELD.match(text[:200]) for _, text in islice(file.all_lines(), 8)]
    if [field[1] for field in fields if field][:2] != ["name", "type"]:
        return Variable()
    starts: list[int] = []
    variables: list[dict[str, str]] = []
    for number, text in file.all_lines():
        if text.startswith("# ") and (field := _FIELD.match(text[:200])):
            if field[1] == "name":
                starts.append(number)
                variables.append({})
            variables[-1][field[1]] = field[2]
    if len(variables) == 1 and "rows" not in variables[0] and _is_matrix(variables[0]):
        return Variable()
    names = [variable["name"] for variable in variables]
    # The elements of a cell array, and the fields of several structs, share their names.
    names = [f"{name}#{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    arrays = dict(zip(names, map(_described, variables), strict=True))
    choice = choose_array(file.path, arrays, key, 1)
    place = names.index(choice.name)
    return Variable(starts[place], [*starts, None][place + 1], choice.notes, choice.left_out)


def _is_matrix(fields: dict[str, str]) -> bool:
    return _MATRIX.fullmatch(fields.get("type", "")) is not None


def _described(fields: dict[str, str]) -> StoredArray:
    sizes = [fields.get(name, "") for name in ("rows", "columns")]
    if _is_matrix(fields) and all(size.isdecimal() for size in sizes):
        return StoredArray(tuple(map(int, sizes)), nullcontext)
    kind = fields.get("type", "variable")[:40]
    fault = f"is an Octave {kind}, which its text does not hold as a table. Save it with -v7"
    return StoredArray.unreadable(kind, fault, may_be_data="matrix" in kind)


# CSV, TSV and white-space text.


@dataclass(frozen=True)
class TextTable:
    """A text file whose encoding and dialect are known."""

    file: TextFile
    variable: Variable
    framing: Framing
    dialect: Dialect
    options: ReadOptions

    @classmethod
    def open(cls, path: Path, options: ReadOptions) -> Self:
        file = TextFile.open(path, by_columns=options.layout == "columns")
        variable = find_variable(file, options.key)
        sample = _sample(chain.from_iterable(file.lines(variable.first_line, variable.stop)))
        declared = _DECLARED_DELIMITER.match(sample[0][1]) if sample else None
        is_ts = format_suffix(path) == ".ts"
        framing = find_framing(path, [text for _, text in sample[-8:]], is_ts=is_ts)
        if not (sample := list(_bare(sample[bool(declared) :], framing))):
            raise ValueError(f"{path} has no observations; check how it was written.")
        try:
            dialect = sniff(path, sample, options, declared[1] if declared else None)
        except csv.Error as error:
            raise ValueError(
                f"{path} is not a table of numbers ({error}); check its format."
            ) from None
        return cls(file, variable, framing, dialect, options)

    def lines(self) -> Iterator[Lines]:
        """The lines that hold data, in pieces of any size."""
        pieces = self.file.lines(self.dialect.first_line, self.variable.stop)
        if self.framing == Framing():
            return pieces
        return (Lines.of(list(_bare(piece, self.framing))) for piece in pieces)

    def batches(self, size: int) -> Iterator[Lines]:
        """The same, ``size`` at a time."""
        held, room = [], size
        for piece in self.lines():
            while len(piece):
                held.append(piece[:room])
                piece, room = piece[room:], room - len(held[-1])
                if not room:
                    yield Lines.joined(held)
                    held, room = [], size
        if held:
            yield Lines.joined(held)

    def parse(self, lines: Lines) -> tuple[Array, Array | None]:
        """The numbers in one of the :meth:`batches`, and its lines' names if they have any."""
        path = self.file.path
        values, names, is_read = _parse_plain(self.dialect, lines)
        if not is_read.all():
            rest, their_names = _parse_by_cell(path, self.dialect, lines[~is_read])
            values = values.astype(rest.dtype, copy=False)
            values[~is_read] = rest
            if names is not None:
                names[~is_read] = their_names
        if names is not None and names[-1].lower().strip(": ") in _SUMMARY_NAMES:
            raise ValueError(
                f"{path}, line {lines.numbers[-1]}: {names[-1]!r} looks like a summary of the "
                "lines above. Start the line with # to leave it out, or rename it."
            )
        # In a file that is sorted by class, the first lines may not show the labels.
        if self.options.columns is None and len(lines) >= _LEAST_RECHECKED:
            index = False if self.options.index is False else None
            choice = judge_columns(Excerpt.of(values), index, drops=False)
            if choice.doubts:
                question = choice.question(self.dialect.columns)
                raise ValueError(f"{path}, from line {lines.numbers[0]}: {question}")
        return values, names


def _sample(lines: Iterator[Line]) -> list[Line]:
    """The first lines, and more of them for as long as they may be a preamble."""
    sample, size = [], 0
    for line in islice(lines, _LONGEST_PREAMBLE):
        sample.append(line)
        size += len(line[1])
        if size > _SAMPLE_CHARACTERS and len(sample) > 8:
            break
        if len(sample) % _SAMPLE_LINES == 0:
            counts = [len(_NUMBER.findall(text[:256])) for _, text in sample[-_SAMPLE_LINES // 2 :]]
            if np.percentile(counts, 10) >= 3:
                break
    return sample


def _bare(lines: Iterable[Line], framing: Framing) -> Iterator[Line]:
    if framing == Framing():
        return iter(lines)
    return ((number, bare) for number, text in lines if (bare := framing.bare(text)).strip())


def _parse_plain(dialect: Dialect, lines: Lines) -> tuple[Array, Array | None, Array]:
    """By the compiled reader: the numbers, the names, and which lines it could read."""
    from ..._kernels.native import split
    from ..._kernels.text import BLANKS, read_lines

    notation, text, count = dialect.notation, lines.as_array(), len(lines)
    assert len(text) > lines.stops[-1] + 8
    columns, order = np.unique(dialect.columns, return_inverse=True)
    places = np.full(dialect.width, -1)
    places[columns] = np.arange(len(columns))
    name_column = -1 if dialect.name_column is None else dialect.name_column
    delimiter = BLANKS if notation.delimiter is None else ord(notation.delimiter)
    settings = (
        name_column,
        delimiter,
        ord("," if notation.decimal_comma else "."),
        dialect.d_exponents,
    )
    values, spans = np.zeros((count, len(columns))), np.zeros((count, 2), int)
    is_read = np.zeros(count, bool)

    def read(start: int, stop: int) -> None:
        outputs = (array[start:stop] for array in (values, spans, is_read))
        read_lines(text.ctypes.data, lines.starts[start:stop], places, *settings, *outputs)

    # A delimiter that may also stand inside a number takes quotes, and so the other reader.
    if delimiter < 128 and delimiter not in (settings[2], *b"+- "):
        split(read, count, work=_WORK_PER_BYTE * len(text))
    names = None if dialect.name_column is None else _cut_out(text, *spans.T)
    return values if tuple(columns) == dialect.columns else values[:, order], names, is_read


def _cut_out(text: Array, starts: Array, stops: Array) -> Array:
    """Strings, by way of one text that has a line for each, which is faster than one by one."""
    ends = np.cumsum(stops - starts + 1)
    joined = text[np.arange(ends[-1]) + np.repeat(stops + 1 - ends, stops - starts + 1)]
    joined[ends - 1] = ord("\n")
    return np.array(list(map(str.strip, joined[:-1].tobytes().decode().split("\n"))), object)


def _parse_by_cell(path: Path, dialect: Dialect, lines: Lines) -> tuple[Array, Array | None]:
    rows, names, notation = [], [], dialect.notation
    for number, text in lines:
        try:
            cells = notation.split(text)
        except csv.Error as error:
            raise ValueError(f"{path}, line {number}: {error}. Repair the line.") from None
        while len(cells) > dialect.width and not cells[-1]:
            cells.pop()
        if len(cells) != dialect.width:
            raise ValueError(
                f"{path}, line {number}: {len(cells)} values, but other lines have "
                f"{dialect.width}. Repair the line, or start it with # to leave it out."
            )
        row = [notation.number(cells[j]) for j in dialect.columns]
        if None in row:
            j = dialect.columns[row.index(None)]
            mark = "comma" if notation.decimal_comma else "point"
            raise ValueError(
                f"{path}, line {number}, column {j + 1}: {shortened(cells[j])!r} is not a plain "
                f"number with a decimal {mark}. Repair it, or start the line with # to leave "
                "it out."
            )
        rows.append(row)
        names.append(cells[dialect.name_column or 0])
    return np.array(rows), None if dialect.name_column is None else np.array(names, object)
