"""Tensors that ``torch.save`` wrote."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._util.checks import MAX_L, Array, as_tensor
from ..._util.hooks import place_in_file
from ._faults import Unreadable
from ._stored import StoredArray

_EXPANDED = "is a view that repeats a few numbers, as expand makes. Save the observations"


def list_pt(path: Path, ndim: int) -> dict[str, StoredArray]:
    @contextmanager
    def opened(name: str) -> Iterator[_Sliced]:
        yield _Sliced(path, dict(_tensors(_load(path), "", ndim))[name])

    arrays = {}
    for name, found in _tensors(_load(path), "", ndim):
        if isinstance(found, list):
            shape = (len(found), *found[0].shape)
            arrays[name] = StoredArray(shape, partial(opened, name), kind="list", layout="rows")
        else:
            # Windows that overlap hold each number many times, but never more than this.
            whole = found.nbytes <= MAX_L * found.untyped_storage().nbytes()
            fault = None if whole else _EXPANDED
            arrays[name] = StoredArray(tuple(found.shape), partial(opened, name), fault)
    return arrays


def _load(path: Path) -> object:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        except RuntimeError as error:
            if "unable to mmap" not in str(error):
                raise
        # torch maps a file as writable, which the system refuses for one larger than its memory.
        return torch.load(path, "meta", weights_only=True)


@dataclass(frozen=True, eq=False)
class _Sliced:
    """A tensor, or a list of rows, whose slices are arrays; also of types that NumPy lacks."""

    path: Path
    source: Tensor | list[Tensor]

    def __getitem__(self, index: Any) -> Array:
        if isinstance(self.source, list):
            values = torch.stack([self._with_values(row) for row in self.source[index]])
        else:
            values = self._with_values(self.source)[index]
        return as_tensor(values, "The tensor").numpy(force=True)

    def _with_values(self, tensor: Tensor) -> Tensor:
        """One that was loaded without its values is mapped from its place in the file."""
        if not tensor.is_meta:
            return tensor
        offset, size = place_in_file(tensor), tensor.untyped_storage().nbytes()
        if offset is None:
            raise Unreadable(
                f"{self.path} is larger than memory, or holds no values. Upgrade torch, or save "
                "the observations as .npy."
            )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            raw = torch.from_numpy(np.memmap(self.path, "u1", "r", offset, size))
        place = tensor.shape, tensor.stride(), tensor.storage_offset()
        values = raw.view(tensor.dtype).as_strided(*place)
        return values.conj() if tensor.is_conj() else values


def _tensors(saved: object, name: str, ndim: int) -> Iterator[tuple[str, Tensor | list[Tensor]]]:
    if _is_plain(saved):
        assert isinstance(saved, Tensor)
        yield name, saved
    elif isinstance(saved, list | tuple) and _are_observations(saved, ndim):
        yield name, list(saved)
    elif isinstance(saved, Mapping | list | tuple):
        for key, value in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(value, f"{name}/{key}".lstrip("/"), ndim)


def _is_plain(saved: object) -> bool:
    return isinstance(saved, Tensor) and saved.layout == torch.strided


def _are_observations(items: list[Any] | tuple[Any, ...], ndim: int) -> bool:
    if len(items) < 3 or not all(map(_is_plain, items)):
        return False
    return items[0].ndim == ndim and all(item.shape == items[0].shape for item in items)
