"""Which of a file's arrays holds the observations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ._stored import StoredArray
from ._wording import listed, shortened


@dataclass(frozen=True)
class Choice:
    name: str
    notes: tuple[str, ...]
    left_out: tuple[str, ...]


def choose_array(
    path: Path, arrays: Mapping[str, StoredArray], key: str | None, ndim: int
) -> Choice:
    """For observations of ``ndim`` dimensions. Where another array might be meant, it asks."""
    shown = {name: stored for name, stored in arrays.items() if not stored.alias}
    by_key = key is not None and list(arrays) != [""]
    name = _by_key(path, arrays, key, ndim) if key and by_key else _by_size(path, shown, ndim)
    if (fault := arrays[name].fault) is not None:
        raise ValueError(f"{path}{f': {shortened(name)!r}' if name else ''} {fault}.")
    others = {} if by_key else {other: stored for other, stored in shown.items() if other != name}
    notes = (f"array {name!r}",) if len(shown) > 1 else ()
    return Choice(
        name, notes, tuple(_described({n: s for n, s in others.items() if s.size > 1 or s.fault}))
    )


def _by_key(path: Path, arrays: Mapping[str, StoredArray], key: str, ndim: int) -> str:
    # The fields of MATLAB's structs may be named either way.
    spellings = [key.lstrip("/"), key.replace(".", "/"), key.replace("/", ".")]
    name = next((spelling for spelling in spellings if spelling in arrays), None)
    if name is None or not (arrays[name].fault or len(arrays[name].axes(ndim)) == ndim + 1):
        shown = {key: stored for key, stored in arrays.items() if not stored.alias}
        raise ValueError(
            f"{path} has no array {shortened(spellings[0])!r} of shape {_wanted(ndim)}; it holds: "
            f"{listed(_described(shown)) or 'no numbers'}. Choose one with --key."
        )
    return name


def _by_size(path: Path, arrays: Mapping[str, StoredArray], ndim: int) -> str:
    listing = listed(_described(arrays))
    shapes = {name: [s.shape[axis] for axis in s.axes(ndim)] for name, s in arrays.items()}
    fitting = {name: shape for name, shape in shapes.items() if len(shape) == ndim + 1}
    unknown = [name for name, stored in arrays.items() if stored.may_be_data]
    if not any(min(shape) > 1 for shape in fitting.values()):
        faulty = unknown or [name for name, stored in arrays.items() if stored.fault]
        if faulty:
            return faulty[0]
    if not fitting:
        has_more = ndim == 1 and any(len(shape) == 3 for shape in shapes.values())
        advice = " If a third axis holds channels, give --channel-axis." if has_more else ""
        raise ValueError(
            f"{path} holds no array of numbers of shape {_wanted(ndim)}, "
            f"only: {listing or 'data of other kinds'}. Save the observations in that shape."
            + advice
        )
    # Beside the largest array, one with fewer observations than samples is no rival.
    largest = max(fitting.values(), key=math.prod)
    enough = min(math.prod(largest), min(largest) ** (ndim + 1))
    plausible = [
        name
        for name, shape in fitting.items()
        if shape == largest or (min(shape) > 1 and math.prod(shape) >= enough)
    ]
    # A larger one of more dimensions may be the data, and the one that fits only its labels.
    larger = [
        name
        for name, shape in shapes.items()
        if len(shape) > ndim + 1 and math.prod(shape) > math.prod(largest)
    ]
    if len(plausible) > 1 or larger or unknown:
        raise ValueError(
            f"{path} holds several arrays: {listing}. "
            f"Choose one of shape {_wanted(ndim)} with --key."
        )
    return plausible[0]


def _wanted(ndim: int) -> str:
    return "(N, L)" if ndim == 1 else "(N, H, W) or (N, C, L)"


def _described(arrays: Mapping[str, StoredArray]) -> list[str]:
    """The largest first."""
    ordered = sorted(arrays.items(), key=lambda item: (not item[1].may_be_data, -item[1].size))
    return [f"{shortened(name)} {stored}".strip() for name, stored in ordered]
