"""Working out how a text file is written, and where its table begins."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ..._util.checks import Array
from ._columns import (
    DATE_OR_TIME,
    ColumnChoice,
    Excerpt,
    is_axis,
    is_evenly_spaced,
    is_whole_line,
    judge_columns,
)
from ._faults import shortened
from ._layout import layout_doubt
from ._lines import Line, Notation, has_d_exponent, trimmed
from ._options import ReadOptions, select, spans

_DECORATED_NUMBER = re.compile(r"[-+(\[{$€£]*[\d.,' ]*[.,]\d+[)\]}%;]*|[(\[{]+-?\d+|-?\d+[)\]};]+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_JUDGED_LINES = 100

Row: TypeAlias = tuple[int, list[str]]
"""A line's number and its cells."""

# A first line is compared with so many of those below it.
_COMPARED = 60


@dataclass(frozen=True)
class Dialect:
    notation: Notation
    first_line: int
    width: int
    """Cells in a line, without the empty ones that trailing separators leave."""
    columns: tuple[int, ...]
    """Those that hold the data."""
    name_column: int | None
    d_exponents: bool
    notes: tuple[str, ...]
    left_out: tuple[str, ...]


def sniff(path: Path, lines: list[Line], options: ReadOptions, delimiter: str | None) -> Dialect:
    """The dialect of a file that begins with ``lines``; ``delimiter`` is one that it declares."""
    notation = _notation(path, lines, delimiter)
    rows = [(number, notation.split(text)) for number, text in lines]
    heading = find_heading(path, notation, rows, options.header)
    first, width, header = heading.first, heading.width, heading.header
    body = [cells for _, cells in rows[first:] if len(cells) >= width][:_JUDGED_LINES]
    if not body:
        raise ValueError(f"{path} has a header but no observations; check how it was written.")
    if header is not None and len(trimmed(header)) == width + 1 <= min(map(len, body)):
        width += 1  # A column that the header names is no trailing separator, even if it is empty.
    table, first_line = _excerpt(notation, body, width, header), rows[first][0]
    if options.columns is None:
        choice = judge_columns(table, options.index)
        count = path.stat().st_size * len(lines) // sum(len(text) + 1 for _, text in lines)
        if (doubt := layout_doubt(choice, options, count)) is not None:
            raise ValueError(f"{path}: {doubt}")
        if choice.doubts:
            raise ValueError(f"{path}, line {first_line}: {_question(choice, options)}")
        columns, left_out = choice.kept, choice.left_out
    else:
        columns, left_out = select(options.columns, width, table.titles, path), []
    if not columns:
        raise ValueError(f"{path}, line {first_line}: no column of numbers; check the separators.")
    notes = ["decimal commas"] if notation.decimal_comma else []
    if first > 0:
        notes.append(f"data from line {first_line}")
    if len(columns) < width:
        notes.append(f"data in columns {spans(columns).replace('-', ' to ')}")
    others = sorted(set(range(width)) - set(columns))
    names = [j for j in others if j in table.words] or others
    d_exponents = any(map(has_d_exponent, body[-1]))
    return Dialect(
        notation,
        first_line,
        width,
        columns,
        min(names, default=None),
        d_exponents,
        tuple(notes),
        (*left_out, *(f"line {number} as a heading" for number in heading.left_out)),
    )


