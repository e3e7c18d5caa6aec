"""Tensors that ``torch.save`` wrote."""

import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .._checks import Array, as_tensor
from ._stored import StoredArray


def list_pt(path: Path, ndim: int) -> dict[str, StoredArray]:
    def load() -> dict[str, torch.Tensor]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            saved = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        return dict(_tensors(saved, ""))

    @contextmanager
    def sliceable(name: str) -> Iterator[_Sliced]:
        yield _Sliced(load()[name])

    return {
        name: StoredArray(
            tuple(tensor.shape),
            partial(sliceable, name),
            whole=tensor.nbytes <= tensor.untyped_storage().nbytes(),
        )
        for name, tensor in load().items()
    }


@dataclass(frozen=True)
class _Sliced:
    """A tensor whose slices are arrays, including those of types that NumPy lacks."""

    tensor: torch.Tensor

    def __getitem__(self, index: Any) -> Array:
        return as_tensor(self.tensor[index], "The tensor").numpy(force=True)


def _tensors(saved: object, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(saved, torch.Tensor) and saved.layout == torch.strided:
        yield name, saved
    elif isinstance(saved, Mapping | list | tuple):
        for key, value in saved.items() if isinstance(saved, Mapping) else enumerate(saved):
            yield from _tensors(value, f"{name}/{key}".lstrip("/"))
