"""The stacks that a table of particles names, and each row's image in them."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from .._util.checks import Array
from .formats import ARRAY_FORMATS, ParticleTable, StoredArray, format_suffix, list_arrays, text

# RELION lets a name end in its file's format, as stack.mrc:mrcs does.
_FORMAT = re.compile(r":mrcs?$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Stacks:
    project: Path
    """The folder that the names start from."""
    names: list[str]
    are_gathered: bool
    """Whether the stacks lie in one folder, and not where the table says."""
    arrays: list[StoredArray]
    of_row: Array
    """Each row's stack."""
    indices: Array
    """Each row's image in its stack, from 0; -1 if the row names a file of one image."""

    @classmethod
    def open(cls, table: ParticleTable, project: Path | None) -> Self:
        """Every row is checked."""
        written, of_row, indices = _image_names(table)
        firsts = np.unique(of_row, return_index=True)[1]
        folder, names = _find(table, written, firsts, project)
        arrays = [
            _open(table, row, folder / name, is_mrc=_FORMAT.search(spelling) is not None)
            for name, spelling, row in zip(names, written, firsts, strict=True)
        ]
        stacks = cls(folder, names, names != list(map(_path_in, written)), arrays, of_row, indices)
        stacks._check_rows(table)
        return stacks

    @cached_property
    def files(self) -> list[Path]:
        return [self.project / name for name in self.names]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one image."""
        return self.arrays[0].shape[1:]

    @cached_property
    def first_listings(self) -> Array:
        """For each row, the first one that names the same image, by whatever path."""
        files = np.unique([str(file.resolve()) for file in self.files], return_inverse=True)[1]
        images = files[self.of_row] * (self.indices.max() + 2) + self.indices.clip(0)
        _, firsts, places = np.unique(images, return_index=True, return_inverse=True)
        return np.asarray(firsts[places])

    def _check_rows(self, table: ParticleTable) -> None:
        shapes = np.array([array.shape for array in self.arrays])[self.of_row]
        indices = self.indices
        counts, box = shapes[:, 0], self.shape[1]
        faults = [
            (indices >= counts, "holds {count} images, not {index}. Extract the particles again"),
            (
                (indices < 0) & (counts > 1),
                "holds {count} images. Say which, as in 000001@stack.mrcs",
            ),
            (
                (shapes[:, 1:] != self.shape).any(1),
                f"has a box of {{side}} pixels, but earlier ones of {box}. Classify them apart",
            ),
            (
                table.numbers("rlnImageSize", box) != shapes[:, 2],
                "has a box of {side} pixels, unlike the table's. Correct its box and pixel size",
            ),
        ]
        for wrong, cause in faults:
            if wrong.any():
                row = int(wrong.argmax())
                cause = cause.format(count=counts[row], index=indices[row] + 1, side=shapes[row, 2])
                raise ValueError(f"{table.where(row)}: {self.files[self.of_row[row]]} {cause}.")


def _image_names(table: ParticleTable) -> tuple[list[str], Array, Array]:
    """The stacks' names as they are written, and each row's stack and index."""
    places: dict[str, int] = {}
    of_row, indices = np.empty((2, len(table)), np.int64)
    for row, word in enumerate(table.particles["rlnImageName"].tolist()):
        number, at, name = text(word).partition("@")
        if at and not (number.isdecimal() and 0 < int(number) < 2**62):
            raise ValueError(
                f"{table.where(row)}: {text(word)!r} is not of the form 000001@stack.mrcs, which "
                "counts from 1. Repair it."
            )
        of_row[row] = places.setdefault(name if at else number, len(places))
        indices[row] = int(number) - 1 if at else -1
    return list(places), of_row, indices


def _path_in(name: str) -> str:
    return _FORMAT.sub("", name).replace("\\", "/")


def _find(
    table: ParticleTable, written: list[str], firsts: Array, project: Path | None
) -> tuple[Path, list[str]]:
    """The project, which is the nearest folder with any of the stacks, and their names there."""
    names = list(map(_path_in, written))
    if project is None:
        folders = [*table.path.absolute().parents, *table.path.resolve().parents, Path.cwd()]
    else:
        folders = [project]
    folder = next((f for f in folders if any((f / name).exists() for name in names)), None)
    usable = names
    if project is not None and folder is None:
        # The stacks may have been gathered in one folder.
        bare = [Path(name).name for name in names]
        usable = bare if len(set(bare)) == len(set(names)) else names
    for name, usable_name, row in zip(names, usable, firsts, strict=True):
        if not ((folder or folders[0]) / usable_name).is_file():
            where = folder or project or "its folder or any above it"
            raise FileNotFoundError(
                f"{table.where(row)}: the stack {name} is not in {where}. Put it there, or give "
                "the folder that the names start from with --project."
            )
    # Names that are absolute start from any folder, and so from the current one.
    is_absolute = all(Path(name).is_absolute() for name in usable)
    return Path.cwd() if is_absolute else folder or folders[0], usable


def _open(table: ParticleTable, row: int, file: Path, *, is_mrc: bool) -> StoredArray:
    suffix = ".mrcs" if is_mrc else format_suffix(file)
    arrays = list(list_arrays(file, 2, suffix).values()) if suffix in ARRAY_FORMATS else []
    if len(arrays) != 1 or len(arrays[0].shape) != 3:
        raise ValueError(
            f"{table.where(row)}: {file} is not a stack of images; convert it to .mrcs."
        )
    if arrays[0].fault is not None:
        raise ValueError(f"{table.where(row)}: {file} {arrays[0].fault}.")
    return arrays[0]
