"""Signs that a column or a line of numbers is not made of samples.

Under shifts all true columns look alike, so one is compared with the others. Being large is no
sign by itself, since aligned signals may have a sharp peak at one end.
"""

import numpy as np

from ..._util.checks import Array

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
