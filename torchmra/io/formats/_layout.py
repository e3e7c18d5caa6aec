"""Tables whose rows are not observations: series that run down the columns, and the long format."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from itertools import permutations

import numpy as np

from ..._util.checks import FEW_CHANNELS, MAX_L, ONE_RECORDING, Array
from ._columns import DATE_OR_TIME, ColumnChoice, Excerpt, stem
from ._options import ReadOptions

_TIME_TITLE = re.compile(
    r"t|time(stamp)?|date(time)?|sec(ond)?s?|ms|min(ute)?s?|h|hours?|days?|weeks?|months?|years?|"
    r"steps?|lags?"
)
_UNIT = re.compile(r"\s*[(\[].*|_(m?s|sec)$")
_MONTH = re.compile(
    r"^\d{4}-\d\d$|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d", re.IGNORECASE
)
# So many values are not in order, or evenly spaced, by chance.
_SURELY = 6
# Months differ in length by a tenth, and working days leave a gap at every fifth step.
_STEP_TOLERANCE, _EVEN_SHARE = 0.1, 0.75
# A long table has no more columns of values than this. With more, they may be samples.
_MOST_VALUES = 3


def layout_doubt(
    choice: ColumnChoice, options: ReadOptions, lines: int, *, has_times: bool = False
) -> str | None:
    """Why the rows may be no observations, and what to do.

    The table has about so many ``lines``, and ``has_times`` speaks of its index.
    """
    table = choice.table
    if options.layout != "columns" and (advice := _long_format(table)) is not None:
        return advice
    if options.layout is not None or options.index or _titles_are_times(choice):
        return None
    times = [table.called(j) for j in sorted(choice.dropped) if _holds_times(table, j)]
    if not times and not has_times:
        return None
    seen = f"{times[0] if times else 'its index'} holds evenly spaced times, so"
    if lines > MAX_L and len(choice.kept) < FEW_CHANNELS:
        return f"{seen} it {ONE_RECORDING}"
    return (
        f"{seen} each of the other columns may be one series. If so, give --layout columns. If "
        "each line is one, give --layout rows."
    )


def are_even_dates(cells: Sequence[str]) -> bool:
    if not all(DATE_OR_TIME.search(cell) or _MONTH.search(cell) for cell in cells):
        return False
    from dateutil.parser import parse

    start = datetime(2000, 1, 1)
    for day_first in (False, True):
        with suppress(ValueError, OverflowError):
            dates = [
                parse(cell, default=start, dayfirst=day_first, ignoretz=True) for cell in cells
            ]
            if are_even(np.array([(date - start).total_seconds() for date in dates])):
                return True
    return False


def are_even(times: Array) -> bool:
    if len(times) < _SURELY or not np.isfinite(times).all():
        return False
    steps = np.diff(times.astype(float))
    usual = np.median(steps)
    return bool(np.mean(abs(steps - usual) < _STEP_TOLERANCE * abs(usual)) >= _EVEN_SHARE)


def _holds_times(table: Excerpt, j: int) -> bool:
    if j in table.words:
        return are_even_dates(table.words[j])
    values = table.values[:, j].real
    # Whole numbers without such a title only count the rows.
    return are_even(values) and (_is_time(table, j) or bool((values != np.rint(values)).any()))


def _is_time(table: Excerpt, j: int) -> bool:
    title = _UNIT.sub("", table.titles[j].strip().lower()) if table.titles else ""
    return _TIME_TITLE.fullmatch(title) is not None


def _titles_are_times(choice: ColumnChoice) -> bool:
    """Titles such as ``t0, t1, ...`` or ``00:00, 00:30, ...`` say that each row is a series."""
    if not choice.table.titles or not choice.kept:
        return False
    titles = [choice.table.titles[j].strip().lower() for j in choice.kept[:_SURELY]]
    stems = (stem(_UNIT.sub("", title)) for title in titles)
    return all(map(_TIME_TITLE.fullmatch, stems)) or all(map(DATE_OR_TIME.search, titles))


def _long_format(table: Excerpt) -> str | None:
    """One column stays the same for some rows, while another goes through times or names."""
    # Without pandas' index, which is untitled.
    places = [j for j in range(table.values.shape[1]) if not table.titles or table.titles[j]]
    numeric = [j for j in places if j not in table.words]
    if len(numeric) > _MOST_VALUES + 2:
        return None
    cells = {j: np.asarray(table.words.get(j) or table.values[:, j].real) for j in places}
    for steady, moving in permutations(places, 2):
        values = [j for j in numeric if j not in (steady, moving)]
        if 0 < len(values) <= _MOST_VALUES and _is_nested(cells[steady], cells[moving]):
            name, time = (moving, steady) if _is_time(table, steady) else (steady, moving)
            return _pivot_advice(table, name, time, values[-1])
    return None


def _is_nested(steady: Array, moving: Array) -> bool:
    """Whether ``moving`` goes through its values, in order, while ``steady`` keeps its first."""
    run = moving[: int((steady == steady[0]).cumprod().sum())]
    is_rising = run.dtype.kind == "U" or (run[1:] > run[:-1]).all()
    repeats = len(moving) >= _SURELY * len(run) > _SURELY
    repeats = repeats and np.array_equal(moving, np.resize(run, len(moving)))
    return bool(is_rising and len(set(run)) == len(run) and (len(run) >= _SURELY or repeats))


def _pivot_advice(table: Excerpt, name: int, time: int, value: int) -> str:
    index, columns, values = (table.titles[j] if table.titles else j for j in (name, time, value))
    return (
        f"it seems to be in long format, one sample to a line: {table.called(name)} names the "
        f"series and {table.called(time)} the time. Pivot it to one series a line, in pandas by "
        f"pivot(index={index!r}, columns={columns!r}, values={values!r}). If each line is an "
        "observation after all, name its samples with --columns."
    )
