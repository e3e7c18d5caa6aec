"""The reader of particle tables: each row's image, once, with its CTF and its pixel size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array, as_tensor, warn
from ._batch import Batch, Chunk, Reader, batch_rows
from ._ctf import CTF, CTFTerms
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

GIVEN = "as given"
# What many programs write in a header when they do not know.
_UNSET = 1.0
# No electron microscope's pixels are outside this range, in ångström.
_SMALLEST, _LARGEST = 0.01, 1000.0
# Calibrations differ by up to this share, which moves the rim of a box of 100 pixels by one.
_CALIBRATION = 0.02


# The reader of particle tables: each row's image, once, with its CTF.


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


# Which pixel size holds, where the user, a table and the stacks' headers may each give one.


def same_pixel_size(sizes: Array | float, size: Array | float) -> Array:
    """Headers round it, and a difference this small moves no pixel of a box of 512."""
    return np.isclose(sizes, size, rtol=1e-3, atol=0)


def header_source(size: float) -> str:
    doubt = f", where {_UNSET:g} often means that it is not known" if size == _UNSET else ""
    return f"from the stack's header{doubt}"


@dataclass(frozen=True, eq=False)
class PixelSizes:
    """In ångström."""

    each: Array
    """Of each particle."""
    source: str
    """Words such as "from rlnPixelSize"."""
    doubt: str | None = None
    """Why this source is a last resort."""

    @property
    def usual(self) -> float:
        """The commonest."""
        _, firsts, counts = np.unique(self.each, return_index=True, return_counts=True)
        return float(self.each[firsts[counts == counts.max()].min()])

    @property
    def is_possible(self) -> Array:
        return (self.each >= _SMALLEST) & (self.each <= _LARGEST)

    def is_near(self, sizes: Array | float) -> Array:
        return np.isclose(self.each, sizes, rtol=_CALIBRATION, atol=0)


def choose_pixel_size(
    table: ParticleTable, headers: Array, given: float | None
) -> tuple[float, PixelSizes] | None:
    """The size that the classes have, and the particles' own. ``headers`` has NaN for none."""
    claims = list(_claims(table, headers))
    possible = [claim for claim in claims if claim.is_possible.any()]
    if given is not None:
        return given, _rescaled(possible[0].each if possible else np.ones(len(table)), given)
    if not possible:
        return None
    chosen, *others = possible
    _check_alike(table, chosen)
    doubts = [
        f"the one {claim.source} would be {claim.each[0]:.5g} Å, which is impossible"
        for claim in claims[: claims.index(chosen)]
    ]
    for other in others:
        differs = other.is_possible & ~other.is_near(chosen.each)
        if other.doubt is None and differs.any():
            doubts.append(f"the one {other.source} is {other.each[differs.argmax()]:.5g} Å")
    if doubts := [*doubts, *filter(None, [chosen.doubt])]:
        chosen = replace(chosen, source=f"{chosen.source}, but {', and '.join(doubts)}")
        warn(
            f"{table.path}: the pixel size is taken as {chosen.usual:.5g} Å, {chosen.source}. "
            "If it is wrong, give --pixel-size."
        )
    return chosen.usual, chosen


def _claims(table: ParticleTable, headers: Array) -> Iterator[PixelSizes]:
    """All that the files say, the most reliable first."""

    def of_labels(*labels: str, doubt: str | None = None) -> Iterator[PixelSizes]:
        for label in labels:
            if label in table:
                yield PixelSizes(as_numbers(table.column(label)), f"from {label}", doubt)

    if table.path.suffix.lower() in (".cs", ".csg") and "rlnImagePixelSize" in table:
        yield PixelSizes(as_numbers(table.column("rlnImagePixelSize")), "from blob/psize_A")
    else:
        yield from of_labels("rlnImagePixelSize")
    if "rlnDetectorPixelSize" in table and "rlnMagnification" in table:
        detector, magnification = of_labels("rlnDetectorPixelSize", "rlnMagnification")
        with np.errstate(all="ignore"):
            sizes = 1e4 * detector.each / magnification.each
        yield PixelSizes(sizes, "from rlnDetectorPixelSize and rlnMagnification")
    yield from of_labels("rlnPixelSize")
    is_set = np.isfinite(headers) & (headers != _UNSET)
    if is_set.any():
        yield PixelSizes(np.where(is_set, headers, headers[is_set][0]), "from the stack's header")
    yield from of_labels(
        "rlnMicrographPixelSize",
        "rlnMicrographOriginalPixelSize",
        doubt="that holds only if the particles were not rescaled",
    )
    if (headers == _UNSET).any():
        doubt = "many programs write that when they do not know it"
        yield PixelSizes(np.full(len(table), _UNSET), "from the stack's header", doubt)


def _check_alike(table: ParticleTable, sizes: PixelSizes) -> None:
    right = PixelSizes(sizes.each[sizes.is_possible], sizes.source).usual
    if not (alike := sizes.is_near(right)).all():
        row = int(alike.argmin())
        raise ValueError(
            f"{table.where(row)} has pixels of {sizes.each[row]:.5g} Å, {sizes.source}, but others "
            f"of {right:.5g} Å. Extract all at one size, or classify them apart. If the file is "
            "wrong, give the size of all with --pixel-size."
        )


def _rescaled(sizes: Array, given: float) -> PixelSizes:
    """Groups that differ only as calibrations do keep their ratios; the nearest gets ``given``."""
    given_sizes = PixelSizes(sizes, GIVEN)
    if not (given_sizes.is_possible.all() and given_sizes.is_near(given_sizes.usual).all()):
        return PixelSizes(np.full(len(sizes), given), GIVEN)
    return PixelSizes(sizes / sizes[abs(sizes - given).argmin()] * given, GIVEN)