def _notation(path: Path, lines: list[Line], declared: str | None) -> Notation:
    """The delimiter and the decimal mark under which most cells of the last lines are numbers."""
    sample = lines[-8:]

    def share(notation: Notation) -> float:
        rows = [trimmed(notation.split(text[:4096])) for _, text in sample]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        found = sum(notation.number(cell) is not None for cell in cells)
        # Names hold spaces far more often than numbers hold separators.
        handicap = 0.75 if notation.delimiter is None else 1.0
        return handicap * found / (len(cells) + sum(len(row) < 2 for row in rows))

    delimiters = [declared] if declared else [";", "\t", "|", ",", None]
    notation = max((Notation(d, comma) for d in delimiters for comma in (False, True)), key=share)
    marked = [
        (number, cell)
        for number, text in lines
        if notation.delimiter != "," or '"' in text
        for cell in notation.split(text)
        if "," in cell and _DECIMAL_COMMA.fullmatch(cell)
    ]
    if marked and not any("." in text for _, text in sample):
        notation = replace(notation, decimal_comma=True)
    if (
        notation.decimal_comma
        and notation.delimiter != ";"
        and marked
        and all(_THOUSANDS.fullmatch(cell) for _, cell in marked)
    ):
        raise ValueError(
            f"{path}, line {marked[0][0]}: the comma in {marked[0][1]!r} may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return notation


def _excerpt(
    notation: Notation, body: list[list[str]], width: int, header: list[str] | None
) -> Excerpt:
    values = np.array([as_numbers(notation, cells[:width]) for cells in body])
    unclear = np.flatnonzero(np.isnan(values).mean(0) > 0.5).tolist()
    columns = {j: [cells[j] for cells in body] for j in unclear}
    words = {j: column for j, column in columns.items() if _is_text(notation, column)}
    values[:, list(words)] = np.nan
    titles = None if header is None else trimmed(header)
    if titles is not None and len(titles) == width - 1:
        # R writes no title for the names of its rows.
        titles = [*titles, ""] if width - 1 in words else ["", *titles]
    fitting = titles is not None and width <= len(titles) <= width + 1
    return Excerpt(values, titles[:width] if titles and fitting else None, words)


def _is_text(notation: Notation, column: list[str]) -> bool:
    """Whether a column holds names: mostly words, not numbers in a form that is not understood."""
    words = [cell for cell in column if notation.number(cell) is None]
    short = [word for word in words if len(word) < 64 and not DATE_OR_TIME.fullmatch(word)]
    decorated = any(map(_DECORATED_NUMBER.fullmatch, short))
    return 2 * len(words) > len(column) and not decorated


def _question(choice: ColumnChoice, options: ReadOptions) -> str:
    first = min(set(range(choice.table.values.shape[1])) - set(choice.table.words), default=None)
    if options.index is None and list(choice.doubts) == [first]:
        return f"{choice.question()} (--index and --no-index say the same.)"
    return choice.question()


# Where a text file's table begins, below its preamble and its header.


@dataclass(frozen=True)
class Heading:
    first: int
    """The place of the first row of data."""
    width: int
    """Cells in a line, without the empty ones that trailing separators leave."""
    header: list[str] | None
    left_out: list[int]
    """The numbers of the lines above the data that hold numbers too."""


def find_heading(path: Path, notation: Notation, rows: list[Row], declared: bool | None) -> Heading:
    """``declared`` says whether the first line of numbers is a header."""
    numeric = [i for i, (_, cells) in enumerate(rows) if _mostly_numbers(notation, cells)]
    if not numeric:
        number, cells = rows[-1]
        example = next((cell for cell in cells if notation.number(cell) is None), "")
        raise ValueError(
            f"{path}, line {number}: no table of numbers begins here or above; "
            f"{shortened(example)!r} is not a number. Write one observation a line, its values "
            "separated by commas, tabs or spaces."
        )
    counts = Counter(len(trimmed(rows[i][1])) for i in numeric[-_COMPARED:])
    width = max(counts, key=lambda n: (counts[n], n))
    body = [rows[i][1] for i in numeric if len(trimmed(rows[i][1])) == width][-_COMPARED:]
    table = _DataLines(notation, width, body)
    first = _after_preamble(table, rows, numeric)
    header = rows[first - 1][1] if first and first - 1 not in numeric else None
    if declared and header is not None and len(trimmed(header)) >= max(width - 1, 2):
        declared = False  # The declared header is this line of words.
    if declared or (declared is None and table.is_header(path, rows[first:])):
        header, first = rows[first][1], first + 1
    while declared is not False and first < len(rows) and table.is_titled_axis(rows[first][1]):
        first += 1
    if declared and first < len(rows) and table.is_whole(rows[first][1]):
        raise ValueError(
            f"{path}, line {rows[first][0]}: these whole numbers may belong to the header too. "
            "Start each line of the header with #, and give --no-header."
        )
    return Heading(first, width, header, [rows[i][0] for i in numeric if i < first])


@dataclass(frozen=True)
class _DataLines:
    """What lines of data look like, to tell others from them."""

    notation: Notation
    width: int
    body: list[list[str]]

    def is_setting(self, cells: list[str]) -> bool:
        """Such as ``Range,-5,5`` or ``Gain,10,10,10``, above lines that have no names."""
        cells = trimmed(cells)
        is_named = self.notation.number(cells[0]) is None and self._starts_with_numbers()
        return is_named and (len(cells) != self.width or len(set(cells[1:])) == 1 < len(cells) - 1)

    def is_unlike(self, cells: list[str]) -> bool:
        cells = trimmed(cells)
        if len(cells) != self.width or len(set(cells[1:])) == 1:
            return True
        is_named = self.notation.number(cells[0]) is None and self._starts_with_numbers()
        return is_named or is_axis(*self._beside(cells, self.body))

    def is_titled_axis(self, cells: list[str]) -> bool:
        """Such as ``nm,400,450,...``, or pandas' ``,400,450,...``, above an index or times."""
        if not cells or len(trimmed(cells)) != self.width:
            return False
        is_named = self.notation.number(cells[0]) is None and self._starts_with_numbers()
        if cells[0] and not is_named:
            return False
        line, others = self._beside(cells, [row for row in self.body if row is not cells])
        return is_axis(line, others) or is_evenly_spaced(line) or is_whole_line(line, others)

    def is_whole(self, cells: list[str]) -> bool:
        return is_whole_line(*self._beside(cells, [row for row in self.body if row is not cells]))

    def is_header(self, path: Path, rows: list[Row]) -> bool:
        """Whether the first of these rows labels the columns, as pandas' ``0, 1, 2, ...`` does."""
        number, cells = rows[0][0], trimmed(rows[0][1])
        below = [row for _, row in rows[1 : 1 + _COMPARED] if len(row) >= self.width]
        line, others = self._beside(cells, below)
        if self.is_titled_axis(rows[0][1]):
            return True
        if len(line) > 1 and _counts_up(self._labels(cells)):
            whole = (others == np.rint(others)).all()
            lookalike = len(line) > 2 and (np.sort(others) == line).all(1).any()
            if not cells[0] or not whole or (line[0] == 0 and not lookalike):
                return True
            kind = "evenly spaced"
        elif is_evenly_spaced(line) and not (len(others) and is_evenly_spaced(others[0])):
            kind = "evenly spaced"
        elif len(cells) < self.width - 1 or not np.isfinite(line).all():
            return False
        elif is_axis(line, others):
            kind = "ordered"
        elif is_whole_line(line, others):
            kind = "whole"
        else:
            return False
        raise ValueError(
            f"{path}, line {number}: these {kind} numbers may be a header or data. "
            "Say which with --header or --no-header."
        )

    def _starts_with_numbers(self) -> bool:
        return self.notation.number(self.body[-1][0]) is not None

    def _span(self, cells: list[str]) -> range:
        """A line's cells without the words at its ends."""
        places = [
            j for j, cell in enumerate(cells) if cell and self.notation.number(cell) is not None
        ]
        return range(places[0], places[-1] + 1) if places else range(0)

    def _labels(self, cells: list[str]) -> list[str]:
        return [cells[j] for j in self._span(cells)]

    def _beside(self, cells: list[str], rows: list[list[str]]) -> tuple[Array, Array]:
        """A line's numbers, and those of other rows in the same columns."""
        cells = trimmed(cells)
        span, lacking = self._span(cells), max(self.width - len(cells), 0)
        line = as_numbers(self.notation, [cells[j] for j in span])
        places = slice(span.start + lacking, span.stop + lacking)
        fitting = [row[places] for row in rows if len(row) >= places.stop]
        others = np.array([as_numbers(self.notation, row) for row in fitting])
        return line, others.reshape(len(fitting), len(line))


def _after_preamble(table: _DataLines, rows: list[Row], numeric: list[int]) -> int:
    """Numbers are of the preamble if they are settings, or unlike data and followed by words."""
    first = numeric[0]
    for place, following in pairwise(numeric):
        cells = rows[place][1]
        if not table.is_unlike(cells):
            break
        if following > place + 1 or (place == first and table.is_setting(cells)):
            first = following
    return first


def as_numbers(notation: Notation, cells: list[str]) -> Array:
    """Their real parts, with NaN for text."""
    if (plain := notation.plain_numbers(cells)) is not None:
        return np.array(plain, np.float64)
    values = (notation.number(cell) for cell in cells)
    return np.array([np.nan if value is None else value.real for value in values], np.float64)


def _mostly_numbers(notation: Notation, cells: list[str]) -> bool:
    """Whether a line is meant as data. Empty cells say nothing: titles are padded with them."""
    if notation.plain_numbers(cells := cells[:512]):
        return True
    return sum(-1 if notation.number(cell) is None else 1 for cell in cells if cell) > 0


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(i) for i in range(first, first + len(cells))] for first in (0, 1))
