"""How a text file writes its cells."""

import csv
import re
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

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
