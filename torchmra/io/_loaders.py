"""A DataLoader's rows in whole batches, where that gives the same rows in the same order.

A loader fetches its rows one by one and stacks them again, which takes far longer than the pass
does. That can be skipped only if no code of the user's could change a row on the way. So a
subclass, a ``collate_fn`` or any other dataset is iterated as it is.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    SequentialSampler,
    Subset,
    TensorDataset,
    default_collate,
)

from .._util.checks import Array
from .._util.face import Face, inner
from ._batch import Recipe, batch_rows


def whole_batches(loader: object, pick: Callable[[list[Tensor]], Any], ndim: int) -> Any:
    """An array, a recipe or batches that stand for ``loader``; ``None`` if nothing can.

    ``pick`` says which of a ``TensorDataset``'s tensors holds the observations.
    """
    if type(loader) is not DataLoader or loader.collate_fn is not default_collate:
        return None
    dataset, subset = loader.dataset, None
    while type(dataset) is Subset:
        if (indices := _plain_indices(dataset.indices)) is None:
            return None
        dataset, subset = dataset.dataset, indices if subset is None else indices[subset]
    rows = _rows_of(dataset, pick)
    if rows is None or loader.batch_sampler is None or len(rows.shape) <= ndim:
        return None
    if subset is not None and not ((subset >= 0) & (subset < rows.shape[0])).all():
        return None
    if subset is not None or (count := _count_in_order(loader)) is None:
        return _Reordered(loader, rows, subset)
    return (
        replace(rows, shape=(count, *rows.shape[1:])) if isinstance(rows, Recipe) else rows[:count]
    )


def _plain_indices(given: object) -> Array | None:
    """Anything but a row of whole numbers may index in a way of its own."""
    if isinstance(given, Tensor):
        given = given.numpy(force=True)
    is_plain = isinstance(given, list | tuple | range) and all(type(i) is int for i in given)
    if is_plain or (type(given) is np.ndarray and given.ndim == 1 and given.dtype.kind in "iu"):
        return np.array(given, np.intp)
    return None


def _rows_of(dataset: Any, pick: Callable[[list[Tensor]], Any]) -> Any:
    if type(dataset) is TensorDataset:
        return pick(list(dataset.tensors))
    if Face in type(dataset).__bases__:  # One of our own, and no subclass of it.
        return inner(dataset) if isinstance(inner(dataset), Recipe) else None
    return dataset if type(dataset) in (Tensor, np.ndarray, np.memmap) else None


def _count_in_order(loader: Any) -> int | None:
    """How many rows it gives, if those are the dataset's first ones in their order."""
    batches = loader.batch_sampler
    if type(batches) is not BatchSampler or type(batches.sampler) is not SequentialSampler:
        return None
    if batches.sampler.data_source is not loader.dataset:
        return None
    count = len(batches.sampler)
    return count - count % batches.batch_size * batches.drop_last


@dataclass(frozen=True, eq=False)
class _Reordered:
    """Each pass asks the loader's sampler for its order."""

    loader: DataLoader[Any]
    rows: Any
    subset: Array | None

    def __iter__(self) -> Iterator[Any]:
        loader, rows, batches = self.loader, self.rows, self.loader.batch_sampler
        assert batches is not None
        order: Iterable[int] = chain.from_iterable(batches)
        if type(batches) is BatchSampler and not batches.drop_last:
            order = batches.sampler
        # A loader draws its workers' seed first, which changes what its sampler then draws.
        iter(DataLoader(TensorDataset(), sampler=[], generator=loader.generator))
        count = rows.shape[0] if self.subset is None else len(self.subset)
        indices, size = map(operator.index, order), batch_rows(rows.shape[1:])
        while len(places := np.fromiter(islice(indices, size), np.intp)):
            if not -count <= places.min() <= places.max() < count:
                raise IndexError(f"The loader's sampler asks for a row outside its {count:,}.")
            places %= count
            places = places if self.subset is None else self.subset[places]
            if isinstance(rows, Tensor):
                yield rows.index_select(0, torch.from_numpy(places).to(rows.device))
            else:
                yield rows.take(places) if isinstance(rows, Recipe) else rows[places]
