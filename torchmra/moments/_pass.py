"""The single pass: from a source to its moments."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor

from .._util.checks import Backend, widen, with_precision
from .._util.devices import widest
from .._util.hooks import is_readable
from .._util.monitor import Monitor
from ..io import Batch, Sampler, Source
from ._checkpoint import Checkpoint
from ._ranks import reduce_sums
from ._space import Space
from ._sums import Sums, Tally, from_bands, merge

SpaceOf: TypeAlias = Callable[[Tensor], Space]
"""Gives the space of a batch."""


def sum_source(
    source: Source,
    space_of: SpaceOf,
    monitor: Monitor,
    backend: Backend = "auto",
    *,
    sampler: Sampler | None = None,
    checkpoint: Checkpoint | None = None,
    resumed: Sums | None = None,
) -> Sums:
    """The moments of ``source``, over all its ranks. ``resumed`` is what ``checkpoint`` holds."""
    running = _Running(space_of, backend, resumed)
    for batch in checkpointed_batches(source, "moments", monitor, checkpoint, running.fields):
        strongest = running.add(batch)
        if sampler is not None:
            sampler.add(batch, strongest)
    local = running.total()
    spaces = list(filter(None, source.gather(None if local is None else local.space)))
    if not spaces:
        raise ValueError("The source has no observations; give it at least one valid row.")
    if local is not None and not source.sharded:
        return local.to(source.home)
    space = spaces[0]
    for other in spaces[1:]:
        space = space.join(other)
    return reduce_sums(local, space).to(source.home)


def checkpointed_batches(
    source: Source,
    stage: str,
    monitor: Monitor,
    checkpoint: Checkpoint | None,
    state: Callable[[], dict[str, Any] | None],
) -> Iterator[Batch]:
    """The batches that are still to be read and not empty. ``state`` is saved between them."""
    monitor.stage(stage, source.total)
    monitor.advance(checkpoint.count if checkpoint else 0)
    for batch in source.batches(check=False, skip=checkpoint.batches if checkpoint else 0):
        if len(batch.values):
            yield batch
        monitor.advance(len(batch.values))
        if checkpoint is not None:
            checkpoint.advance(state, batch.skipped)
    if checkpoint is not None:
        checkpoint.confirm_input()


class _Running:
    """Sums by band about one pivot, on the CPU. They are folded into moments now and then."""

    # Bands that may be open at once, so that outliers cannot fill the memory.
    _MOST_OPEN = 32

    def __init__(self, space_of: SpaceOf, backend: Backend, folded: Sums | None) -> None:
        self._space_of, self._backend, self._folded = space_of, backend, folded
        self._space: Space | None = None
        self._pivot = torch.zeros(())
        self._sums: dict[int, Tensor] = {}
        self._counts: dict[int, int] = {}
        self._banded = False

    def add(self, batch: Batch) -> tuple[int, float] | None:
        """Add a batch, and say which row has the most energy, if the space knows."""
        rows, space = batch.values, self._space_of(batch.values)
        if space is not self._space:
            self.total()
            self._space, self._pivot = space, _fetched(space.pivot(rows))
        pivot = with_precision(self._pivot, widest(rows.device))
        found = space.sum_batch(rows, pivot, self._backend)
        parts, self._banded = _fetched(torch.stack(found.sums)), found.strongest is not None
        # NaN and infinity reach the sums, so testing those spares a pass over the batch.
        if is_readable(rows) and not parts.sum().isfinite():
            batch.check()
            raise ValueError("The observations are so large that their cubes overflow; rescale.")
        for key, count, part in zip(found.keys, found.counts, parts, strict=True):
            self._sums[key] = part + self._sums.get(key, 0)
            self._counts[key] = count + self._counts.get(key, 0)
        if len(self._sums) > self._MOST_OPEN:
            self.total()
        return found.strongest

    def total(self) -> Sums | None:
        if self._space is not None and self._sums:
            bands = {
                key: Sums(self._space, self._sums[key] / count, self._pivot, Tally.of(count))
                for key, count in self._counts.items()
            }
            part = from_bands(bands) if self._banded else bands[0]
            earlier = self._folded and self._folded.to(part.packed.device)
            self._folded = part if earlier is None else merge([earlier, part])
            self._sums, self._counts = {}, {}
        return self._folded

    def fields(self) -> dict[str, Any] | None:
        total = self.total()
        return None if total is None else total.fields()


def _fetched(values: Tensor) -> Tensor:
    return widen(values if values.is_meta else values.cpu())
