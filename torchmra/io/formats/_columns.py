"""Which columns of a table are samples, judged by their titles and their values.

Under shifts all true columns look alike, so one is compared with the others. Being large is no
sign by itself, since aligned signals may have a sharp peak at one end.
"""

import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._faults import listed, shortened
from ._options import spans

# The rows and columns of samples that a column is compared with.
EXCERPT_ROWS, _EXCERPT_COLUMNS = 256, 32

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_INDEX_TITLE = re.compile(r"|#|index|id|name|row|unnamed: 0")
_LABELS = ("label", "class", "target")
_FURTHER_INDEX_TITLE = re.compile(r"unnamed: [\d.]+|level_\d+|__index_level_\d+__")
# These are as a rule no samples, but the title alone does not settle it.
_LIKELY_TITLE = re.compile(
    r"(time|timestamp|date|seconds?|sample|subject|patient|trial|run|session|channel|group|"
    r"category|cluster|labels?|class|target|index|idx|id|\w+[ _](id|label|class|index|time))"
    r"\s*([(\[].*)?"
)
DATE_OR_TIME = re.compile(r"\d\d?:\d\d:\d\d|\d+([-/.])\d\d?\1\d+|^\d\d:\d\d$")
_BEFORE_WORDS = re.compile(rf"({_NUMBER})(?:$|[^\w./-]|[a-zA-Zµ°]{{1,2}}$)")
_AFTER_WORDS = re.compile(rf"(?:^|[^\w./+-])({_NUMBER})[a-zA-Zµ°%]{{0,2}}$")

