"""Whatever users call a source, as one stream of batches."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from .._checks import as_tensor
from .._storage import PathLike
from ._batch import Batch, Chunk, batch_rows
from ._files import ObservationFiles
from ._simulate import SyntheticDataset

SourceLike: TypeAlias = "Tensor | Dataset[Any] | PathLike | Iterable[Any]"
_Value = TypeVar("_Value")

# Files and simulations up to this size are kept after their first pass, if more will follow.
_CACHE_BYTES = 1 << 28
_ROWS_PER_FETCH = 1024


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
    ) -> None:
        if is_paths(data):
            data = ObservationFiles(data)
        elif isinstance(data, TensorDataset):
            data = data.tensors[0]
        if isinstance(data, Mapping) or not isinstance(data, Iterable | Dataset):
            raise TypeError(
                f"Cannot read observations from a {type(data).__name__}. Give a tensor, an array, "
                "a Dataset, a DataLoader, an iterable of batches, or paths."
            )
        if hasattr(data, "to_numpy"):
            data = data.to_numpy()
        self._data, self.ndim, self.sharded = data, ndim, sharded
        self.files = data if isinstance(data, ObservationFiles) else None
        self.total: int | None = None
        """The number of observations, if it is known before they are read."""
        if self.files is not None:
            readers = self.files._readers(ndim)
            if all(reader.counted for reader in readers):
                self.total = sum(reader.count for reader in readers)
        elif _is_array(data):
            self._check_ndim(data)
            self.total = len(data)
        elif isinstance(data, SyntheticDataset):
            self.total = len(data)
        self.skipped = 0
        """How many invalid observations this rank dropped in a whole pass."""
        self._device, self._repeated = device, False
        self._cache: list[Batch] | None = None

    def require_repeatable(self, purpose: str) -> None:
        """Announce several passes; refuse, untouched, a source that allows only one."""
        inner = self._data.dataset if isinstance(self._data, DataLoader) else self._data
        if isinstance(inner, Iterator):
            raise ValueError(
                f"{purpose} reads the observations several times, but a {type(inner).__name__} "
                "can be read only once. Give a tensor, a list, a Dataset, a DataLoader or paths."
            )
        self._repeated = True

    def batches(self, *, check: bool = True, skip: int = 0) -> Iterator[Batch]:
        """One pass, from batch number ``skip`` on; ``check`` looks for NaN and infinity."""
        room = _CACHE_BYTES if self._repeated and not skip else -1
        if self._cache is not None or not isinstance(
            self._data, ObservationFiles | SyntheticDataset
        ):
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
            yield replace(batch, values=batch.values.to(self._device))
        self.skipped = skipped
        if room >= 0:
            self._cache = kept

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

    def _read(self, skip: int) -> Iterator[Batch]:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if self.sharded else (0, 1)
        for chunk in islice(self._chunks(), rank + skip * ranks, None, ranks):
            yield chunk()

    def _chunks(self) -> Iterator[Chunk]:
        data = self._data
        if self.files is not None:
            yield from self.files._chunks(self.ndim)
        elif isinstance(data, SyntheticDataset):
            self._check_ndim(data._signals)
            step = batch_rows(data._signals.shape[1:])
            for start in range(0, len(data), step):
                yield partial(_batch, data._rows(start, min(start + step, len(data))), start)
        else:
            first = 0
            for block in [data] if _is_array(data) else self._blocks():
                step = batch_rows(block.shape[1:])
                for start in range(0, len(block), step):
                    yield partial(_batch, block[start : start + step], first + start)
                first += len(block)

    def _blocks(self) -> Iterator[Any]:
        """The items of an iterable or a dataset as batches; single observations are gathered."""
        data = self._data
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            if not isinstance(data, Sized):
                raise TypeError("A map-style Dataset needs a __len__ to be read through.")
            data = map(data.__getitem__, range(len(data)))
        rows: list[Tensor] = []
        for item in data:
            if isinstance(item, list | tuple) and item and _is_array(item[0]) and item[0].ndim:
                if len(item) > 2 and all(np.shape(part) == item[0].shape for part in item):
                    item = torch.stack([as_tensor(part, "A batch") for part in item])
                else:
                    item = item[0]  # (observations, labels), as datasets often give them
            item = as_tensor(item, "A batch")
            single = item.ndim == self.ndim
            if rows and (not single or len(rows) == _ROWS_PER_FETCH):
                yield as_tensor(rows, "The source")
                rows = []
            if single:
                rows.append(item.clone())
            else:
                self._check_ndim(item)
                yield item
        if rows:
            yield as_tensor(rows, "The source")

    def _check_ndim(self, values: Any) -> None:
        if values.ndim != self.ndim + 1:
            wanted = "(N, L), one to a row" if self.ndim == 1 else "(N, H, W)"
            raise ValueError(f"Observations must have shape {wanted}, not {tuple(values.shape)}.")


def is_paths(data: object) -> bool:
    items = data if isinstance(data, list | tuple) else [data]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


def _is_array(data: object) -> bool:
    return hasattr(data, "shape") and hasattr(data, "ndim")


def _batch(values: Any, first: int) -> Batch:
    values = as_tensor(values, "The source").detach()
    return Batch(values, np.arange(first, first + len(values)))
