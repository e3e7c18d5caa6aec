"""What the user has said about how to read a file."""

import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Literal, TypeAlias

from ._faults import listed, shortened

Selection: TypeAlias = str | slice | tuple[int | str, ...]
"""Text counts from 1, as messages do. A slice and whole numbers count from 0, as Python does."""

_RANGE = re.compile(r"(\d{1,18})?(-)?(\d{1,18})?")


# The columns that a user has chosen.


def as_selection(columns: str | slice | Iterable[int | str]) -> Selection:
    if isinstance(columns, str | slice):
        return columns
    try:
        parts = list(columns)
        if any(isinstance(part, bool) for part in parts):
            raise TypeError
        return tuple(part if isinstance(part, str) else operator.index(part) for part in parts)
    except TypeError:
        raise TypeError(
            "columns must be text such as '2-9', a slice, or a list of positions or titles."
        ) from None


def select(
    selection: Selection, width: int, titles: Sequence[str] | None, origin: object
) -> tuple[int, ...]:
    """The chosen columns' places, in the order of choice."""

    def titled(title: str) -> int:
        if not title or titles is None or titles.count(title) != 1:
            known = listed([repr(shortened(title)) for title in titles]) if titles else "none"
            raise ValueError(
                f"{origin} has no single column {shortened(title)!r}; its titles are {known}. "
                "Give --columns as titles, or as in 2-9, which counts from 1."
            )
        return titles.index(title)

    def numbered(number: int, first: int) -> int:
        if not (1 if first else -width) <= number < width + first:
            raise ValueError(
                f"{origin} has columns {first} to {width - 1 + first}, but not {number}; "
                "correct --columns."
            )
        return (number - first) % width

    def named(part: str) -> Iterable[int]:
        if part and (found := _RANGE.fullmatch(part)):
            low, dash, high = found.groups()
            last = int(high or (width if dash else low))
            return range(numbered(int(low or 1), 1), numbered(last, 1) + 1)
        if part in (titles or ()) or part.count(":") != 1:
            return range(width) if part == "all" else [titled(part)]
        low, high = part.split(":")
        return range(titled(low), titled(high) + 1)

    if isinstance(selection, slice):
        places = list(range(width)[selection])
    elif isinstance(selection, str):
        places = [j for part in selection.split(",") for j in named(part.strip())]
    else:
        places = [
            titled(part) if isinstance(part, str) else numbered(part, 0) for part in selection
        ]
    if not places or len(set(places)) < len(places):
        raise ValueError(f"--columns names no column of {origin}, or one twice; correct it.")
    return tuple(places)


def spans(places: Sequence[int]) -> str:
    """Places as the text that selects them."""
    runs = [[j for _, j in run] for _, run in groupby(enumerate(places), lambda p: p[1] - p[0])]
    words = [f"{run[0] + 1}-{run[-1] + 1}" if len(run) > 1 else f"{run[0] + 1}" for run in runs]
    return ",".join(words[:12]) + (",…" if len(words) > 12 else "")


@dataclass(frozen=True)
class ReadOptions:
    key: str | None = None
    layout: Literal["rows", "columns"] | None = None
    header: bool | None = None
    index: bool | None = None
    ndim: int = 1
    """Of one observation: 1 for signals, 2 for images."""
    # Checkpoints hold a hash of the repr, which therefore has to stay as it was released.
    columns: Selection | None = field(default=None, repr=False)


@dataclass(frozen=True)
class ParticleOptions:
    project: Path | None = None
    pixel_size: float | None = None
    ctf: bool = True
    phase_flipped: bool = False
