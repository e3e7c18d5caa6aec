"""What RELION 3.1 and later need of a table of particles, and of the stacks that it names."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._util.checks import Array
from ..._util.storage import Writer
from ._arrays import ARRAY_FORMATS
from ._faults import PACKED_SUFFIXES, is_packed
from ._mrc import list_mrc
from ._particle_table import ParticleTable, as_numbers
from ._star import Columns, quoted, star_writer, text, words

# RELION looks for these in the table of optics groups, and for most of them only there.
_OPTICS = (
    "rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast", "rlnImagePixelSize",
    "rlnImageSize", "rlnImageDimensionality", "rlnBeamTiltX", "rlnBeamTiltY", "rlnOddZernike",
    "rlnEvenZernike", "rlnMagMat00", "rlnMagMat01", "rlnMagMat10", "rlnMagMat11", "rlnMtfFileName",
    "rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize", "rlnCtfDataArePhaseFlipped",
    "rlnCtfDataAreCtfPremultiplied", "rlnCtfDataAreCtfCorrected",
)  # fmt: skip
# RELION 3.0 has these in pixels. Later versions read only their twins in ångström.
_LENGTHS = (
    "rlnOriginX", "rlnOriginY", "rlnOriginZ", "rlnOriginXPrior", "rlnOriginYPrior",
    "rlnOriginZPrior", "rlnHelicalTrackLength",
)  # fmt: skip
_NOT_MRC = (
    *(suffix for suffix, reader in ARRAY_FORMATS.items() if reader is not list_mrc),
    *PACKED_SUFFIXES,
)
# RELION refuses a table without these, even where there are no CTFs.
PLACEHOLDERS = {
    "rlnImagePixelSize": 1.0,
    "rlnVoltage": 300.0,
    "rlnSphericalAberration": 2.7,
    "rlnAmplitudeContrast": 0.1,
}


def particles_writer(table: ParticleTable) -> Writer:
    others = {block.name: block for block in table.others}
    return star_writer("particles", others | {"optics": table.optics, "particles": table.particles})


def for_relion(table: ParticleTable, side: int) -> ParticleTable:
    """With its optics in groups and its lengths in ångström. No column is dropped."""
    needed = PLACEHOLDERS | {"rlnImageSize": side, "rlnImageDimensionality": 2}
    missing = [label for label in needed if label not in table]
    table = table.with_optics({label: table.constant(needed[label]) for label in missing})
    sizes = table.numbers("rlnImagePixelSize")
    lengths = {
        f"{label}Angst": words(as_numbers(table.column(label)) * sizes, "%.7g")
        for label in _LENGTHS
        if label in table and f"{label}Angst" not in table
    }
    return _grouped(table.with_columns(lengths))


def relion_opens(stack: Path, notes: Sequence[str]) -> bool:
    """Whether RELION sees the same images. ``notes`` say what torchmra did to read them."""
    is_plain_mrc = stack.suffix.lower() not in _NOT_MRC and not is_packed(stack)
    # In a name, RELION takes either character for the start of its own options.
    return is_plain_mrc and not notes and not set(str(stack)) & set("#%")


def relion_name(stack: str, *, is_numbered: bool = True) -> str:
    """RELION takes ``.mrc`` for a single image or a map, and any colon for the format's."""
    if stack.lower().endswith(_NOT_MRC):
        return stack
    suffixes = (".mrcs",) if is_numbered else (".mrcs", ".mrc")
    return stack if stack.lower().endswith(suffixes) and ":" not in stack else f"{stack}:mrcs"


def _grouped(table: ParticleTable) -> ParticleTable:
    """Each particle's optics go into its group, which is split if its particles differ."""
    optics, old = _own_groups(table)
    labels = [label for label in _OPTICS if label in table.particles or label in table.added_optics]
    columns = {label: table.column(label) for label in labels}
    codes = np.stack([old, *map(_codes, columns.values())], 1)
    _, firsts, kinds = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    parents, count = old[firsts], len(optics["rlnOpticsGroup"])
    # The first kind of particle in a group keeps the group's row, and the others get new ones.
    is_new = np.r_[False, parents[1:] == parents[:-1]]
    rows = np.where(is_new, count + is_new.cumsum() - 1, parents)
    groups = {label: column[np.r_[:count, parents[is_new]]] for label, column in optics.items()}
    for label, column in columns.items():
        # A group without particles keeps what it has, or else needs some value.
        values = groups.get(label, column[:1].repeat(count + is_new.sum())).astype(object)
        values[rows] = column[firsts]
        groups[label] = values.astype("S")
    numbers = as_numbers(groups["rlnOpticsGroup"]).astype(int)
    numbers[count:] = numbers.max() + np.arange(1, is_new.sum() + 1)
    groups["rlnOpticsGroup"] = words(numbers, "%d")
    groups["rlnOpticsGroupName"] = _distinct_names(groups.get("rlnOpticsGroupName"), numbers)
    particles = {**table.particles, "rlnOpticsGroup": groups["rlnOpticsGroup"][rows[kinds.ravel()]]}
    return replace(table, particles=particles, optics=groups, added_optics={})


def _own_groups(table: ParticleTable) -> tuple[Columns, Array]:
    """The table of optics groups, made up if there is none, and each particle's row in it."""
    if table.optics:
        return {"rlnOpticsGroup": np.array([b"1"]), **table.optics}, table.groups
    numbers, rows = np.unique(table.numbers("rlnOpticsGroup", 1), return_inverse=True)
    return {"rlnOpticsGroup": words(numbers, "%d")}, rows


def _codes(column: Array) -> Array:
    """Whole numbers that are equal where the values are, however those are spelled."""
    numbers = as_numbers(column)
    return np.unique(column if np.isnan(numbers).any() else numbers, return_inverse=True)[1]


def _distinct_names(given: Array | None, numbers: Array) -> Array:
    """RELION merges the groups of one name when it joins tables."""
    if given is None:
        return words(numbers, "opticsGroup%d")
    names = given.astype(object)
    for row in np.setdiff1d(np.arange(len(given)), np.unique(given, return_index=True)[1]):
        names[row] = quoted(f"{text(given[row])}_{numbers[row]}")
    return names.astype("S")
