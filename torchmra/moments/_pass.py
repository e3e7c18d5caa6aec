"""The single pass, from a source to its moments: with checkpoints, and over several ranks."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

from .._util.checks import Array, Backend, in_double, widen, with_precision
from .._util.devices import CPU, widest
from .._util.hooks import is_readable
from .._util.monitor import Monitor
from .._util.storage import archive_writer, read_archive, remove_partial_files, write_files
from ..io import Batch, FileSet, Sampler, Source
from ._space import Space
from ._sums import Sums, Tally, from_bands, merge

SpaceOf: TypeAlias = Callable[[Tensor], Space]
"""Gives the space of a batch."""

_OVERFLOW = "The observations are so large that their cubes overflow; rescale."


# Checkpoints of a pass over files, so that a killed job goes on where it was.


class Checkpoint:
    """What a rank's first batches add up to, stored in one file with the number of those batches.

    Since both are replaced in one step, no batch is ever counted twice or left out.
    """

    def __init__(self, output: Path, files: FileSet, seconds: float, sharded: bool) -> None:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if sharded else (0, 1)
        self.path = output.with_name(f"{output.name}.{rank}of{ranks}.checkpoint")
        self.input = files.fingerprint()
        self.fields: Mapping[str, Array] | None = None
        """What was saved, if it is of this input."""
        self.count = self.batches = self.skipped = 0
        self.fault: str | None = None
        """Why a checkpoint that is there cannot be used."""
        self._files, self._seconds, self._saved = files, seconds, time.monotonic()
        if not self.path.exists():
            return
        try:
            with read_archive(self.path, "checkpoint") as fields:
                progress = [int(fields[name]) for name in ("count", "batches", "skipped")]
                if str(fields["input"]) == self.input:
                    self.fields, (self.count, self.batches, self.skipped) = fields, progress
                else:
                    self.fault = "input has changed since the checkpoint"
        except ValueError:
            self.fault = f"checkpoint {self.path} is damaged, or of a later release"

    def start_again(self) -> None:
        self.fields, self.count, self.batches, self.skipped = None, 0, 0, 0

    def advance(
        self, state: Callable[[], dict[str, Any] | None], batch: Batch | None = None
    ) -> None:
        """Note one more batch, and save the ``state`` after it if it is time."""
        self.batches += len(batch.parts) if batch and batch.parts else 1
        self.skipped += batch.skipped if batch else 0
        if time.monotonic() - self._saved >= self._seconds:
            self.save(state())

    def save(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            progress = {"input": self.input, "batches": self.batches, "skipped": self.skipped}
            write_files({self.path: archive_writer("checkpoint", state | progress)}, overwrite=True)
            self._saved = time.monotonic()

    def remove(self) -> None:
        """Delete the checkpoint, and what a job that was killed while saving it left behind."""
        self.path.unlink(missing_ok=True)
        remove_partial_files(self.path.parent, self.path.name)

    def confirm_input(self) -> None:
        if self._files.fingerprint() != self.input:
            raise ValueError("The input changed while it was read; run again once it is complete.")


# The single pass: from a source to its moments.


def sum_source(
    source: Source,
    space_of: SpaceOf,
    monitor: Monitor,
    backend: Backend = "auto",
    *,
    sampler: Sampler | None = None,
    then: Callable[[Tensor], None] | None = None,
    checkpoint: Checkpoint | None = None,
    resumed: Sums | None = None,
) -> Sums:
    """The moments of ``source``, over all its ranks. ``resumed`` is what ``checkpoint`` holds.

    The ``sampler`` gets each batch too, and ``then`` its rows, once they are known to be finite.
    """
    running = _Running(space_of, backend, resumed)
    for batch in checkpointed_batches(source, "moments", monitor, checkpoint, running.fields):
        # The sample is fetched first, since that waits for all that a device has been given.
        if sampler is not None:
            sampler.add(batch)
        strongest = running.add(batch)
        if sampler is not None and strongest is not None:
            sampler.add_strongest(batch, *strongest)
        if then is not None:
            then(batch.values)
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
    for batch in source.joined_batches(skip=checkpoint.batches if checkpoint else 0):
        if len(batch.values):
            yield batch
        monitor.advance(len(batch.values))
        if checkpoint is not None:
            checkpoint.advance(state, batch)
    if checkpoint is not None:
        checkpoint.confirm_input()


class _Running:
    """Sums by band about one pivot, in double precision. They become moments now and then."""

    # Bands that may be open at once, so that outliers cannot fill the memory.
    _MOST_OPEN = 32

    def __init__(self, space_of: SpaceOf, backend: Backend, folded: Sums | None) -> None:
        self._space_of, self._backend, self._folded = space_of, backend, folded
        self._space: Space | None = None
        self._device, self._pivot = CPU, torch.zeros(())
        self._sums: dict[int, Tensor] = {}
        self._counts: dict[int, int] = {}
        self._banded = False

    def add(self, batch: Batch) -> tuple[int, float] | None:
        """Add a batch, and say which row has the most energy, if the space knows."""
        rows, space = batch.values, self._space_of(batch.values)
        if space is not self._space or rows.device != self._device:
            self.total()
            self._space, self._device, self._pivot = space, rows.device, _fetched(space.pivot(rows))
        pivot = with_precision(self._pivot, widest(rows.device))
        found = space.sum_batch(rows, pivot, self._backend)
        parts, self._banded = in_double(torch.stack(found.sums)), found.strongest is not None
        # NaN and infinity reach the energies and the sums, so testing those spares a pass over the
        # batch. A device is not asked for its sums, so that it can work while the next are read.
        if found.strongest is not None and not parts.is_cpu:
            if not math.isfinite(found.strongest[1]):
                batch.check()
        elif is_readable(rows) and not parts.sum().isfinite():
            batch.check()
            raise ValueError(_OVERFLOW)
        for key, count, part in zip(found.keys, found.counts, parts, strict=True):
            self._sums[key] = part + self._sums.get(key, 0)
            self._counts[key] = count + self._counts.get(key, 0)
        if len(self._sums) > self._MOST_OPEN:
            self.total()
        return found.strongest

    def total(self) -> Sums | None:
        if self._space is not None and self._sums:
            sums = _fetched(torch.stack(list(self._sums.values())))
            if is_readable(sums) and not sums.sum().isfinite():
                raise ValueError(_OVERFLOW)
            bands = {
                key: Sums(self._space, own / count, self._pivot, Tally.of(count))
                for own, (key, count) in zip(sums, self._counts.items(), strict=True)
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


# Moments over the ranks of a ``torch.distributed`` job.


def reduce_sums(local: Sums | None, space: Space, group: "dist.ProcessGroup | None" = None) -> Sums:
    """The moments in ``space`` of every rank's observations; all ranks must call it."""
    parts: dict[int | None, Sums] = {}
    header = None
    if local is not None:
        on_cpu = local.to("cpu").widened(space)
        parts = dict([(None, on_cpu), *on_cpu.bands.items()])
        header = on_cpu.pivot, {key: band.tally for key, band in on_cpu.bands.items()}, on_cpu.tally
    headers: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(headers, header, group)
    if not any(headers):
        raise ValueError("No rank has any observations; call update(batch) first.")
    pivots, bands, tallies = zip(*filter(None, headers), strict=True)
    device = _device_of(group)

    def reduce(key: int | None, tally: Tally) -> Sums:
        share = torch.zeros(space.table.entries, dtype=torch.cdouble)
        if (part := parts.get(key)) is not None and part.tally is not None:
            share = part.about(pivots[0]) * (part.tally.mass / tally.mass)
        share = share.to(device)
        dist.all_reduce(torch.view_as_real(share), group=group)
        return Sums(space, share.cpu(), pivots[0], tally)

    home = device if local is None else local.packed.device
    if not all(bands):
        return reduce(None, sum(tallies, Tally())).to(home)
    keys = sorted({key for band in bands for key in band})
    reduced = {k: reduce(k, sum((b[k] for b in bands if k in b), Tally())) for k in keys}
    return from_bands(reduced).to(home)


def _device_of(group: "dist.ProcessGroup | None") -> str:
    """The CPU if the group can send from there, and else the current device of its kind."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
    return "cpu" if "cpu" in kinds else kinds[0]
