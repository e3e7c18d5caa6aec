"""The reader of particle tables: each row's image, once, with its CTF."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._util.checks import as_tensor
from ._batch import Batch, Chunk, Reader, batch_rows
from ._ctf import CTF, CTFTerms
from ._pixel_size import choose_pixel_size, same_pixel_size
from ._stacks import Stacks
from .formats import (
    ParticleOptions,
    ParticleTable,
    as_numbers,
    diagnosed,
    read_particle_table,
    words,
)

_CTF_LABELS = (
    "rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle", "rlnVoltage", "rlnSphericalAberration",
)  # fmt: skip
_USUAL_CONTRAST = 0.1
# In kilovolts. A table that has more gives its voltage in volts.
_HIGHEST_VOLTAGE = 5000


def open_particles(paths: Sequence[Path], options: ParticleOptions) -> Reader:
    table = read_particle_table(paths)
    has_ctf = options.ctf and not table.numbers("rlnCtfDataAreCtfCorrected").all()
    table, assumed = _with_ctf_columns(table, options) if has_ctf else (table, ["no CTF"])
    stacks = Stacks.open(table, options.project)
    table, pixel_size, source = _with_pixel_size(table, stacks, options.pixel_size)
    ctfs = _ctfs(table) if has_ctf else None
    rows, inverted = np.unique(stacks.first_listings), table.inverted

    def read(start: int) -> Batch:
        batch_places = rows[start : start + batch_rows(stacks.shape)]
        values = torch.empty(len(batch_places), *stacks.shape, dtype=torch.float32, device="cpu")
        for stack in np.unique(stacks.of_row[batch_places]):
            places = np.flatnonzero(stacks.of_row[batch_places] == stack)
            with diagnosed(stacks.files[stack]), stacks.arrays[stack].open() as array:
                images = array[stacks.indices[batch_places[places]].clip(0)]
            values[places] = as_tensor(images, str(stacks.files[stack])).float()
        values[np.flatnonzero(inverted[batch_places])] *= -1
        return Batch(
            values, batch_places, table.path, ctfs=None if ctfs is None else ctfs[batch_places]
        )

    def chunks() -> Iterator[Chunk]:
        return (partial(read, start) for start in range(0, len(rows), batch_rows(stacks.shape)))

    count, repeats = len(stacks.files), len(table) - len(rows)
    notes = [f"{count:,} stack{'s' if count > 1 else ''} in {stacks.project}"]
    notes += [f"with {other.name}" for other in table.companions]
    notes += [*assumed, *([] if ctfs is None else _corrections(ctfs))]
    if inverted.any():
        notes.append(f"{inverted[rows].sum():,} inverted in contrast, as the table says")
    return Reader(
        table.path,
        stacks.shape,
        len(rows),
        chunks,
        notes=notes,
        pixel_size=pixel_size,
        pixel_size_source=source,
        table=table,
        stacks=stacks,
        ctfs=None if ctfs is None else ctfs[rows],
        parts=[*table.companions, *stacks.files],
        left_out=[f"{repeats:,} rows as repeats of an earlier image"] if repeats else [],
    )


def _with_ctf_columns(
    table: ParticleTable, options: ParticleOptions
) -> tuple[ParticleTable, list[str]]:
    """With all that the CTF needs but the pixel size, and what was assumed for that."""
    assumed = []
    if "rlnDefocusU" in table and "rlnDefocusV" not in table:
        table = table.with_columns({"rlnDefocusV": table.column("rlnDefocusU")})
        if "rlnDefocusAngle" not in table:
            table = table.with_columns({"rlnDefocusAngle": table.constant(0)})
        assumed.append("no rlnDefocusV, so no astigmatism")
    if missing := [label for label in _CTF_LABELS if label not in table]:
        raise ValueError(
            f"{table.where(0)} and all others lack {', '.join(missing)}, which the CTF needs. Add "
            "the values, give a .cs file's passthrough too, or do without a CTF by --no-ctf."
        )
    if "rlnAmplitudeContrast" not in table:
        table = table.with_optics({"rlnAmplitudeContrast": table.constant(_USUAL_CONTRAST)})
        assumed.append(f"no amplitude contrast, so the usual {_USUAL_CONTRAST} is assumed")
    if options.phase_flipped and not table.numbers("rlnCtfDataArePhaseFlipped").all():
        table = table.with_optics({"rlnCtfDataArePhaseFlipped": table.constant(1)})
    return table, assumed


def _with_pixel_size(
    table: ParticleTable, stacks: Stacks, given: float | None
) -> tuple[ParticleTable, float | None, str | None]:
    """With each particle's as rlnImagePixelSize; the classes' pixel size; and where it is from."""
    headers = np.array([array.pixel_size or np.nan for array in stacks.arrays])[stacks.of_row]
    if (chosen := choose_pixel_size(table, headers, given)) is None:
        return table.without("rlnImagePixelSize"), None, None
    size, sizes = chosen
    label, source = "rlnImagePixelSize", sizes.source
    if label not in table or not np.allclose(as_numbers(table.column(label)), sizes.each, 1e-6, 0):
        table = table.with_optics({label: words(sizes.each, "%.7g")})
    if not same_pixel_size(sizes.each, size).all():
        source += f"; the particles' own are {sizes.each.min():.5g} to {sizes.each.max():.5g} Å"
    return table, size, source


def _ctfs(table: ParticleTable) -> Tensor:
    """Each row's :class:`CTFTerms`, for its own pixel size."""
    if "rlnImagePixelSize" not in table:
        raise ValueError(
            f"{table.path} gives no possible pixel size, in rlnImagePixelSize, rlnPixelSize or "
            "rlnMagnification, and nor do its stacks. The CTF needs one; give --pixel-size."
        )
    U, V, angle, voltage, aberration = map(table.numbers, _CTF_LABELS)
    contrast = table.numbers("rlnAmplitudeContrast")
    if (wrong := (voltage <= 0) | (voltage > _HIGHEST_VOLTAGE) | (abs(contrast) > 1)).any():
        raise ValueError(
            f"{table.where(int(wrong.argmax()))}: the voltage must be in kilovolts and above zero, "
            "and the amplitude contrast at most 1. Repair them, or do without a CTF by --no-ctf."
        )
    ctf = CTF(
        1.0,
        (U + V) / 2,
        (U - V) / 2,
        angle,
        table.numbers("rlnPhaseShift"),
        voltage,
        aberration,
        contrast,
        table.numbers("rlnCtfBfactor"),
        abs(table.numbers("rlnCtfScalefactor", 1.0)),
        table.numbers("rlnCtfDataArePhaseFlipped") != 0,
        table.numbers("rlnCtfDataAreCtfPremultiplied") != 0,
    )
    return CTFTerms.table(ctf, len(table), table.numbers("rlnImagePixelSize"))


def _corrections(ctfs: Tensor) -> list[str]:
    terms = CTFTerms.of(ctfs)
    if terms.premultiplied.any():
        return ["premultiplied"]
    return ["phase-flipped"] if terms.flipped.any() else []
