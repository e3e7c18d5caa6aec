"""The reader of binary files: it chooses an array and cuts it into batches."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np

from .._checks import as_tensor
from ..formats import ReadOptions, StoredArray, as_damage, list_arrays
from ._batch import Batch, Chunk, Reader, batch_rows


def open_arrays(path: Path, options: ReadOptions) -> Reader:
    arrays = list_arrays(path, options.ndim)
    name = _choose(path, arrays, options)
    stored = arrays[name]
    if not stored.whole:
        raise ValueError(
            f"{path} is truncated: its header claims an array of shape {stored.shape}, "
            "which is more data than it holds. Copy or write it again."
        )
    layout = options.layout or ("columns" if path.suffix.lower() == ".mat" else "rows")
    last = (layout == "columns") != stored.transposed
    count, *shape = np.roll(stored.shape, int(last)).tolist()

    def chunks() -> Iterator[Chunk]:
        with ExitStack() as stack:
            array = cache(lambda: stack.enter_context(stored.open()))

            def read(start: int, stop: int) -> Batch:
                with as_damage(path):
                    rows = slice(start, stop)
                    values = np.moveaxis(array()[..., rows], -1, 0) if last else array()[rows]
                if isinstance(values, np.ndarray) and values.dtype.names:
                    values = values["real"] + 1j * values["imag"]
                if stored.transposed and options.ndim == 2:
                    values = values.swapaxes(1, 2)
                return Batch(as_tensor(values, str(path)), np.arange(start, stop), path)

            step = batch_rows(shape)
            for start in range(0, count, step):
                yield partial(read, start, min(start + step, count))

    notes = [f"array {name!r}"] if len(arrays) > 1 else []
    if layout == "columns":
        notes.append("one to a column")
    return Reader(path, tuple(shape), count, chunks, notes=notes, pixel_size=stored.pixel_size)


def _choose(path: Path, arrays: Mapping[str, StoredArray], options: ReadOptions) -> str:
    listing = ", ".join(f"{name} {stored.shape}".strip() for name, stored in arrays.items())
    wanted = "(N, L)" if options.ndim == 1 else "(N, H, W)"
    fitting = {name: s.shape for name, s in arrays.items() if len(s.shape) == options.ndim + 1}
    if options.key is not None and list(arrays) != [""]:
        if (key := options.key.lstrip("/")) not in fitting:
            raise ValueError(
                f"{path} has no array {key!r} of shape {wanted}; it holds: {listing}. "
                "Choose one with --key."
            )
        return key
    if not fitting:
        raise ValueError(
            f"{path} holds no array of numbers of shape {wanted}, "
            f"only: {listing or 'data of other kinds'}. Save the observations in that shape."
        )
    # Beside the largest array, one with fewer observations than samples is no rival.
    largest = max(fitting.values(), key=math.prod)
    enough = min(math.prod(largest), min(largest) ** (options.ndim + 1))
    plausible = [
        name
        for name, shape in fitting.items()
        if shape == largest or (min(shape) > 1 and math.prod(shape) >= enough)
    ]
    if len(plausible) > 1:
        raise ValueError(f"{path} holds several arrays: {listing}. Choose one with --key.")
    return plausible[0]
