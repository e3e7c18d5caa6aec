"""Finding the observations in one item of a dataset, a loader or a stream."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._util.checks import as_tensor
from ._left_out import report_left_out
from .formats import listed

Key: TypeAlias = str | int
Origin: TypeAlias = Literal["samples", "collated", "gathered", "unknown"]
"""Whether a list or tuple is known to be one sample's fields, the fields of a batch that torch
has collated, or most likely a batch's samples that a loader's own function has gathered."""

_REMEDY = "Say which holds the observations with ObservationItems(source, key)."
# A tuple of more like arrays than this is a batch, and no record.
_MOST_FIELDS = 4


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
