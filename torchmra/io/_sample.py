"""A random sample of bounded size, kept from a pass.

Each row draws a key, a uniform random number, and the sample is the rows with the lowest. So it
is the same however the batches are dealt to ranks, and its first rows are a sample too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels.sums import copy_rows
from .._util.checks import Array, widen
from ._batch import Batch
from ._source import Source

# Rows are held until there are this many samples' worth, and then thinned out.
_SLACK = 1.25


@dataclass(frozen=True)
class SampleSettings:
    numbers: int = 1 << 22
    """In all its rows. More make a refinement on it more accurate, and cost memory and time."""
    least_rows: int = 1024
    most_rows: int = 100_000
    """Bounds on its rows, whatever their length."""
    high_energy_rows: int = 8
    """So many rows of the highest energy are kept besides, so that a single spike is seen."""

    def rows(self, numbers_in_row: int) -> int:
        return min(max(self.numbers // numbers_in_row, self.least_rows), self.most_rows)


@dataclass(frozen=True, eq=False)
class _Piece:
    values: Tensor
    places: Array
    """Which rows of ``values`` are in the sample."""
    keys: Array

    def up_to(self, key: float) -> "_Piece":
        kept = self.keys <= key
        return _Piece(self.values, self.places[kept], self.keys[kept])

    def rows(self) -> Tensor:
        places = torch.from_numpy(self.places).to(self.values.device)
        return self.values.index_select(0, places).cpu()


class _HighEnergyRow(NamedTuple):
    energy: float
    key: float
    row: Tensor


@dataclass(frozen=True, eq=False)
class Sample:
    """``size`` of a source's ``count`` observations, each as likely as any other."""

    count: int
    size: int
    _pieces: list[_Piece]
    high_energy: list[Tensor]
    """A few of the observations with the most energy, which chance alone would miss."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one observation."""
        return tuple(self._pieces[0].values.shape[1:])

    @property
    def is_whole(self) -> bool:
        return self.size == self.count

    def rows(self, most: int | None = None) -> Tensor:
        """The first ``most`` rows of a fixed random order, on the CPU in double precision."""
        return widen(self.stored_rows(most))

    def stored_rows(self, most: int | None = None) -> Tensor:
        """The same, of the type in which they are held."""
        size = self.size if most is None else min(most, self.size)
        key = _last_key([piece.keys for piece in self._pieces], size)
        pieces = [piece.up_to(key) for piece in self._pieces]
        ranks = np.concatenate([piece.keys for piece in pieces]).argsort().argsort()
        dtype = reduce(torch.promote_types, (piece.values.dtype for piece in pieces))
        rows = torch.empty(len(ranks), *self.shape, dtype=dtype)
        places = torch.from_numpy(ranks).split([len(piece.places) for piece in pieces])
        for piece, slots in zip(pieces, places, strict=True):
            rows.index_copy_(0, slots, piece.rows().to(dtype))
        return rows

    def with_high_energy_rows(self) -> Tensor:
        """All its rows, and then the rows of highest energy among those that it missed."""
        return (
            torch.cat([self.rows(), torch.stack(self.high_energy)])
            if self.high_energy
            else self.rows()
        )


