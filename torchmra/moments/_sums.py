"""The averaged invariants of a set of observations, in any space.

A spike or a junk row can outweigh all the rest in an average of cubes. Sums by band let one pass,
in any order, leave the choice of what to set aside until the fit. The bands are part of the stored
format: band ``key`` holds the energies from ``2 ** (key / 2)`` up to the next key's.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._util.checks import Array, in_double, with_precision
from .._util.devices import send
from ._space import Space
from ._table import Table

# Each band takes as much memory as the moments themselves.
_MOST_BANDS = 32

# Above this many entries, bands are so large that only every sixth is used.
_MANY_ENTRIES, _COARSE = 1 << 19, 6
# A band is high if it begins this many robust deviations above the median log energy.
_DEVIATIONS = 4.0


@dataclass(frozen=True)
class Tally:
    """How many observations there were, the sum of their weights, and that of the squares."""

    count: int = 0
    mass: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, count: int) -> "Tally":
        """For observations without weights."""
        return cls(count, count, count)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.count + other.count, self.mass + other.mass, self.squares + other.squares)

    @property
    def effective(self) -> float:
        """The number of unweighted observations that would be as precise."""
        return self.mass**2 / self.squares


@dataclass(frozen=True, eq=False)
class Sums:
    space: Space
    packed: Tensor
    """``(..., T)``: the average of each entry of the space's table."""
    pivot: Tensor
    """Entries are those of the data less this: cubes of a large offset would swamp the signal."""
    tally: Tally | None
    """``None`` for exact moments."""
    bands: Mapping[int, "Sums"] = field(default_factory=dict)
    """The same observations parted by their energy, if the pass did so."""
    is_clean: bool | None = None
    """Whether a model's hold no noise. Of rows, and of moments from a file, it is not known."""

    @property
    def count(self) -> int | None:
        return None if self.tally is None else self.tally.count

    def about(self, pivot: Tensor | float) -> Tensor:
        """The packed entries of the data less ``pivot``."""
        return self.space.add_offset(self.packed, self.pivot - pivot)

    def to(self, device: torch.device | str) -> "Sums":
        """The bands stay on the CPU: they are large, and seldom used."""
        return replace(self, packed=send(self.packed, device), pivot=send(self.pivot, device))

    def with_precision(self, dtype: torch.dtype) -> "Sums":
        packed, pivot = with_precision(self.packed, dtype), with_precision(self.pivot, dtype)
        bands = {key: band.with_precision(dtype) for key, band in self.bands.items()}
        return replace(self, packed=packed, pivot=pivot, bands=bands)

    def widened(self, space: Space | None = None) -> "Sums":
        """In double precision, without gradients, and in ``space`` if that is given."""
        space = space or self.space
        packed, pivot = in_double(self.packed.detach()), in_double(self.pivot.detach())
        bands = {key: band.widened(space) for key, band in self.bands.items()}
        return Sums(space, *self.space.embed(packed, pivot, space), self.tally, bands)

    def check_single(self) -> None:
        if self.packed.ndim != 1:
            raise ValueError(
                f"These moments have batch dimensions {tuple(self.packed.shape[:-1])}; "
                "compute them from one (N, L) set of observations."
            )

    def fields(self) -> dict[str, Any]:
        """The arrays of a file."""
        self.check_single()
        tally = {} if self.tally is None else vars(self.tally)
        fields = {**self.space.fields(), "packed": self.packed, "pivot": self.pivot, **tally}
        if self.bands:
            pivot = self.pivot.cpu()
            fields["band_keys"] = np.array(list(self.bands))
            fields["band_counts"] = np.array([band.count for band in self.bands.values()])
            fields["band_packed"] = torch.stack([b.about(pivot) for b in self.bands.values()])
        return fields

    @classmethod
    def from_fields(cls, space: Space, fields: Mapping[str, Array], origin: object) -> "Sums":
        packed, pivot = torch.from_numpy(fields["packed"]), torch.from_numpy(fields["pivot"])
        tally, bands = None, {}
        if "count" in fields:
            tally = Tally(int(fields["count"]), float(fields["mass"]), float(fields["squares"]))
        if "band_keys" in fields:
            columns = fields["band_keys"], fields["band_counts"], fields["band_packed"]
            bands = {
                int(key): cls(space, torch.from_numpy(packed), pivot, Tally.of(int(count)))
                for key, count, packed in zip(*columns, strict=False)
            }
        sums = cls(space, packed, pivot, tally, bands)
        adds_up = not bands or sum(band.count or 0 for band in bands.values()) == sums.count
        if not (adds_up and all(part.is_sound() for part in (sums, *bands.values()))):
            raise ValueError(f"{origin} holds damaged moments; compute them again.")
        return sums

    def is_sound(self) -> bool:
        tally = self.tally
        return (
            self.packed.shape == (self.space.table.entries,)
            and self.packed.is_complex()
            and self.pivot.shape == self.space.pivot_shape
            and bool(self.packed.isfinite().all() & self.pivot.isfinite().all())
            and (tally is None or min(tally.count, tally.mass, tally.squares) > 0)
        )


