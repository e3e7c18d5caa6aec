"""Arrays, datasets, loaders and other iterables, as blocks of observations."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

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

from .._util.checks import MAX_L, ONE_RECORDING, Array, as_tensor, warn
from .._util.devices import under_users_default
from .._util.face import Face, inner
from ._batch import Recipe, report_left_out
from ._loaders import whole_batches
from .formats import (
    EXCERPT_ROWS,
    Excerpt,
    is_axis,
    judge_columns,
    listed,
    numbers_in,
    side_by_side,
    words_in,
)

_ROWS_PER_FETCH = 1024
# Small batches of a stream are joined up to this many numbers, to hide the work done once a batch.
_JOINED_NUMBERS = 1 << 18
# So many of a loader's first observations are looked for again.
_WATCHED = 8

Key: TypeAlias = str | int
Origin: TypeAlias = Literal["samples", "collated", "gathered", "unknown"]
"""Whether a list or tuple is known to be one sample's fields, the fields of a batch that torch
has collated, or most likely a batch's samples that a loader's own function has gathered."""

_REMEDY = "Say which holds the observations with ObservationItems(source, key)."
# A tuple of more like arrays than this is a batch, and no record.
_MOST_FIELDS = 4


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
    """``data`` as :class:`Items`, or if it is at hand as one array or a recipe, as that."""
    given = inner(data) if isinstance(data, ObservationItems) else Items(data)
    if given.key is None or type(getattr(given.data, "dataset", None)) is TensorDataset:
        whole = whole_batches(given.data, Picker(ndim, "collated", given.key), ndim)
        if isinstance(whole, Recipe):
            return whole
        data = data if whole is None else whole
    if isinstance(data, ObservationItems):
        return replace(given, ndim=ndim, has_channels=has_channels)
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
        if (ndim, len(shape)) == (1, 1) and shape[0] > MAX_L:
            advice = f" This {ONE_RECORDING}"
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


# Finding the observations in one item of a dataset, a loader or a stream.


def is_array(data: object) -> bool:
    return hasattr(data, "shape") and hasattr(data, "ndim")


@dataclass
class Picker:
    """Takes the observations out of each item of one pass."""

    ndim: int
    origin: Origin
    key: Key | None = None
    batch_size: int | None = None
    _are_rows: bool | None = None
    """What the first like arrays turned out to be. A short last batch is then no different."""
    _field: tuple[int, int] | None = None
    """Of records with so many fields, the place of the one that holds the observations."""

    def __call__(self, item: Any) -> Any:
        if self.key is not None:
            return self._keyed(item)
        if self._field is not None and isinstance(item, list | tuple):
            count, place = self._field
            if len(item) == count and is_array(item[place]):
                return item[place]
        return self._pick(item)

    def _keyed(self, item: Any) -> Any:
        if self.origin == "gathered" and isinstance(item, list) and _are_records(item):
            return [self._keyed(sample) for sample in item]
        try:
            if is_array(item) and not hasattr(item, "columns"):
                raise TypeError
            return self._whole(item[self.key])
        except (KeyError, IndexError, TypeError):
            found = listed([repr(key) for key in item]) if isinstance(item, Mapping) else None
            raise ValueError(
                f"An item of the source has no part {self.key!r}; it "
                + (f"has {found}" if found else f"is a {type(item).__name__}")
                + ". Correct the key."
            ) from None

    def _pick(self, item: Any) -> Any:
        if isinstance(item, Mapping):
            fields = {key: self._whole(part) for key, part in item.items()}
            keys = [key for key, part in fields.items() if self._may_hold(part)]
            if len(keys) != 1:
                names = listed([repr(key) for key in keys or item])
                raise ValueError(f"The source's items are dicts with {names}. {_REMEDY}")
            return fields[keys[0]]
        if not isinstance(item, list | tuple) or not item or _are_numbers(item):
            return item
        if self.origin == "gathered" and isinstance(item, list) and _are_records(item):
            return list(map(Picker(self.ndim, "samples"), item))
        parts = [self._whole(part) for part in item]
        if _alike(parts) and self._is_one_array(item, parts):
            return self._whole(item)
        field = self._first_field(parts)
        self._field = len(parts), next(i for i, part in enumerate(parts) if part is field)
        return field

    def _is_one_array(self, item: Sequence[Any], parts: list[Any]) -> bool:
        """Whether like parts are rows or samples, and not fields as in ``(x, clean, mask)``."""
        if not self._may_hold(parts[0]):
            return True
        if self.origin == "collated":
            return False
        if isinstance(item, list) and not is_array(item[0]):
            return True
        if self._are_rows is None:
            self._are_rows = self._look_like_rows(item, parts)
        return self._are_rows

    def _look_like_rows(self, item: Sequence[Any], parts: list[Any]) -> bool:
        count, is_list = len(item), isinstance(item, list)
        if _rank(parts[0].shape) > self.ndim:
            return False
        if self.origin == "gathered":
            if is_list and parts[0].shape == (self.batch_size,) and count != self.batch_size:
                raise ValueError(
                    f"A batch of {self.batch_size} came as a list of {count} arrays that long, as "
                    "if collating had transposed it. Have the dataset give tensors, not lists."
                )
            return count <= (self.batch_size or count) and (is_list or parts[0].ndim == self.ndim)
        if count > _MOST_FIELDS:
            return is_list or self.origin != "samples"
        if self.origin == "samples" or count == 2:
            if is_list and count > 1:
                report_left_out(f"each list of {count} like arrays", ["all but the first"])
            return False
        if is_list:
            return True
        if count > 2 and len({str(part.dtype) for part in parts}) == 1:
            raise ValueError(
                f"An item is a tuple of {count} like arrays. If that is a batch, give it as a "
                f"list. If not: {_REMEDY}"
            )
        return False

    def _first_field(self, parts: list[Any]) -> Any:
        fields = [part for part in parts if self._may_hold(part)]
        if not fields:
            raise ValueError("No part of the source's items can be an observation; give arrays.")
        first, *others = fields
        for other in others:
            if math.prod(other.shape) <= math.prod(first.shape) or not _are_whole(first):
                continue
            is_batch = other.ndim == self.ndim + 1 and self.origin != "samples"
            if is_batch and first.shape == other.shape[:1]:
                return other  # The first are a batch's indices or labels.
            raise ValueError(
                "The first part of the source's items is whole numbers, as labels are, and smaller "
                f"than another. {_REMEDY}"
            )
        return first

    def _may_hold(self, part: Any) -> bool:
        """Whether it has the dimensions of an observation, or in a collated batch of several."""
        if not is_array(part) or (isinstance(part, np.ndarray) and part.dtype.kind not in "biufc"):
            return False
        return _rank(part.shape[1:] if self.origin == "collated" else part.shape) >= self.ndim

    def _whole(self, part: Any) -> Any:
        """Nested lists as one array, if they are one. Collating has turned them inside out."""
        if not isinstance(part, list | tuple) or not part:
            return part
        if _are_numbers(part):
            return np.asarray(part)
        parts = [self._whole(item) for item in part]
        if not _alike(parts):
            return part
        tensors: list[Tensor] = [as_tensor(part, "A batch") for part in parts]
        return torch.stack(tensors, 1 if self.origin == "collated" and tensors[0].ndim else 0)


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float | complex | np.number) for value in values)


def _rank(shape: Sequence[int]) -> int:
    return sum(length > 1 for length in shape)


def _alike(parts: list[Any]) -> bool:
    return all(is_array(part) and part.shape == parts[0].shape for part in parts)


def _are_records(items: list[Any]) -> bool:
    first = items[0] if items else None
    return isinstance(first, Mapping) or (isinstance(first, tuple) and not _are_numbers(first))


def _are_whole(values: Any) -> bool:
    numbers = as_tensor(values, "A batch").real
    return bool((numbers == numbers.round()).all())


# DataFrames, of pandas or polars, under the rules for the tables in files.


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def frame_samples(frame: Any) -> tuple[Array, list[str]]:
    """A frame's samples, and what was left out."""
    (count, width), cells = frame.shape, getattr(frame, "iloc", frame)
    step, words = max(count // EXCERPT_ROWS, 1), {}
    is_plain = cells[:1].to_numpy().dtype.kind in "biufc"
    # A missing value further down can still turn the whole array into objects.
    if not is_plain or (values := frame.to_numpy()).dtype.kind not in "biufc":
        columns = [numbers_in(cells[:, j]) for j in range(width)]
        words = {
            j: words_in(cells[::step, j]) for j, column in enumerate(columns) if column is None
        }
        values = side_by_side(columns, count)
    if not count:
        return values, []
    choice = judge_columns(Excerpt(values[::step], [str(t) for t in frame.columns], words))
    if choice.doubts:
        is_text = any(j in words for j in choice.doubts)
        other = "convert it with to_numeric" if is_text else "give frame.to_numpy() to read all"
        raise ValueError(
            f"In the DataFrame, {choice.doubt()} Drop what is not a sample, or {other}."
        )
    if not choice.kept:
        raise ValueError("The DataFrame has no column of numbers; give one for each sample.")
    if choice.dropped:
        values = values[:, choice.kept]
    head = values[:EXCERPT_ROWS].real.astype(float)
    if is_axis(head[0], head[1:]):
        raise ValueError(
            "The DataFrame's first row may be a header, since no other is in order. Drop it, or "
            "give frame.to_numpy() to read it as data."
        )
    return values, choice.left_out
