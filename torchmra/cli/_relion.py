"""The files by which RELION takes the particles back, with their classes and poses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._util.checks import Array
from .._util.storage import Writer
from ..io import Source
from ..io.formats import (
    PLACEHOLDERS,
    ParticleTable,
    for_relion,
    particles_writer,
    quoted,
    relion_name,
    relion_opens,
    text,
    words,
)
from ._output import PARTICLES


class ParticlePoses(NamedTuple):
    """For each image that was read, in the source's order."""

    places: Array
    numbers: Array
    """Of the classes, from 1; junk has 0."""
    angles: Mapping[str, Array]
    """In degrees, by RELION's label."""
    shifts: Array
    probability: Array

    def take(self, index: Array) -> "ParticlePoses":
        angles = {label: degrees[index] for label, degrees in self.angles.items()}
        places, numbers = self.places[index], self.numbers[index]
        return ParticlePoses(places, numbers, angles, self.shifts[index], self.probability[index])


@dataclass(frozen=True, eq=False)
class RelionFiles:
    folder: Path
    side: int
    source: Source | None
    placed: ParticlePoses | None
    may_copy: bool
    copy_name: str

    def writers(self, *names: str) -> dict[str, Writer]:
        """Of the particles' STAR file under each of ``names``, if there are poses."""
        if self.source is None or self.placed is None:
            return {}
        rows, images = self.source.listings(self.placed.places)
        table = self._table.take(rows)
        if self.needs_copy:
            table = _of_copy(table, numbered(images, self.name_of(self.copy_name)))
        table = _with_poses(table, self.placed.take(images))
        return dict.fromkeys(names, particles_writer(for_relion(table, self.side)))

    @property
    def needs_copy(self) -> bool:
        """Whether the particles' STAR file names a copy of their images."""
        return self.may_copy and not self._is_readable

    def notes(self) -> list[str]:
        if self.source is None or self.placed is None:
            return []
        lines = []
        if missing := [label for label in PLACEHOLDERS if label not in self._table]:
            lines.append(f"RELION needs {', '.join(missing)}, so {PARTICLES} has placeholders.")
        if not self._is_readable:
            remedy = (
                f"{PARTICLES} names a copy, {self.copy_name}"
                if self.may_copy
                else "none were copied"
            )
            lines.append(f"RELION cannot open the input's images; {remedy}.")
        if not self._project.samefile(Path.cwd()):
            lines.append(f"Run RELION in {self._project}, where the images' names start.")
        return lines

    def write_copy(self, path: Path) -> None:
        """Through a file and not a memory map, so that a full disk is an error and not a crash."""
        import mrcfile

        assert self.source is not None and self.placed is not None  # noqa: PT018
        shape = len(self.placed.places), self.side, self.side
        with mrcfile.new_mmap(path, shape, mrc_mode=2) as stack:
            stack.set_image_stack()
            stack.voxel_size = self.source.pixel_size or 0.0
            start = stack.header.nbytes
        with path.open("rb+") as file:
            file.seek(start)
            for batch in Source(self.source.files, 2).batches():
                file.write(batch.values.float().numpy().tobytes())

    @cached_property
    def _table(self) -> ParticleTable:
        assert self.source is not None
        return _input_table(self.source)

    @cached_property
    def _is_readable(self) -> bool:
        if self.source is None or self.placed is None:
            return True
        if (stacks := self.source.readers[0].stacks) is None:
            return all(relion_opens(reader.path, reader.notes) for reader in self.source.readers)
        return all(map(relion_opens, stacks.files, (array.notes for array in stacks.arrays)))

    @property
    def _project(self) -> Path:
        """Where RELION has to run."""
        stacks = None if self.source is None else self.source.readers[0].stacks
        return Path.cwd() if stacks is None or self.needs_copy else stacks.project

    def name_of(self, output: str) -> str:
        is_here = self._project.samefile(Path.cwd())
        return relion_name(str((self.folder if is_here else self.folder.absolute()) / output))


def _input_table(source: Source) -> ParticleTable:
    """With the names under which RELION finds the images."""
    table, stacks = source.table, source.readers[0].stacks
    if table is None or stacks is None:
        return _table_of_stacks(source)
    names = []
    for word, stack in zip(table.column("rlnImageName").tolist(), stacks.of_row, strict=True):
        number, at, _ = text(word).partition("@")
        name = relion_name(stacks.names[stack], is_numbered=bool(at))
        names.append(quoted(f"{number}@{name}" if at else name))
    column = {"rlnImageName": np.array(names, "S")}
    if stacks.are_gathered:
        return table.with_columns(column)
    return replace(table, particles={**table.particles, **column})


def _table_of_stacks(source: Source) -> ParticleTable:
    names = [numbered(np.arange(r.count), relion_name(str(r.path))) for r in source.readers]
    table = ParticleTable(Path(PARTICLES), {"rlnImageName": np.concatenate(names)})
    if source.pixel_size is None:
        return table
    return table.with_optics({"rlnImagePixelSize": table.constant(source.pixel_size)})


def _of_copy(table: ParticleTable, names: Array) -> ParticleTable:
    """The copy holds the images as they were read, and so all in one contrast."""
    columns = {"rlnImageName": names}
    if table.inverted.any():
        columns["rlnCtfScalefactor"] = abs(table.numbers("rlnCtfScalefactor"))
    return table.with_columns(columns)


def _with_poses(table: ParticleTable, poses: ParticlePoses) -> ParticleTable:
    """RELION moves a particle by its origin, and then turns it, to lie as its class does."""
    x, y = -poses.shifts.T
    sizes = table.numbers("rlnImagePixelSize", PLACEHOLDERS["rlnImagePixelSize"])
    columns = {
        "rlnClassNumber": words(poses.numbers, "%d"),
        **{label: words(degrees, "%.3f") for label, degrees in poses.angles.items()},
        "rlnOriginXAngst": words(x * sizes, "%.3f"),
        "rlnOriginYAngst": words(y * sizes, "%.3f"),
        "rlnMaxValueProbDistribution": words(poses.probability, "%.4f"),
    }
    if "rlnOriginX" in table:
        columns |= {"rlnOriginX": words(x, "%.3f"), "rlnOriginY": words(y, "%.3f")}
    return table.with_columns(columns)


def numbered(indices: Array, stack: str) -> Array:
    return np.array([quoted(f"{index + 1:06d}@{stack}") for index in indices.tolist()], "S")