COUNTER, EVEN = "it counts up", "it is evenly spaced"
# So many values are not evenly spaced, or in order, by chance.
_SURELY_EVEN, _SURELY_ORDERED = 6, 8
# A column's spread and its set of values are judged on no fewer rows.
_ENOUGH_ROWS = 20
# Among fewer lines, one that differs may be a signal of its own.
_ENOUGH_LINES, _MOST_LEVELS = 6, 2
# How unlikely it must be that samples are all whole, or all among a few values.
_WHOLE_CHANCE, _FEW_CHANCE = 1e-3, 1e-6
# Timestamps lie or spread farther than any peak does, by these factors over the others' spread.
_FAR, _WIDE, _WIDE_FOR_IDS, _LEAST_WIDE = 1e5, 1e3, 30, 10


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some rows of a table, in their order."""

    values: Array
    """``(n, width)``, with NaN for text."""
    titles: Sequence[str] | None = None
    words: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The cells of each column of text, as far as they can be read."""

    @classmethod
    def of(cls, values: Array) -> "Excerpt":
        return cls(values[:: max(len(values) // EXCERPT_ROWS, 1)])

    def called(self, j: int) -> str:
        title = self.titles[j] if self.titles else ""
        return f"column {j + 1}" + (f" ({shortened(title)!r})" if title else "")


@dataclass(frozen=True, eq=False)
class ColumnChoice:
    table: Excerpt
    dropped: dict[int, str]
    """The columns that surely hold no samples, each with what it holds."""
    doubts: dict[int, str]
    """Those that may not, each with the reason."""

    @property
    def kept(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.table.values.shape[1]) if j not in self.dropped)

    @property
    def left_out(self) -> list[str]:
        return [f"{self.table.called(j)} as {kind}" for j, kind in sorted(self.dropped.items())]

    def question(self, places: Sequence[int] | None = None) -> str:
        """The doubts, and the flags that settle them. ``places`` are the columns' in the file."""
        places = places or range(self.table.values.shape[1])
        sure = [places[j] for j in self.kept if j not in self.doubts]
        it = "it" if len(self.doubts) == 1 else "them"
        doubt, without = self.doubt(places), f"{it} out with --columns {spans(sure)}"
        if any(j in self.table.words for j in self.doubts):
            return (
                f"{doubt} Save samples as plain numbers; if these are not samples, leave {without}."
            )
        everything = spans([places[j] for j in self.kept])
        question = f"{doubt} Leave {without}, or read {it} with --columns {everything}."
        if self.doubts[min(self.doubts)] == EVEN:
            question += " If it holds times and each other column a series, add --layout columns."
        return question

    def doubt(self, places: Sequence[int] | None = None) -> str:
        names = [
            self.table.called(j)
            if places is None or self.table.titles
            else f"column {places[j] + 1}"
            for j in sorted(self.doubts)
        ]
        reason = self.doubts[min(self.doubts)]
        if len(names) == 1:
            return f"{names[0]} may not hold samples: {reason}."
        return f"{listed(names)} may not hold samples; of the first, {reason}."


def judge_columns(table: Excerpt, index: bool | None = None, *, drops: bool = True) -> ColumnChoice:
    """``index`` says whether the first column of numbers is one. Without ``drops``, only doubt."""
    judge = _Judge(table)
    dropped, doubts = judge.by_kind(index)
    numeric = [j for j in judge.numeric if j not in dropped]
    if index and numeric:
        dropped[numeric.pop(0)] = "an index"
    half = len(numeric) // 2
    ends = [] if index is False else numeric[:half], numeric[: -half - 1 : -1]
    for j, reason, sure in (found for end in ends for found in judge.from_end(end)):
        if sure and drops:
            dropped[j] = "an index" if reason == COUNTER else "unlike the samples"
        else:
            doubts[j] = reason
    # Names stand at either end, so numbers beyond them belong with them.
    for j in table.words:
        before = [k for k in numeric if k < j and k not in dropped]
        after = [k for k in numeric if k > j and k not in dropped]
        for k in min(before, after, key=len):
            doubts.setdefault(k, "a column of text stands between it and the rest")
    return ColumnChoice(table, dropped, doubts)


class _Judge:
    def __init__(self, table: Excerpt) -> None:
        self._table, self._values = table, np.asarray(table.values.real, np.float64)
        self._titles = [title.strip().lower() for title in table.titles or ()]
        self.numeric = [j for j in range(self._values.shape[1]) if j not in table.words]
        quarter = len(self.numeric) // 4
        middle = self.numeric[quarter : len(self.numeric) - quarter]
        self._middle = middle[:: max(len(middle) // _EXCERPT_COLUMNS, 1)]

    def by_kind(self, index: bool | None) -> tuple[dict[int, str], dict[int, str]]:
        """What text and titles alone say: the columns to drop, and those to ask about."""
        dropped, doubts = {}, {}
        for j, words in self._table.words.items():
            if self._hides_samples(j, words):
                example = f", such as {shortened(words[0])!r}" if words else ""
                doubts[j] = f"its cells are text, but may be meant as numbers{example}"
            else:
                dropped[j] = "text"
        for j in self.numeric if self._titles and index is not False else ():
            is_known = self._titles[j] in _LABELS or _FURTHER_INDEX_TITLE.fullmatch(self._titles[j])
            if is_known and not self._fits_pattern(j):
                dropped[j] = "labels" if self._titles[j] in _LABELS else "an index"
        if self._titles and index is None and 0 in self.numeric and self._titled_as_index():
            dropped[0] = "an index"
        return dropped, doubts

    def from_end(self, end: list[int]) -> Iterator[tuple[int, str, bool]]:
        """The odd ones among these columns, from the outside in, and whether each is certain."""
        ordinary = 0
        for j in end:
            titled = self._has_odd_title(j)
            reason = self._oddity(j, titled=titled, is_outermost=not ordinary)
            if reason is not None or titled:
                sure = reason == COUNTER or (reason is not None and titled)
                yield j, reason or "its title is unlike those of samples", sure
                ordinary = 0
            elif (ordinary := ordinary + 1) == 2:
                return

    def _oddity(self, j: int, *, titled: bool, is_outermost: bool) -> str | None:
        column, others = self._values[:, j], self._values[:, [k for k in self._middle if k != j]]
        reason = column_oddity(column, others) if others.size else None
        if reason is None or titled:
            return reason
        if not is_outermost and (column == column[0]).all():
            return None  # It may be a peak that all were scaled to.
        place = self.numeric.index(j)
        inward = 1 if 2 * place < len(self.numeric) else -1
        neighbour, opposite = (
            self._values[:, self.numeric[k]] for k in (place + inward, -1 - place)
        )
        return None if is_natural_end(column, neighbour, opposite, others) else reason

    @cached_property
    def _pattern(self) -> str | None:
        """What the titles of the samples share, such as the ``t`` of ``t0, t1, ...``."""
        titles = [self._titles[j] for j in self._middle if self._titles]
        stems = [stem(title) for title in titles if re.search(r"\d", title)]
        common = max(stems, key=stems.count, default="")
        return common if stems.count(common) > max(len(titles) / 2, 1) else None

    def _fits_pattern(self, j: int) -> bool:
        return bool(self._titles and self._titles[j]) and stem(self._titles[j]) == self._pattern

    def _has_odd_title(self, j: int) -> bool:
        if not self._titles or self._fits_pattern(j):
            return False
        return self._pattern is not None or bool(_LIKELY_TITLE.fullmatch(self._titles[j]))

    def _titled_as_index(self) -> bool:
        first, *rest = self._titles
        counted = any(rest == [str(i + j) for j in range(len(rest))] for i in (0, 1))
        known = _INDEX_TITLE.fullmatch(first) or (counted and len(rest) > 1 and stem(first))
        return bool(known) and not self._fits_pattern(0)

    def _hides_samples(self, j: int, words: Sequence[str]) -> bool:
        """Whether text has, on the side of the samples, numbers that are like them."""
        if not words:
            return self._fits_pattern(j)
        if not self._middle or (self._pattern and not self._fits_pattern(j)):
            return False
        cells = [word[-64:] if j < self._middle[0] else word[:64] for word in words]
        find = _AFTER_WORDS.search if j < self._middle[0] else _BEFORE_WORDS.match
        found = [None if DATE_OR_TIME.search(cell) else find(cell) for cell in cells]
        numbers = np.array(
            [float(match[1].replace(",", ".")) if match else np.nan for match in found]
        )
        others, known = self._values[:, self._middle], np.isfinite(numbers)
        if known.mean() <= 0.5 or not np.isfinite(others).any():
            return False
        low, high = np.nanmin(others), np.nanmax(others)
        within = low <= np.median(numbers[known]) <= high
        fractional = (numbers[known] != np.rint(numbers[known])).any()
        varied = np.ptp(numbers[known]) > 0 and len(np.unique(numbers[known])) > known.sum() / 2
        return bool(within or (fractional and varied)) and column_oddity(numbers, others) is None


def stem(title: str) -> str:
    """A title without its numbers."""
    return re.sub(rf"{_NUMBER}|[\W_]", "", title[:64])


# Signs that a column or a line of numbers is not made of samples.


def column_oddity(column: Array, others: Array) -> str | None:
    """Why ``column`` ``(n,)`` is unlike the samples ``others`` ``(n, m)``, if it is."""
    finite = np.isfinite(column) & np.isfinite(others).any(1)
    column, others = column[finite], others[finite]
    if len(column) < 3:
        return None
    with np.errstate(all="ignore"):
        return _order(column, others) or _kind(column, others) or _scale(column, others)


def is_natural_end(column: Array, neighbour: Array, opposite: Array, others: Array) -> bool:
    """Whether aligned signals would explain an odd ``column`` at one end.

    They may be padded, quiet at both ends, begun at zero, or scaled to a peak that lies there.
    """
    with np.errstate(all="ignore"):
        is_padding = (column == column[0]).all() and np.mean(neighbour == column) > 0.25
        if is_padding and (column[0] == 0 or column[0] != np.rint(column[0])):
            return True
        if min(np.mean(column == 0), np.mean(opposite == 0)) > 0.5:
            return column_oddity(column, opposite[:, None]) is None
        return _is_led_up_to(column, neighbour, others)


def _is_led_up_to(values: Array, neighbour: Array, others: Array) -> bool:
    """Whether ``values`` are all zero or all one peak, and the next samples come close to that."""
    level = values[0]
    if (values != level).any() or not (level == 0 or (others <= level).all()):
        return False
    return bool(np.abs(neighbour - level).mean() < 0.75 * np.abs(others - level).mean())


def is_axis(line: Array, others: Array) -> bool:
    """Whether ``line`` is in order like times or wavelengths, and the lines ``others`` are not."""
    if len(line) < 4 or not len(others) or not np.isfinite(line).all():
        return False
    with np.errstate(all="ignore"):
        if not _ordered(line[:, None], min(len(line), _SURELY_EVEN))[0]:
            return False
        finite = others[np.isfinite(others)]
        if finite.size and np.mean((line < finite.min()) | (line > finite.max())) > 0.7:
            reach = np.abs(line - np.median(finite)).max()
            if reach > 2 * np.ptp(finite):
                return True
        # A shifted ramp is out of order at one step.
        rising = (np.diff(others) * np.sign(line[-1] - line[0]) > 0).mean(1)
        enough = len(line) >= _SURELY_ORDERED and len(others) >= _ENOUGH_LINES
        return enough and bool(np.mean(rising > 0.85) < 0.1)


def is_evenly_spaced(values: Array) -> bool:
    if len(values) < _SURELY_EVEN or not np.isfinite(values).all():
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def is_whole_line(line: Array, others: Array) -> bool:
    """Whether ``line`` is whole numbers, as labels are, and none of the lines ``others`` is."""
    # A header may have several such lines.
    others = others[_are_whole(others[:_MOST_LEVELS].T).cumprod().sum() :]
    if len(others) < _ENOUGH_LINES or _are_whole(others.T).any() or not np.isfinite(line).all():
        return False
    return _is_whole_alone(line, others) and not _is_led_up_to(line, others[0], others)


def _are_whole(columns: Array) -> Array:
    whole: Array = (columns == np.rint(columns)).all(0) & columns.any(0)
    return whole


def _is_whole_alone(values: Array, others: Array) -> bool:
    """Whether ``values`` are whole numbers, which ``others`` seldom are. Zeros say nothing."""
    if (values != np.rint(values)).any():
        return False
    values, others = values[values != 0], others[np.isfinite(others) & (others != 0)]
    chance = (np.sum(others == np.rint(others)) + 1) / (others.size + 2)
    return bool(chance ** len(values) < _WHOLE_CHANCE)


def _order(column: Array, others: Array) -> str | None:
    counts = column[0] in (0, 1) and (np.diff(column) == 1).all()
    if counts and len(column) >= _SURELY_EVEN and not (np.diff(others, axis=0) == 1).all():
        return COUNTER
    is_even = _on_a_line(column)
    if not (is_even or _ordered(column[:, None], _SURELY_ORDERED)[0]):
        return None
    # Samples too may drift from row to row, or be ramps.
    step, steps = np.median(np.diff(column)), np.median(np.diff(others, axis=0), 0)
    follow = (others - column[:, None]).std(0) < 0.5 * column.std()
    if is_even:
        is_like = np.mean(np.abs(steps - step) < 0.25 * abs(step)) >= 0.5
        return None if is_like else EVEN
    if np.mean(follow | _ordered(others, 2)) >= 0.5:
        return None
    return "it only rises" if column[-1] > column[0] else "it only falls"


def _kind(column: Array, others: Array) -> str | None:
    if len(column) >= _ENOUGH_ROWS and not column.any() and np.mean(others == 0) < 0.25:
        return "it alone is all zeros"
    if _is_whole_alone(column, others) and _are_whole(others).mean() < 0.35:
        return "it alone holds whole numbers"
    values = np.unique(column)
    if len(column) < _ENOUGH_ROWS or not column.any():
        return None
    if others.shape[1] < 2 or 2 * len(values) > len(column):
        return None
    if 2 * len(values) > _distinct(others).min():
        return None
    if np.isin(others, values).mean(0).max() ** len(column) < _FEW_CHANCE:
        return f"it takes only {len(values)} value{'s' if len(values) > 1 else ''}"
    return None


def _scale(column: Array, others: Array) -> str | None:
    if len(column) < _ENOUGH_ROWS:
        return None
    finite = others[np.isfinite(others)]
    spread = finite.std()
    if np.ptp(column) <= _LEAST_WIDE * spread:
        return None
    quartile_range = np.subtract(*np.percentile(column, [75, 25]))
    is_id = (column == np.rint(column)).all() and len(np.unique(column)) == len(column)
    is_far = (
        abs(np.median(column) - finite.mean()) > _FAR * spread
        and quartile_range > _LEAST_WIDE * spread
    )
    if spread > 0 and (is_far or quartile_range > (_WIDE_FOR_IDS if is_id else _WIDE) * spread):
        return "it is on another scale than the rest"
    return None


def _distinct(columns: Array) -> Array:
    counts: Array = 1 + (np.diff(np.sort(columns, 0), axis=0) != 0).sum(0)
    return counts


def _ordered(columns: Array, least_values: int) -> Array:
    steps = np.diff(columns, axis=0)
    one_way = (steps >= 0).all(0) | (steps <= 0).all(0)
    ordered: Array = one_way & ((steps != 0).sum(0) + 1 >= least_values)
    return ordered


def _on_a_line(column: Array) -> bool:
    """Evenly spaced but for rounding, which may be coarser in a longer column."""
    count = len(column)
    step = (column[-1] - column[0]) / (count - 1)
    error = np.abs(column - column[0] - step * np.arange(count)).max()
    tolerance = 0.5 if count >= _SURELY_ORDERED else 0.05
    return count >= _SURELY_EVEN and bool(error < tolerance * abs(step))


# The columns of tables that have types: DataFrames and Parquet.


def numbers_in(column: Any) -> Array | None:
    """A column's values, with NaN for missing ones; ``None`` if it holds other things."""
    values = np.asarray(column)
    if values.dtype.kind in "biufc":
        return values
    if values.dtype.kind != "O":
        return None
    cells = [np.nan if _is_missing(cell) else cell for cell in values.tolist()]
    if not all(isinstance(cell, numbers.Number) for cell in cells):
        return None
    return np.array(cells, complex if any(isinstance(cell, complex) for cell in cells) else float)


def words_in(column: Any) -> list[str]:
    return [str(cell)[:200] for cell in np.asarray(column)]


def side_by_side(columns: Sequence[Array | None], count: int) -> Array:
    """``(count, len(columns))``, with NaN where there is no column."""
    dtype = np.result_type("f4", *{column.dtype for column in columns if column is not None})
    values = np.empty((len(columns), count), dtype)
    for row, column in zip(values, columns, strict=True):
        row[:] = np.nan if column is None else column
    return values.T


def _is_missing(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType"
