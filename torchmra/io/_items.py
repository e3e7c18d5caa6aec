"""Arrays, datasets, loaders and other iterables, as blocks of observations."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    TensorDataset,
    default_collate,
    default_convert,
)

from .._util.checks import as_tensor, warn
from .._util.devices import under_users_default
from .._util.face import Face, inner
from ._frames import frame_samples, is_frame
from ._left_out import report_left_out
from ._records import Key, Origin, Picker, is_array

_ROWS_PER_FETCH = 1024
# Small batches of a stream are joined up to this many numbers, to hide the work done once a batch.
_JOINED_NUMBERS = 1 << 18
# So many of a loader's first observations are looked for again.
_WATCHED = 8


@dataclass(frozen=True, eq=False)
class Items:
    """A dataset or an iterable, whose items hold observations or batches of them."""

    data: Any
    key: Key | None = None
    ndim: int = 1
    has_channels: bool = False
    """Whether an axis of length one may be the observations' own."""

    @property
    def stream(self) -> Any:
        """What the items come from in the end."""
        loader = self._loader
        return loader.dataset if isinstance(loader, DataLoader) else self.data

    def blocks(self) -> Iterator[Tensor]:
        blocks, loader = _joined(self._blocks()), self._loader
        has_workers = isinstance(loader, DataLoader) and loader.num_workers > 1
        if has_workers and isinstance(loader.dataset, IterableDataset):
            return _watched_for_repeats(blocks, loader.num_workers)
        return blocks

    @property
    def _loader(self) -> Any:
        """The loader inside a progress bar, if that is what the data is."""
        wrapped = getattr(self.data, "iterable", None)
        return wrapped if isinstance(wrapped, DataLoader) else self.data

    def _origin(self) -> Origin:
        data = self._loader
        if isinstance(data, DataLoader):
            if data.collate_fn is default_collate:
                return "collated"
            if data.collate_fn is not default_convert:
                return "gathered"
            return "samples"
        is_indexed = isinstance(data, Dataset) and not isinstance(data, IterableDataset)
        return "samples" if is_indexed or isinstance(data, zip) else "unknown"

    def _blocks(self) -> Iterator[Tensor]:
        """The items as batches; single observations are gathered."""
        data, batch_size = self.data, getattr(self._loader, "batch_size", None)
        if batch_size is not None and isinstance(self.stream, Sized):
            batch_size = min(batch_size, len(self.stream))
        pick = Picker(self.ndim, self._origin(), self.key, batch_size)
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            if not isinstance(data, Sized):
                raise TypeError("A map-style Dataset needs a __len__ to be read through.")
            data = map(data.__getitem__, range(len(data)))
        rows: list[Tensor] = []
        reported: list[str] = []
        for item in under_users_default(data):
            if isinstance(item, (str, PurePath)):
                raise TypeError("Paths must come as a list; give sorted(...) of them.")
            if is_frame(item := pick(item)):
                item, left_out = frame_samples(item)
                report_left_out("a DataFrame", [] if left_out == reported else left_out)
                reported = left_out
            item = as_tensor(item, "A batch")
            if item.ndim == self.ndim + 1 and item.shape[-1] == 1 and not self.has_channels:
                item = item[..., 0]  # One observation, with one channel.
            single = item.ndim == self.ndim
            if rows and (not single or len(rows) == _ROWS_PER_FETCH):
                yield as_tensor(rows, "The source")
                rows = []
            if single:
                rows.append(item.clone())
            else:
                yield _without_channel(item, self.ndim)
        if rows:
            yield as_tensor(rows, "The source")


class ObservationItems(Face[Items]):
    """A source that takes one part of each item of a Dataset, a DataLoader or an iterable.

    Parameters
    ----------
    source
        Its items are dicts or tuples, of one observation or of a batch.
    key : str or int
        The part that holds the observations: ``item[key]``.

    Examples
    --------
    >>> items = [{"trace": torch.randn(20), "mask": torch.ones(20)} for _ in range(30)]
    >>> mra.compute_moments(mra.ObservationItems(items, "trace")).count
    30
    """

    def __init__(self, source: Dataset[Any] | Iterable[Any], key: str | int) -> None:
        _check_iterable(source)
        self._inner = Items(source, key)