class Sampler:
    """It keeps ``most`` rows, or what ``prepare`` makes of a batch's rows at the given places."""

    def __init__(
        self,
        source: Source,
        seed: int,
        most: int | None = None,
        prepare: Callable[[Batch, Tensor], Tensor] | None = None,
        settings: SampleSettings = SampleSettings(),
    ) -> None:
        self._settings = settings
        self._source, self._seed, self._most, self._prepare = source, seed, most, prepare
        self._copies = prepare is not None or not source.in_memory
        self._pieces: list[_Piece] = []
        self._high_energy: list[_HighEnergyRow] = []
        self._count = self._held = self._room = 0
        self._key, self._keys = 1.0, np.empty(0)
        # Batches that do not outlive the pass are copied to the free rows of one store.
        self._store, self._free = torch.empty(0), np.arange(0)

    def add(self, batch: Batch) -> None:
        values, source = batch.values, self._source
        if not len(values):
            return
        self._count += len(values)
        self._room = self._most or self._settings.rows(values[0].numel())
        if source.total is not None and not (source.files and source.files.skip_invalid):
            self._key = min(self._key, (self._room + 6 * self._room**0.5) / source.total)
        self._keys = keys = np.concatenate(
            [
                np.random.default_rng([self._seed, part.number]).random(len(part.values))
                for part in batch.parts or [batch]
            ]
        )
        places = np.flatnonzero(keys <= self._key)
        piece = _Piece(values, places, keys[places])
        if self._held + len(places) > _SLACK * self._room:
            self._thin(_last_key([held.keys for held in (*self._pieces, piece)], self._room))
            piece = piece.up_to(self._key)
        if len(piece.places):
            self._held += len(piece.places)
            if self._prepare is not None:
                rows = self._prepare(batch, torch.from_numpy(piece.places))
                piece = _Piece(rows, np.arange(len(rows)), piece.keys)
            piece = self._stored(piece) if self._copies else piece  # It may replace the list.
            self._pieces.append(piece)

    def add_strongest(self, batch: Batch, place: int, energy: float) -> None:
        """A row of the latest batch that has much energy. It stays on its device for now."""
        row = _HighEnergyRow(energy, float(self._keys[place]), batch.values[place].clone())
        self._high_energy = self._strongest([*self._high_energy, row])

    def finish(self) -> Sample:
        """The sample over all ranks; all must call it."""
        gather = self._source.gather
        count, room = sum(gather(self._count)), max(gather(self._room))
        keys = [part for rank in gather([piece.keys for piece in self._pieces]) for part in rank]
        self._thin(_last_key(keys, room))
        pieces = self._pieces
        if self._source.sharded:
            # Only the rows that are kept are sent, not the store that they lie in.
            local = [_Piece(p.rows(), np.arange(len(p.places)), p.keys) for p in pieces]
            pieces = [piece for rank in gather(local) for piece in rank]
        fetched = [one._replace(row=one.row.cpu()) for one in self._high_energy]
        high_energy = self._strongest([one for rank in gather(fetched) for one in rank])
        missed = [widen(one.row) for one in high_energy if one.key > self._key]
        return Sample(count, sum(len(piece.places) for piece in pieces), pieces, missed)

    def _stored(self, piece: _Piece) -> _Piece:
        if not piece.values.is_cpu:
            piece = _Piece(piece.rows(), np.arange(len(piece.places)), piece.keys)
        rows = piece.values
        if not len(self._store):
            self._free = np.arange(math.ceil(_SLACK * self._room) + 1)
            # NumPy asks for huge pages, which are several times faster to fill.
            shape, kind = (len(self._free), *rows.shape[1:]), rows[:0].numpy(force=True).dtype
            self._store = torch.from_numpy(np.empty(shape, kind))
        if (dtype := torch.promote_types(self._store.dtype, rows.dtype)) != self._store.dtype:
            self._store = self._store.to(dtype)
            self._pieces = [_Piece(self._store, p.places, p.keys) for p in self._pieces]
        places, self._free = np.split(self._free, [len(piece.places)])
        given, store = (
            tensor.flatten(1).numpy(force=True) for tensor in (rows.to(dtype), self._store)
        )
        copy_rows(np.ascontiguousarray(given), piece.places, store, places)
        return _Piece(self._store, places, piece.keys)

    def _strongest(self, rows: list[_HighEnergyRow]) -> list[_HighEnergyRow]:
        return sorted(rows, key=lambda one: -one.energy)[: self._settings.high_energy_rows]

    def _thin(self, key: float) -> None:
        self._key = min(self._key, key)
        if self._copies:
            freed = (piece.places[piece.keys > key] for piece in self._pieces)
            self._free = np.concatenate([self._free, *freed])
        pieces = [piece.up_to(key) for piece in self._pieces]
        self._pieces = [piece for piece in pieces if len(piece.places)]
        self._held = sum(len(piece.places) for piece in pieces)


def _last_key(parts: list[Array], size: int) -> float:
    keys = np.concatenate(parts)
    return 1.0 if size >= len(keys) else float(np.partition(keys, size - 1)[size - 1])
