"""Octave's text format, in which comments introduce each variable."""

import re
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

from ._choice import choose_array
from ._lines import TextFile
from ._stored import StoredArray

_FIELD = re.compile(r"# (name|type|rows|columns): (.*?)\s*$")
_MATRIX = re.compile(r"(global )?(float )?(complex |bool )?matrix")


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
