"""A batch of observations that knows where it came from, and the readers that produce them."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array
from ._stacks import Stacks
from .formats import ParticleTable, listed

# Numbers in a batch: enough to hide the work done once a batch, few enough to bound memory.
# Checkpoints count batches, and record this size so that a change cannot mislead them.
BATCH_NUMBERS = 1 << 22

# On a device, batches are joined up to this many numbers.
_DEVICE_NUMBERS = 1 << 25

# A warning would stop programs that treat warnings as errors, over an index column.
_LOGGER = logging.getLogger("torchmra")


def batch_rows(shape: Sequence[int]) -> int:
    return max(BATCH_NUMBERS // max(int(np.prod(shape)), 1), 1)


@dataclass(frozen=True, eq=False)
class Batch:
    values: Tensor
    rows: Array
    """Each observation's place in its file or stream, from zero."""
    origin: Path | None = None
    lines: Array | None = None
    names: Array | None = None
    skipped: int = 0
    number: int = 0
    """The batch's place in the pass, counted over all ranks."""
    ctfs: Tensor | None = None
    """Each image's :class:`CTFTerms`."""
    marks: Tensor | None = None
    """What stands for each image's fingerprint, if a table knows more than the pixels show."""
    parts: tuple["Batch", ...] = ()
    """The batches that it was joined from, if it was."""

    def check(self) -> None:
        """Raise an error that names the first observation with NaN or infinity, if there is one."""
        if self.values.sum().isfinite() or (valid := self._valid()).all():
            return
        for part in self.parts:
            part.check()
        i = int(valid.argmin())
        where = f"observation {self.rows[i]} (counting rows from 0)"
        if self.origin is None:
            raise ValueError(f"There is NaN or infinity in {where}; drop or repair it.")
        where = where if self.lines is None else f"line {self.lines[i]}"
        raise ValueError(
            f"{self.origin}, {where}: NaN, infinity or an empty cell. "
            "Repair it, or drop such rows with --skip-invalid."
        )

    def without_invalid(self) -> "Batch":
        valid = self._valid()
        return self if valid.all() else replace(self.take(valid), skipped=int((~valid).sum()))

    def take(self, is_kept: Array) -> "Batch":
        if is_kept.all():
            return self
        names, index = ("values", "rows", "lines", "names", "ctfs", "marks"), is_kept.nonzero()[0]
        given = {name: own for name in names if (own := getattr(self, name)) is not None}
        return replace(self, **{name: own[index] for name, own in given.items()})

    def _valid(self) -> Array:
        return self.values.isfinite().flatten(1).all(1).numpy(force=True)


def joined_on_device(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The pass waits for the device once for each batch, so those on a device are made few."""
    waiting: list[Batch] = []
    kind, numbers = None, 0
    for batch in batches:
        values = batch.values
        if waiting and (values.dtype, values.device) != kind:
            yield _joined(waiting)
            waiting, numbers = [], 0
        if values.is_cpu or values.is_meta:
            yield batch
            continue
        # A stream may fill the same buffer again.
        waiting.append(replace(batch, values=values.clone()))
        kind, numbers = (values.dtype, values.device), numbers + values.numel()
        if numbers >= _DEVICE_NUMBERS:
            yield _joined(waiting)
            waiting, numbers = [], 0
    if waiting:
        yield _joined(waiting)


def _joined(parts: list[Batch]) -> Batch:
    return Batch(
        torch.cat([part.values for part in parts]),
        np.concatenate([part.rows for part in parts]),
        skipped=sum(part.skipped for part in parts),
        parts=tuple(parts),
    )


@dataclass(frozen=True)
class Recipe:
    """Observations that are made on demand."""

    shape: tuple[int, ...]
    """Of all of them."""
    make: Callable[[int, int], Tensor]
    """Gives the rows from a start to a stop."""
    take: Callable[[Array], Tensor]
    """Gives the rows at any places."""


Chunk: TypeAlias = Callable[[], Batch]
"""A batch that is read only when called, so that passing over it is cheap."""


@dataclass(frozen=True, eq=False)
class Reader:
    """One opened file."""

    path: Path
    shape: tuple[int, ...]
    """Of one observation."""
    count: int
    chunks: Callable[[], Iterator[Chunk]]
    counted: bool = True
    """False if ``count`` is only a lower bound, because the file has not been read through."""
    notes: list[str] = field(default_factory=list)
    """The choices made in reading, for the user to see."""
    pixel_size: float | None = None
    pixel_size_source: str | None = None
    table: ParticleTable | None = None
    """As it was understood: with the pixel size that holds, and all that was assumed."""
    stacks: Stacks | None = None
    ctfs: Tensor | None = None
    parts: list[Path] = field(default_factory=list)
    """The other files that it draws on."""
    left_out: list[str] = field(default_factory=list)
    """The columns, rows and arrays that are not read, though nobody asked for that."""
    layout_known: bool = False
    """Whether the format says what one observation is."""


def report_left_out(origin: object, parts: Sequence[str]) -> None:
    if parts:
        _LOGGER.warning("torchmra: of %s, left out %s.", origin, listed(parts))
