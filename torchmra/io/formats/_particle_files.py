"""The files that list particles, by suffix."""

from collections.abc import Sequence
from pathlib import Path

from ._cryosparc import lists_images, read_cs, read_csg
from ._faults import format_suffix
from ._particle_table import ParticleTable, read_star
from ._star import is_own_star, read_star_text

TABLE_SUFFIXES = (".star", ".cs", ".csg")
KEPT = "particles_kept.star"


def read_particle_table(paths: Sequence[Path]) -> ParticleTable:
    """Of one file, or of a ``.cs`` file and its passthroughs."""
    if all(format_suffix(path) == ".cs" for path in paths):
        first, *others = sorted(paths, key=_is_passthrough)
        return read_cs(first, others)
    if len(paths) > 1:
        raise ValueError(
            "Give one table of particles and no other file; it names the stacks itself. Several "
            "STAR files can be joined by relion_star_handler --combine."
        )
    return read_csg(paths[0]) if format_suffix(paths[0]) == ".csg" else read_star(paths[0])


def particle_tables_among(paths: Sequence[Path]) -> list[Path]:
    """Those that list particles, without the ones that are only a part of another."""
    stars, tables, groups = (
        [path for path in paths if format_suffix(path) == suffix] for suffix in TABLE_SUFFIXES
    )
    tables = [path for path in tables if not _is_passthrough(path) and lists_images(path)]
    found = [path for path in groups if lists_images(path)] or tables
    # A result's table of the kept particles is a part of its table of all.
    stars = [path for path in stars if not (path.name == KEPT and is_own_star(path))] or stars
    return [*(path for path in stars if b"_rlnImageName" in read_star_text(path)), *found]


def _is_passthrough(path: Path) -> bool:
    return "passthrough" in path.name
