"""Working out how a text file is written, from its first lines."""

import csv
import re
import shlex
from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ._options import ReadOptions

Line: TypeAlias = tuple[int, str]
"""A line's number, from one, and its text."""

_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_INDEX_TITLES = {"", "unnamed: 0", "index", "id", "name", "row", "#"}
_LABEL_TITLES = {"label", "class", "target"}
_DECORATED_NUMBER = re.compile(r"[-+(\[$€£]*[\d.,' ]*[.,]\d+[)\]%]*")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A column that counts up for this many lines does not do so by chance.
_SURELY_COUNTING = 6


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None
    """``None`` stands for any white space."""
    decimal_comma: bool = False
    first_line: int = 1
    width: int = 0
    """Cells in a line, without the empty ones that trailing separators leave."""
    columns: tuple[int, ...] = ()
    """Those that hold the data."""
    name_column: int | None = None
    notes: tuple[str, ...] = ()

    def split(self, text: str) -> list[str]:
        if self.delimiter is not None:
            cells = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
            return [cell.strip() for cell in cells]
        if '"' in text and text.count('"') % 2 == 0 and "'" not in text:
            return shlex.split(text)
        return text.split()

    def number(self, cell: str) -> complex | None:
        """The value of a cell: NaN if it is missing, ``None`` if it is not a number."""
        if cell.lower() in _MISSING:
            return np.nan
        if "_" in cell or (self.decimal_comma and "." in cell):
            return None
        cell = cell.replace("\N{MINUS SIGN}", "-")
        cell = cell.replace(",", ".") if self.decimal_comma else cell
        try:
            return float(cell)
        except ValueError:
            pass
        if not re.search(r"\d\s*[ij]\)?$", cell):
            return None
        try:
            return complex(re.sub(r"\s*([-+])\s*", r"\1", cell).replace("i", "j"))
        except ValueError:
            return None


def sniff(path: Path, lines: list[Line], options: ReadOptions, delimiter: str | None) -> Dialect:
    """The dialect of a file that begins with ``lines``; ``delimiter`` is one that it declares."""
    dialect = _separators(path, lines, delimiter)
    rows = [(number, dialect.split(text)) for number, text in lines]
    numeric = [_mostly_numbers(dialect, cells) for _, cells in rows]
    # Some programs end every line with a separator.
    counts = Counter(len(_trimmed(cells)) for _, cells in compress(rows, numeric))
    if not counts:
        raise ValueError(
            f"{path}, line {rows[-1][0]}: no table of numbers begins here or above. "
            "Write one observation a line, its values separated by commas, tabs or spaces."
        )
    width, first = max(counts, key=lambda n: (counts[n], n)), numeric.index(True)
    header = rows[first - 1][1] if first else None
    if _is_header(path, dialect, rows[first:], options.header, header, width):
        header, first = rows[first][1], first + 1
    body = [(number, cells) for number, cells in rows[first:] if len(cells) >= width]
    if not body:
        raise ValueError(f"{path} has a header but no observations; check how it was written.")
    if header is not None and not width - 1 <= len(_trimmed(header)) <= width + 1:
        header = None
    if header is not None and len(_trimmed(header)) == len(body[0][1]) > width:
        width += 1  # A column that the header names is no trailing separator, even if it is empty.
    text = {j for j in range(width) if _is_text(dialect, [cells[j] for _, cells in body])}
    if header is not None and len(header) >= width and options.index is not False:
        text |= {j for j in (0, width - 1) if header[j].lower() in _LABEL_TITLES}
    # Names stand at either end. Text between numbers is a fault, which the parser will name.
    data, index = [j for j in range(width) if j not in text], None
    if data and _is_index(path, dialect, body, header, data, options.index):
        index, *data = data
    if not data:
        raise ValueError(f"{path}, line {body[0][0]}: no column of numbers; check the separators.")
    start, stop = data[0], data[-1] + 1
    notes = ["decimal commas"] if dialect.decimal_comma else []
    if first > 0:
        notes.append(f"data from line {rows[first][0]}")
    if stop - start < width:
        notes.append(f"data in columns {start + 1} to {stop}")
    return replace(
        dialect,
        first_line=rows[first][0],
        width=width,
        columns=tuple(range(start, stop)),
        name_column=min(text, default=index),
        notes=tuple(notes),
    )


