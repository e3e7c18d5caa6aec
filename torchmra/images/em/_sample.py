"""The particles that EM climbs on: a random sample in memory, or the whole source again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._clock import Clock
from ...data import Batch, Source
from ...mixture import Passes
from ...monitor import Monitor
from ._particles import Particles, Whitening
from ._rings import Rings

# Rows are held until there are this many samples' worth, and then thinned out.
_SLACK = 1.25
_ROWS_AT_ONCE = 4096


class Drawn(NamedTuple):
    particles: Particles
    """In random order, on the CPU."""
    total: int
    """Of all the source's images."""
    device: torch.device


def draw(source: Source, most: int, size: int, seed: int, monitor: Monitor, clock: Clock) -> Drawn:
    """One pass, which checks every image and keeps ``most``, cropped to ``size``, on all ranks.

    Each image draws a random ticket, and the lowest are kept, however the batches are dealt.
    """
    store, count, device = _Store(min(most, source.total or most)), 0, torch.device("cpu")
    if source.total is not None and not (source.files and source.files.skip_invalid):
        store.last = (most + 6 * math.sqrt(most)) / source.total
    monitor.stage("reading", source.total, "images")
    for batch in source.batches():
        if clock.interrupted:
            raise KeyboardInterrupt  # There is nothing to keep yet.
        values, device = batch.values, batch.values.device
        tickets = torch.from_numpy(np.random.default_rng([seed, batch.number]).random(len(values)))
        if len(kept := (tickets <= store.last).nonzero()[:, 0]):
            ctfs = None if batch.ctfs is None else batch.ctfs[kept]
            store.add(tickets[kept], Particles.of(values[kept], ctfs).cropped(size).to("cpu"))
        count += len(values)
        monitor.advance(len(values))
    count = sum(source.gather(count))
    source.check_count(count)
    if not count:
        raise ValueError("The source has no images; give it at least one valid one.")
    parts = [part for part in source.gather(store.lowest()) if part is not None]
    if len(parts) == 1:
        return Drawn(parts[0][1], count, device)
    order = torch.cat([tickets for tickets, _ in parts]).argsort()[:most]
    columns = zip(*(particles for _, particles in parts), strict=True)
    return Drawn(Particles(*(torch.cat(own)[order] for own in columns)), count, device)


class _Store:
    """One block for all that is kept. Pieces between the batches would fragment the heap."""

    def __init__(self, most: int) -> None:
        self.last = 1.0
        """No higher ticket can be among the lowest."""
        self._most, self._held, self._room = most, 0, math.ceil(_SLACK * most) + 1
        self._columns: list[Tensor] = []

    def add(self, tickets: Tensor, particles: Particles) -> None:
        given = [tickets, *particles]
        if not self._columns:
            self._columns = [own.new_empty(self._room, *own.shape[1:]) for own in given]
        while len(given[0]):
            if self._held == self._room:
                self._thin()
            count = min(len(given[0]), self._room - self._held)
            for column, own in zip(self._columns, given, strict=True):
                column[self._held : self._held + count] = own[:count]
            given, self._held = [own[count:] for own in given], self._held + count

    def lowest(self) -> tuple[Tensor, Particles] | None:
        if not self._held:
            return None
        tickets, *columns = self._columns
        order = tickets[: self._held].argsort()[: self._most]
        return tickets[order], Particles(*(own[order] for own in columns))

    def _thin(self) -> None:
        """The lowest tickets beyond the first ``most`` rows take the places of the others."""
        tickets, order = self._columns[0].sort()
        kept, dropped = order[: self._most], order[self._most :]
        for column in self._columns:
            column[dropped[dropped < self._most]] = column[kept[kept >= self._most]]
        self._held, self.last = self._most, float(tickets[self._most - 1])


@dataclass(eq=False, kw_only=True)
class Draws(Passes):
    """Passes over the next ``size`` of the sample's ``count`` particles, shared among the ranks."""

    rows: Tensor
    """This rank's."""
    size: int
    first: int = 0

    def __iter__(self) -> Iterator[Tensor]:
        self.begin()
        held = len(self.rows)
        left = min(math.ceil(held * self.size / self.count), held)
        while left:
            self.first %= held
            block = self.rows[self.first : self.first + min(left, _ROWS_AT_ONCE)]
            self.first, left = self.first + len(block), left - len(block)
            yield block
        self.made += 1
        self.monitor.advance(min(self.size, self.count))


@dataclass(eq=False, kw_only=True)
class Streams(Passes):
    """Passes over the source itself."""

    whitening: Whitening
    rings: Rings

    def __iter__(self) -> Iterator[Tensor]:
        return map(self._rows, self.batches())

    def _rows(self, batch: Batch) -> Tensor:
        self.monitor.advance(len(batch.values))
        return self.whitening.rows(Particles.of(batch.values, batch.ctfs), self.rings)
