"""A table of particles, with RELION's labels, whichever program wrote it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from ..._util.checks import Array
from ._faults import misnamed
from ._star import Block, Columns, read_blocks, text

# Where torchmra replaces a column rlnX, it keeps the input's under this prefix and X.
_INPUT = "torchmraInput"


@dataclass(frozen=True, eq=False)
class ParticleTable:
    path: Path
    particles: Columns
    optics: Columns = field(default_factory=dict)
    """The table of optics groups."""
    others: tuple[Block, ...] = ()
    companions: tuple[Path, ...] = ()
    """Further files that columns came from."""
    added_optics: Columns = field(default_factory=dict)
    """Values for each particle that belong in the optics groups, and are not there yet."""

    def __len__(self) -> int:
        return len(self.particles["rlnImageName"])

    def __contains__(self, label: str) -> bool:
        return label in self.particles or label in self.added_optics or label in self.optics

    def where(self, row: int) -> str:
        return f"{self.path}, particle {row + 1}"

    def column(self, label: str) -> Array:
        """One value for each particle. As in RELION, its own row wins over its optics group."""
        by_row = {**self.added_optics, **self.particles}
        return by_row[label] if label in by_row else self.optics[label][self.groups]

    def numbers(self, label: str, default: float = 0.0) -> Array:
        if label not in self:
            return np.full(len(self), default)
        values = as_numbers(column := self.column(label))
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise ValueError(
                f"{self.where(row)}: {label} is {text(column[row])!r}, which is no number. "
                "Repair it, or remove the row."
            )
        return values

    def constant(self, value: float) -> Array:
        """A column that has this value for every particle."""
        return np.full(len(self), b"%.7g" % value)

    def origins(self) -> Array:
        """``(N, 2)``: the moves ``(x, y)``, in pixels, that centre the particles."""
        if "rlnOriginXAngst" not in self:
            return np.stack([self.numbers(f"rlnOrigin{axis}") for axis in "XY"], 1)
        moves = np.stack([self.numbers(f"rlnOrigin{axis}Angst") for axis in "XY"], 1)
        if "rlnImagePixelSize" not in self and moves.any():
            raise ValueError(f"{self.path} has origins but no pixel size; give --pixel-size.")
        return np.asarray(moves / self.numbers("rlnImagePixelSize", 1.0)[:, None])

    @property
    def inverted(self) -> Array:
        """Which images have the opposite contrast, as a negative scale of their CTF says."""
        if "rlnCtfScalefactor" not in self:
            return np.zeros(len(self), bool)
        # Premultiplying has applied that sign a second time.
        is_plain = self.numbers("rlnCtfDataAreCtfPremultiplied") == 0
        return np.asarray(is_plain & (as_numbers(self.column("rlnCtfScalefactor")) < 0))

    def take(self, rows: Array) -> Self:
        particles, added = (
            {label: column[rows] for label, column in columns.items()}
            for columns in (self.particles, self.added_optics)
        )
        return replace(self, particles=particles, added_optics=added)

    def with_columns(self, columns: Columns) -> Self:
        """With these in the particles' rows, and :meth:`without` what they replace."""
        table = self.without(*columns)
        return replace(table, particles={**table.particles, **columns})

    def with_optics(self, columns: Columns) -> Self:
        """The same for values, one for each particle, that belong in the optics groups."""
        table = self.without(*columns)
        return replace(table, added_optics={**table.added_optics, **columns})

    def without(self, *labels: str) -> Self:
        """Their values are kept under other labels, unless they are all zero.

        In a table that torchmra wrote, what it has kept already stays.
        """

        def renamed(old: Columns) -> Columns:
            kept = {label: column for label, column in old.items() if label not in labels}
            for label in labels:
                if label in old and as_numbers(old[label]).any():
                    kept.setdefault(_INPUT + label.removeprefix("rln"), old[label])
            return kept

        return replace(
            self,
            particles=renamed(self.particles),
            optics=renamed(self.optics),
            added_optics=renamed(self.added_optics),
        )

    @cached_property
    def group_indices(self) -> Array:
        """Each particle's optics group, counted from zero among those that have particles."""
        return np.unique(self.numbers("rlnOpticsGroup", 1), return_inverse=True)[1]

    @cached_property
    def groups(self) -> Array:
        """Each particle's row in the table of optics groups."""
        known, row_groups = self.optics.get("rlnOpticsGroup"), self.particles.get("rlnOpticsGroup")
        if known is None or row_groups is None:
            if len(next(iter(self.optics.values()))) > 1:
                raise ValueError(
                    f"{self.path} has several optics groups, but no rlnOpticsGroup in both of its "
                    "tables to say whose they are. Export it again."
                )
            return np.zeros(len(self), int)
        rows = {_number(word): row for row, word in enumerate(known)}
        if len(rows) < len(known):
            raise ValueError(f"{self.path} lists an optics group twice; give each its own number.")
        names, places = np.unique(row_groups, return_inverse=True)
        groups = np.array([rows.get(_number(name), -1) for name in names])[places]
        if groups.min() < 0:
            row = int(groups.argmin())
            raise ValueError(
                f"{self.where(row)}: optics group {text(row_groups[row])} is not in the table "
                "of optics groups. Add it there."
            )
        return np.asarray(groups)


def read_star(path: Path) -> ParticleTable:
    blocks = read_blocks(path)
    tables = [block for block in blocks if "rlnImageName" in block.labels]
    if len(tables) != 1:
        raise ValueError(_no_particles(path, blocks, len(tables)))
    tables[0].check_no_lost_rows()
    if len({tuple(b" ".join(own.lines).split()) for own in blocks if own.name == "optics"}) > 1:
        raise ValueError(
            f"{path} has several blocks data_optics that differ. Keep one, which lists all the "
            "optics groups; relion_star_handler --combine joins tables so."
        )
    if not (particles := tables[0].columns("particle")):
        raise ValueError(f"{path} lists no particle; check how it was written.")
    others = {block.name: block for block in blocks if block is not tables[0]}
    optics = others.pop("optics").columns("optics group") if "optics" in others else {}
    table = ParticleTable(path, particles, optics, tuple(others.values()))
    # A fault in the groups must show now, and not when the result is written.
    _ = table.groups if optics else table.numbers("rlnOpticsGroup")
    return table


def as_numbers(column: Array) -> Array:
    """With NaN for what is no number."""
    try:
        return column.astype(float)
    except ValueError:
        kinds, places = np.unique(column, return_inverse=True)
        return np.asarray(np.array([_number(word) for word in kinds])[places])


def _number(word: bytes) -> float:
    try:
        return float(text(word))
    except ValueError:
        return np.nan


def _no_particles(path: Path, blocks: list[Block], tables: int) -> str:
    if not blocks and (message := misnamed(path)) is not None:
        return message
    if any(label.startswith("cisTEM") for block in blocks for label in block.labels):
        return (
            f"{path} is one of cisTEM's own STAR files. In cisTEM, export the refinement package "
            "in RELION's format, and give the STAR file that this writes."
        )
    return (
        f"{path} has {'several tables' if tables else 'no table'} with rlnImageName. Give a STAR "
        "file of extracted particles, such as Extract/job009/particles.star."
    )
