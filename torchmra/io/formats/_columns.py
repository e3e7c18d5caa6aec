"""Which columns of a table are samples, judged by their titles and their values."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._util.checks import Array
from ._oddities import COUNTER, EVEN, column_oddity, is_natural_end
from ._selection import spans
from ._wording import listed, shortened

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
class Verdict:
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


def judge_columns(table: Excerpt, index: bool | None = None, *, drops: bool = True) -> Verdict:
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
    return Verdict(table, dropped, doubts)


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
