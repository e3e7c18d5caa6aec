"""Whatever users call a source, as one stream of batches."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import Dataset

from .._util.checks import FEW_CHANNELS, MAX_L, ONE_RECORDING, Array, as_tensor, check_channel_axis
from .._util.devices import check_device, home_of, upload
from .._util.face import Face, inner
from .._util.storage import PathLike
from ._batch import Batch, Chunk, Recipe, batch_rows, joined_on_device
from ._ctf import CTF, CTFTerms
from ._files import FileSet, as_files
from ._items import Items, as_items, check_ndim, is_array

SourceLike: TypeAlias = "Tensor | Dataset[Any] | PathLike | Iterable[Any]"
_Value = TypeVar("_Value")

# Files and simulations up to this size are kept after their first pass, if more will follow.
_CACHE_BYTES = 1 << 28


class Source:
    """Observations of ``ndim`` dimensions each, in batches of bounded size.

    With ``sharded``, each rank of the default process group sees its own share of the batches.
    """

    def __init__(
        self,
        data: Any,
        ndim: int = 1,
        *,
        sharded: bool = False,
        device: torch.device | str | None = None,
        ctf: CTF | None = None,
        channel_axis: int | None = None,
    ) -> None:
        self.channel_axis = check_channel_axis(channel_axis)
        """Where the data has its channels. The batches are ``(n, C, L)`` in any case."""
        ndim = ndim if channel_axis is None else 2
        self.files = as_files(data)
        if self.files is not None:
            data = self.files
        elif isinstance(data, Face) and isinstance(inner(data), Recipe):
            data = inner(data)
        elif not isinstance(data, Recipe):
            data = as_items(data, ndim, has_channels=channel_axis is not None)
        self._data, self.ndim, self.sharded = data, ndim, sharded
        self.readers = [] if self.files is None else self.files.readers(ndim)
        self.total: int | None = None
        """The number of observations, if it is known before they are read."""
        if self.readers:
            if all(reader.counted for reader in self.readers):
                self.total = sum(reader.count for reader in self.readers)
        elif isinstance(data, Recipe):
            check_ndim(data.shape, ndim)
            self.total = data.shape[0]
        elif is_array(data):
            self.total = len(data)
        self.skipped = 0
        """How many invalid observations this rank dropped in a whole pass."""
        self._device, self._repeated = None if device is None else check_device(device), False
        self._latest = [torch.device(device or "cpu")]  # A list, so that mapped sources share it.
        self._cache: list[Batch] | None = None
        self.pixel_size = next((r.pixel_size for r in self.readers if r.pixel_size), None)
        sources = (r.pixel_size_source for r in self.readers if r.pixel_size)
        self.pixel_size_source = next(sources, None)
        self.table = self.readers[0].table if self.readers else None
        self.ctfs = next((r.ctfs for r in self.readers if r.ctfs is not None), None)
        """The :class:`CTFTerms` of all images, or one row for all."""
        listed = self.total if self.table is None else len(self.table)
        self._ctfs = None if ctf is None else CTFTerms.table(ctf, listed)
        if ctf is not None:
            if self.has_ctf:
                raise ValueError("The file has CTFs of its own; leave out the argument ctf.")
            self.pixel_size, self.pixel_size_source = float(ctf.pixel_size), "from the given CTF"
            self.ctfs = self._ctfs
        self._changes: tuple[Callable[[Batch], Batch], ...] = ()

    def mapped(self, change: Callable[[Batch], Batch], pixel_size: float | None) -> "Source":
        """The same source, with ``change`` made to each batch as it is read."""
        self._cache = None  # From now on it is the other that is read.
        other = copy(self)
        vars(other).update(_changes=(*self._changes, change), pixel_size=pixel_size)
        return other

    @property
    def device(self) -> torch.device:
        """That of this rank's latest batch."""
        return self._latest[0]

    @property
    def home(self) -> torch.device:
        """Where this rank's results belong."""
        return home_of(self.device)

    @property
    def has_ctf(self) -> bool:
        return self.ctfs is not None

    @property
    def in_memory(self) -> bool:
        """Whether the batches are views of one array on the CPU, which outlives the pass."""
        data = self._data
        on_cpu = isinstance(data, np.ndarray) or (isinstance(data, Tensor) and data.is_cpu)
        return on_cpu and self.device.type == "cpu" and not self._changes

    @property
    def rank_among(self) -> tuple[int, int]:
        """This rank, and how many share the source."""
        return (dist.get_rank(), dist.get_world_size()) if self.sharded else (0, 1)

    @property
    def leads(self) -> bool:
        """Whether this is the rank that does the work which is not shared."""
        return self.rank_among[0] == 0

    def require_repeatable(self, purpose: str) -> None:
        """Announce several passes; refuse, untouched, a source that allows only one."""
        stream = self._data.stream if isinstance(self._data, Items) else None
        if isinstance(stream, Iterator):
            raise ValueError(
                f"{purpose} reads the observations several times, but a {type(stream).__name__} "
                "can be read only once. Give a tensor, a list, a Dataset, a DataLoader or paths."
            )
        self._repeated = True

    def refuse_one_recording(self) -> None:
        """For an array that is to be read as one event to a row."""
        shape = tuple(self._data.shape if is_array(self._data) else [])
        if len(shape) == 2 and max(shape) > MAX_L and (shape[1] == 1 or shape[0] < FEW_CHANNELS):
            raise ValueError(
                f"L must be from 2 to {MAX_L:,}. An array of shape {shape} {ONE_RECORDING}"
            )

    def batches(self, *, check: bool = True, skip: int = 0) -> Iterator[Batch]:
        """One pass, from batch number ``skip`` on; ``check`` looks for NaN and infinity."""
        room = _CACHE_BYTES if self._repeated and not skip else -1
        if self._cache is not None or not isinstance(self._data, FileSet | Recipe):
            room = -1
        kept: list[Batch] = []
        shape, skipped = None, 0
        for batch in self._read(skip) if self._cache is None else self._cache[skip:]:
            shape = shape or batch.values.shape[1:]
            if batch.values.shape[1:] != shape:
                raise ValueError(
                    f"Observation {batch.rows[0]} has shape {tuple(batch.values.shape[1:])}, but "
                    f"earlier ones have {tuple(shape)}; give them all one length."
                )
            if check:
                batch.check()
            room -= batch.values.nbytes
            kept = [*kept, batch] if room >= 0 else []
            skipped += batch.skipped
            values = upload(batch.values, self._device)
            self._latest[0] = values.device
            yield replace(batch, values=values)
        self.skipped = skipped
        if room >= 0:
            self._cache = kept

    def joined_batches(self, *, skip: int = 0) -> Iterator[Batch]:
        """The same, unchecked. Signals on a device come in far larger batches."""
        batches = self.batches(check=False, skip=skip)
        return joined_on_device(batches) if self.ndim == 1 else batches

    def places(self, batch: Batch) -> Array:
        """Each observation's place in the whole source. Skipped ones keep theirs."""
        return batch.rows + (0 if batch.origin is None else self._firsts[batch.origin])

    def listings(self, places: Array) -> tuple[Array, Array]:
        """Every place that lists one of the images at ``places``, and which one of them it is.

        A table may list an image several times. It is read only at the first.
        """
        if not self.readers or (stacks := self.readers[0].stacks) is None:
            return places, np.arange(len(places))
        rows = np.flatnonzero(np.isin(stacks.first_listings, places))
        return rows, np.searchsorted(places, stacks.first_listings[rows])

    def check_count(self, count: int) -> None:
        """Refuse CTFs for another number of images than a stream has turned out to hold."""
        if self.total is None and self._ctfs is not None and len(self._ctfs) not in (1, count):
            raise ValueError(
                f"There are {len(self._ctfs):,} CTFs, but the source has another number of images; "
                "give one for each."
            )

    def peek(self) -> Tensor | None:
        """The first observations of all, whichever rank they are dealt to."""
        batches = (self._finished(chunk()) for chunk in self._chunks())
        return next((batch.values for batch in batches if len(batch.values)), None)

    def peek_without_loss(self) -> Tensor | None:
        """The same, for a source that may be readable only once."""
        if not isinstance(self._data, Items):
            return self.peek()
        blocks = self._data.blocks()
        first = next((block for block in blocks if len(block)), None)
        if first is None:
            return None
        if isinstance(self._data.stream, Iterator):
            self._data = replace(self._data, data=chain([first], blocks), key=None)
        return self._finished(_batch(first, 0)).values

    def reduce(self, values: Tensor) -> Tensor:
        """The sum over the ranks that share this source."""
        if self.sharded:
            values = values.contiguous().clone()
            dist.all_reduce(torch.view_as_real(values) if values.is_complex() else values)
        return values

    def gather(self, value: _Value) -> list[_Value]:
        """``value`` from each of the ranks that share this source."""
        if not self.sharded:
            return [value]
        values: list[Any] = [None] * dist.get_world_size()
        dist.all_gather_object(values, value)
        return values

    def decide(self, work: Callable[[], _Value]) -> _Value:
        """What ``work`` gives on the leading rank, on every rank. It must be on the CPU."""
        values: list[Any] = [work() if self.leads else None]
        if self.sharded:
            dist.broadcast_object_list(values)
        value: _Value = values[0]
        return value

    def _read(self, skip: int) -> Iterator[Batch]:
        rank, ranks = self.rank_among
        for number, chunk in islice(enumerate(self._chunks()), rank + skip * ranks, None, ranks):
            yield self._finished(replace(chunk(), number=number))

    @cached_property
    def _firsts(self) -> dict[Path, int]:
        firsts = accumulate((reader.count for reader in self.readers), initial=0)
        return dict(zip((reader.path for reader in self.readers), firsts, strict=False))

    def _finished(self, batch: Batch) -> Batch:
        batch = self._with_ctfs(batch)
        if self.channel_axis == 2:
            batch = replace(batch, values=batch.values.mT)
        for change in self._changes:
            batch = change(batch)
        return batch

    def _with_ctfs(self, batch: Batch) -> Batch:
        if self._ctfs is None:
            return batch
        places = self.places(batch)
        if len(places) and places[-1] >= len(self._ctfs):
            self.check_count(int(places[-1]) + 1)
        return replace(batch, ctfs=self._ctfs[places % len(self._ctfs)])

    def _chunks(self) -> Iterator[Chunk]:
        data = self._data
        if self.files is not None:
            yield from self.files.chunks(self.ndim)
        elif isinstance(data, Recipe):
            count, step = data.shape[0], batch_rows(data.shape[1:])
            for start in range(0, count, step):
                yield partial(_batch, data.make(start, min(start + step, count)), start)
        else:
            first = 0
            for block in data.blocks() if isinstance(data, Items) else [data]:
                step = batch_rows(block.shape[1:])
                for start in range(0, len(block), step):
                    yield partial(_batch, block[start : start + step], first + start)
                first += len(block)


def _batch(values: Any, first: int) -> Batch:
    values = as_tensor(values, "The source").detach()
    return Batch(values, np.arange(first, first + len(values)))