def merge(parts: Iterable[Sums]) -> Sums:
    """The moments of all the observations behind ``parts`` together; banded if all are."""
    parts = list(parts)
    if not parts or any(part.tally is None for part in parts):
        raise ValueError("Give at least one set of moments to merge, and no exact ones.")
    space = parts[0].space
    for part in parts[1:]:
        space = space.join(part.space)
    total = _average(parts, space)
    if not all(part.bands for part in parts):
        return total
    keys = sorted({key for part in parts for key in part.bands})
    bands = {k: _average([p.bands[k] for p in parts if k in p.bands], space) for k in keys}
    return replace(total, bands=_fewer(bands))


def from_bands(bands: Mapping[int, Sums]) -> Sums:
    """The moments that these bands make up."""
    largest_first = sorted(bands.values(), key=lambda band: -(band.count or 0))
    total = _average(largest_first, largest_first[0].space)
    return replace(total, bands=_fewer(dict(sorted(bands.items()))))


def _average(parts: list[Sums], space: Space) -> Sums:
    tallies = [part.tally for part in parts if part.tally is not None]
    tally = sum(tallies, Tally())
    shares, pivot = [], None
    for part, part_tally in zip(parts, tallies, strict=True):
        packed, level = part.space.embed(in_double(part.packed), in_double(part.pivot), space)
        pivot = level if pivot is None else pivot
        if level is not pivot:
            packed = space.add_offset(packed, level - pivot.to(level.device))
        shares.append(packed.to(pivot.device) * (part_tally.mass / tally.mass))
    assert pivot is not None
    return Sums(space, sum(shares[1:], shares[0]), pivot, tally)


def _fewer(bands: dict[int, Sums]) -> dict[int, Sums]:
    """At most ``_MOST_BANDS``: the neighbours that hold the least are joined, under the top key."""
    while len(bands) > _MOST_BANDS:
        keys, counts = list(bands), np.array([band.count for band in bands.values()])
        i = int((counts[:-1] + counts[1:]).argmin())
        bands[keys[i + 1]] = merge([bands.pop(keys[i]), bands[keys[i + 1]]])
    return bands


# Bands of energy, by which a pass keeps its sums apart.


def band_keys(table: Table, energies: Array) -> Array:
    step = _band_step(table)
    squares = np.fmax(np.fmin(energies, 1e150), 1e-150) ** 2
    keys: Array = ((squares.view(np.int64) >> 52) - 1023).astype(np.int16) // step * step
    return keys


def high_energy_keys(sums: Sums) -> list[int]:
    """The bands whose energy is far above that of most observations."""
    if not sums.bands:
        return []
    keys = np.array(list(sums.bands))
    counts = np.array([band.count for band in sums.bands.values()])
    ends = np.cumsum(counts) / counts.sum()
    shares = np.column_stack([ends - counts / counts.sum(), ends]).ravel()
    edges = np.column_stack([keys, keys + _band_step(sums.space.table)]).ravel()
    low, median, high = np.interp([0.25, 0.5, 0.75], shares, edges)
    # The nearer quartile, since the other may lie in another class or among the junk.
    deviation = min(median - low, high - median) / 0.6745
    return [int(key) for key in keys[keys >= median + _DEVIATIONS * deviation]]


def effective_rows(sums: Sums) -> float:
    """How many rows the third moment rests on. Each counts by its energy to the power 3/2."""
    keys = np.array(list(sums.bands))
    counts = np.array([band.count for band in sums.bands.values()])
    cubes = 2.0 ** (0.75 * (keys - keys.max()))
    return float((counts @ cubes) ** 2 / (counts @ cubes**2))


def _band_step(table: Table) -> int:
    return 1 if table.entries <= _MANY_ENTRIES else _COARSE