def _separators(path: Path, lines: list[Line], declared: str | None) -> Dialect:
    """The delimiter and the decimal mark under which most cells of the last lines are numbers."""
    sample = lines[-8:]

    def share(dialect: Dialect) -> float:
        rows = [_trimmed(dialect.split(text[:4096])) for _, text in sample]
        cells = [cell for row in rows if len(row) > 1 for cell in row]
        found = sum(dialect.number(cell) is not None for cell in cells)
        # Names hold spaces far more often than numbers hold separators.
        handicap = 0.75 if dialect.delimiter is None else 1.0
        return handicap * found / (len(cells) + sum(len(row) < 2 for row in rows))

    delimiters = [declared] if declared else [";", "\t", "|", ",", None]
    dialect = max((Dialect(d, comma) for d in delimiters for comma in (False, True)), key=share)
    marked = [
        (number, cell)
        for number, text in lines
        if dialect.delimiter != "," or '"' in text
        for cell in dialect.split(text)
        if _DECIMAL_COMMA.fullmatch(cell)
    ]
    if marked and not any("." in text for _, text in sample):
        dialect = replace(dialect, decimal_comma=True)
    if (
        dialect.decimal_comma
        and dialect.delimiter != ";"
        and marked
        and all(_THOUSANDS.fullmatch(cell) for _, cell in marked)
    ):
        raise ValueError(
            f"{path}, line {marked[0][0]}: the comma in {marked[0][1]!r} may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return dialect


def _is_header(
    path: Path,
    dialect: Dialect,
    rows: list[tuple[int, list[str]]],
    declared: bool | None,
    above: list[str] | None,
    width: int,
) -> bool:
    """Whether the first line of numbers labels the columns, as pandas' ``0, 1, 2, ...`` does."""
    if declared and above is not None and len(_trimmed(above)) >= max(width - 1, 2):
        return False  # The declared header is the line of words above.
    if declared is not None:
        return declared
    number, cells = rows[0][0], _trimmed(rows[0][1])
    labels = cells
    while labels and (not labels[0] or dialect.number(labels[0]) is None):
        labels = labels[1:]
    while labels and dialect.number(labels[-1]) is None:
        labels = labels[:-1]
    others = [_trimmed(row)[-len(labels) :] for _, row in rows[1:]]
    if _counts_up(labels):
        whole = all(cell.lstrip("+-").isdigit() for row in others for cell in row)
        lookalike = any(sorted(row) == sorted(labels) for row in others) and len(labels) > 2
        if not cells[0] or not whole or (labels[0] == "0" and not lookalike):
            return True
    elif not _evenly_spaced(dialect, labels) or (others and _evenly_spaced(dialect, others[0])):
        return False
    raise ValueError(
        f"{path}, line {number}: these evenly spaced numbers may be a header or an observation. "
        "Say which with --header or --no-header."
    )


def _is_index(
    path: Path,
    dialect: Dialect,
    body: list[tuple[int, list[str]]],
    header: list[str] | None,
    numeric: list[int],
    declared: bool | None,
) -> bool:
    """Whether the first of the ``numeric`` columns labels the lines."""
    if declared is not None:
        return declared
    if header is not None and numeric[0] == 0:
        titles = _trimmed(header)
        if len(titles) == numeric[-1] or titles[0].lower() in _INDEX_TITLES:
            return True
        if dialect.number(titles[0]) is None and _counts_up(titles[1:]):
            return True
    column = [cells[numeric[0]] for _, cells in body]
    if len(column) >= _SURELY_COUNTING and _counts_up(column):
        return True
    whole = [all(cells[j].lstrip("+-").isdigit() for _, cells in body) for j in numeric]
    labels = whole[0] and not any(whole[1:]) and len(set(column)) == len(column) > 2
    if labels or _evenly_spaced(dialect, column):
        raise ValueError(
            f"{path}, line {body[0][0]}: column {numeric[0] + 1} may be an index or data. "
            "Say which with --index or --no-index."
        )
    return False


def _mostly_numbers(dialect: Dialect, cells: list[str]) -> bool:
    """Whether a line is meant as data. Empty cells say nothing: titles are padded with them."""
    return sum(-1 if dialect.number(cell) is None else 1 for cell in cells if cell) > 0


def _is_text(dialect: Dialect, column: list[str]) -> bool:
    """Whether a column holds names: mostly words, not numbers in a form that is not understood."""
    words = [cell for cell in column if dialect.number(cell) is None]
    return 2 * len(words) > len(column) and not any(map(_DECORATED_NUMBER.fullmatch, words))


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 1 and any(
        cells == [str(i) for i in range(first, first + len(cells))] for first in (0, 1)
    )


def _evenly_spaced(dialect: Dialect, cells: list[str]) -> bool:
    values = [dialect.number(cell) for cell in cells]
    if len(values) < _SURELY_COUNTING or None in values or not np.isfinite(np.array(values)).all():
        return False
    steps = np.diff(np.array(values))
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
