"""EMAN2's stacks: HDF5 files with one group for each image."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.checks import Array
from ._hdf5_file import open_hdf5
from ._stored import StoredArray

EMAN_IMAGES = "MDF/images"


def eman_stack(path: Path, file: Any) -> StoredArray | None:
    """The images of an open HDF5 ``file`` in the order of their numbers, if it is EMAN2's."""
    numbers = sorted(int(name) for name in file.get(EMAN_IMAGES, ()) if name.isdecimal())
    if not numbers or (first := file.get(f"{EMAN_IMAGES}/{numbers[0]}/image")) is None:
        return None

    @contextmanager
    def opened() -> Iterator[_Stack]:
        with open_hdf5(path) as again:
            yield _Stack(again[EMAN_IMAGES], np.array(numbers), shape)

    shape = first.shape[1:] if first.ndim == 3 and len(first) == 1 else first.shape
    if len(shape) != 2:
        return None
    # EMAN2 writes 1 where it was never told the pixel size.
    pixel_size = _attribute(first.parent, "apix_x")
    known = None if pixel_size in (0, 1) else pixel_size
    return StoredArray((len(numbers), *shape), opened, pixel_size=known, kind="EMAN2 stack")


@dataclass(frozen=True, eq=False)
class _Stack:
    groups: Any
    numbers: Array
    shape: tuple[int, ...]

    def __getitem__(self, index: slice | Array) -> Array:
        return np.stack([self._image(number) for number in self.numbers[index]])

    def _image(self, number: int) -> Array:
        group = self.groups[str(number)]
        image: Array = group["image"][()].astype(np.float32)
        if image.shape[-2:] != self.shape:
            raise ValueError(f"image {number} has shape {image.shape}, not {self.shape}")
        # A compressed image is whole numbers, over a range of its own.
        bits = int(_attribute(group, "stored_renderbits"))
        low, high = _attribute(group, "stored_rendermin"), _attribute(group, "stored_rendermax")
        if bits > 0 and high != low:
            image = low + image * ((high - low) / (2**bits - 1))
        return image.reshape(self.shape)


def _attribute(group: Any, name: str) -> float:
    return float(np.ravel(group.attrs.get(f"EMAN.{name}", 0))[0])
