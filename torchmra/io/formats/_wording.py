"""Keeping messages short, whatever a file holds."""

from collections.abc import Sequence

_LONGEST, _MOST = 40, 6


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST // 2]}…{text[-_LONGEST // 2 :]}"


def listed(items: Sequence[str]) -> str:
    rest = f" and {len(items) - _MOST:,} more" if len(items) > _MOST else ""
    return ", ".join(items[:_MOST]) + rest