def as_items(data: Any, ndim: int, *, has_channels: bool = False) -> Any:
    """``data`` as :class:`Items`, or if it is at hand as one array, as that."""
    if isinstance(data, ObservationItems):
        return replace(inner(data), ndim=ndim, has_channels=has_channels)
    if isinstance(data, TensorDataset):
        data = Picker(ndim, "collated")(list(data.tensors))
    if is_frame(data):
        data, left_out = frame_samples(data)
        report_left_out("the DataFrame", left_out)
    _check_iterable(data)
    if hasattr(data, "to_numpy"):
        data = data.to_numpy()
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    return _without_channel(data, ndim) if is_array(data) else Items(data, None, ndim, has_channels)


def check_ndim(shape: tuple[int, ...], ndim: int) -> None:
    if len(shape) != ndim + 1:
        wanted = "(N, L), one to a row" if ndim == 1 else "(N, H, W), or with channels (N, C, L)"
        advice = (
            " If they have channels, give channel_axis." if (ndim, len(shape)) == (1, 3) else ""
        )
        raise ValueError(f"Observations must have shape {wanted}, not {tuple(shape)}.{advice}")


def _check_iterable(data: object) -> None:
    if isinstance(data, Mapping) or not isinstance(data, Iterable | Dataset):
        raise TypeError(
            f"Cannot read observations from a {type(data).__name__}. Give a tensor, an array, "
            "a Dataset, a DataLoader, an iterable of batches, or paths."
        )


def _without_channel(block: Any, ndim: int) -> Any:
    """A block of observations, less the axis of a single channel that networks give them."""
    if block.ndim == ndim + 2 and block.shape[-1] == 1:
        return block[..., 0]
    if block.ndim == ndim + 2 and block.shape[1] == 1:
        return block[:, 0]
    check_ndim(block.shape, ndim)
    return block


def _joined(blocks: Iterable[Tensor]) -> Iterator[Tensor]:
    """The same rows in the same order, with runs of small blocks that are alike made one."""

    def kind(block: Tensor) -> object:
        return block.shape[1:], block.dtype, block.device

    waiting: list[Tensor] = []
    numbers = 0
    for block in blocks:
        small = block.numel() < _JOINED_NUMBERS // 2
        if waiting and not (
            small and numbers < _JOINED_NUMBERS and kind(block) == kind(waiting[0])
        ):
            yield torch.cat(waiting)
            waiting, numbers = [], 0
        if small:
            waiting.append(block.detach().clone())  # A stream may fill the same buffer again.
            numbers += block.numel()
        else:
            yield block
    if waiting:
        yield torch.cat(waiting)


def _watched_for_repeats(blocks: Iterable[Tensor], workers: int) -> Iterator[Tensor]:
    """Each worker runs through an IterableDataset on its own, unless that splits itself."""
    watched, counts = None, torch.zeros((), dtype=torch.int64, device="cpu")
    for block in blocks:
        yield block
        rows = block.detach().flatten(1)[:, :64]
        if watched is None and len(rows):
            watched = rows[:_WATCHED].clone()
        if watched is not None and (watched.shape[1], watched.dtype) == (rows.shape[1], rows.dtype):
            alike = rows[(rows[:, :1] == watched[:, 0]).any(1)]
            counts = counts + (alike[:, None] == watched).all(-1).sum(0).cpu()
    if ((counts > 0) & (counts % workers == 0)).all():
        warn(
            f"Each of the loader's {workers} workers seems to give the whole IterableDataset, so "
            f"observations count {workers} times and errors are understated. Split it by "
            "torch.utils.data.get_worker_info(), or use one worker."
        )
