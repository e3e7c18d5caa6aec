"""Working out how a text file is written, from its first lines."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ._cells import Line, Notation, has_d_exponent, trimmed
from ._columns import DATE_OR_TIME, Excerpt, Verdict, judge_columns
from ._heading import as_numbers, find_heading
from ._layout import layout_doubt
from ._options import ReadOptions
from ._selection import select, spans

_DECORATED_NUMBER = re.compile(r"[-+(\[{$€£]*[\d.,' ]*[.,]\d+[)\]}%;]*|[(\[{]+-?\d+|-?\d+[)\]};]+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_JUDGED_LINES = 100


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
        verdict = judge_columns(table, options.index)
        if (doubt := layout_doubt(verdict, options)) is not None:
            raise ValueError(f"{path}: {doubt}")
        if verdict.doubts:
            raise ValueError(f"{path}, line {first_line}: {_question(verdict, options)}")
        columns, left_out = verdict.kept, verdict.left_out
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


def _question(verdict: Verdict, options: ReadOptions) -> str:
    first = min(set(range(verdict.table.values.shape[1])) - set(verdict.table.words), default=None)
    if options.index is None and list(verdict.doubts) == [first]:
        return f"{verdict.question()} (--index and --no-index say the same.)"
    return verdict.question()
