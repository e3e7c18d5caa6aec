"""DataFrames, of pandas or polars, under the rules for the tables in files."""

from typing import Any

from .._util.checks import Array
from .formats import (
    EXCERPT_ROWS,
    Excerpt,
    is_axis,
    judge_columns,
    numbers_in,
    side_by_side,
    words_in,
)


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def frame_samples(frame: Any) -> tuple[Array, list[str]]:
    """A frame's samples, and what was left out."""
    (count, width), cells = frame.shape, getattr(frame, "iloc", frame)
    step, words = max(count // EXCERPT_ROWS, 1), {}
    is_plain = cells[:1].to_numpy().dtype.kind in "biufc"
    # A missing value further down can still turn the whole array into objects.
    if not is_plain or (values := frame.to_numpy()).dtype.kind not in "biufc":
        columns = [numbers_in(cells[:, j]) for j in range(width)]
        words = {
            j: words_in(cells[::step, j]) for j, column in enumerate(columns) if column is None
        }
        values = side_by_side(columns, count)
    if not count:
        return values, []
    verdict = judge_columns(Excerpt(values[::step], [str(t) for t in frame.columns], words))
    if verdict.doubts:
        is_text = any(j in words for j in verdict.doubts)
        other = "convert it with to_numeric" if is_text else "give frame.to_numpy() to read all"
        raise ValueError(
            f"In the DataFrame, {verdict.doubt()} Drop what is not a sample, or {other}."
        )
    if not verdict.kept:
        raise ValueError("The DataFrame has no column of numbers; give one for each sample.")
    if verdict.dropped:
        values = values[:, verdict.kept]
    head = values[:EXCERPT_ROWS].real.astype(float)
    if is_axis(head[0], head[1:]):
        raise ValueError(
            "The DataFrame's first row may be a header, since no other is in order. Drop it, or "
            "give frame.to_numpy() to read it as data."
        )
    return values, verdict.left_out
