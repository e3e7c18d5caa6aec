"""A random sample of bounded size, kept from a pass."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._checks import Array, widen
from ._batch import Batch
from ._source import Source

# The sample's size trades the accuracy of a refinement on it against memory and time.
SAMPLE_NUMBERS = 1 << 22
_LEAST_ROWS = 1024
# Rows are held until there are this many samples' worth, and then thinned out.
_SLACK = 1.25
_LOUD_ROWS = 8


@dataclass(frozen=True, eq=False)
class _Piece:
    values: Tensor
    places: Array
    """Which rows of ``values`` are in the sample."""
    tickets: Array
    """A uniform random number for each. The sample is the rows with the lowest."""

    def up_to(self, ticket: float) -> "_Piece":
        kept = self.tickets <= ticket
        return _Piece(self.values, self.places[kept], self.tickets[kept])

    def rows(self) -> Tensor:
        return self.values.index_select(0, torch.from_numpy(self.places).to(self.values.device))

    def copied(self) -> "_Piece":
        """The same without its hold on the batch."""
        return _Piece(self.rows().cpu(), np.arange(len(self.places)), self.tickets)


@dataclass(frozen=True, eq=False)
class Sample:
    """``size`` of a source's ``count`` observations, each as likely as any other."""

    count: int
    size: int
    _pieces: list[_Piece]
    loud: list[Tensor]
    """A few of the observations with the most energy, which chance alone would miss."""

    @property
    def is_whole(self) -> bool:
        return self.size == self.count

    def rows(self, most: int | None = None) -> Tensor:
        """The first ``most`` rows of a fixed random order, on the CPU in double precision."""
        ticket = _last_ticket(self._pieces, most or self.size)
        pieces = [piece.up_to(ticket) for piece in self._pieces]
        order = np.concatenate([piece.tickets for piece in pieces]).argsort()
        rows = torch.cat([piece.rows().cpu() for piece in pieces])
        return widen(rows.index_select(0, torch.from_numpy(order)))


class Sampler:
    """Draws the same sample however the batches are dealt to ranks."""

    def __init__(self, source: Source, seed: int) -> None:
        self._source, self._seed = source, seed
        self._pieces: list[_Piece] = []
        self._loud: list[tuple[float, Tensor]] = []
        self._count = self._room = 0
        self._ticket = 1.0

    def add(self, batch: Batch, energies: Array | None = None) -> None:
        values, total = batch.values, self._source.total
        if not len(values):
            return
        self._count += len(values)
        self._room = max(SAMPLE_NUMBERS // math.prod(values.shape[1:]), _LEAST_ROWS)
        if total is not None and not (self._source.files and self._source.files.skip_invalid):
            self._ticket = min(self._ticket, (self._room + 6 * self._room**0.5) / total)
        tickets = np.random.default_rng([self._seed, batch.number]).random(len(values))
        places = np.flatnonzero(tickets <= self._ticket)
        piece = _Piece(values, places, tickets[places])
        if len(places):
            self._pieces.append(piece if self._source.in_memory else piece.copied())
        if sum(len(piece.places) for piece in self._pieces) > _SLACK * self._room:
            self._thin(_last_ticket(self._pieces, self._room))
        if energies is not None and tickets[loudest := int(energies.argmax())] > self._ticket:
            self._loud.append((float(energies[loudest]), values[loudest].cpu().clone()))
            self._loud = _loudest(self._loud)

    def finish(self) -> Sample:
        """The sample over all ranks; all must call it."""
        gather = self._source.gather
        count, room = sum(gather(self._count)), max(gather(self._room))
        if self._source.sharded:
            # Tickets go first, so that only the rows which are kept have to be sent.
            stubs = gather([replace(piece, values=torch.empty(0)) for piece in self._pieces])
            self._thin(_last_ticket([piece for own in stubs for piece in own], room))
        pieces = [piece for own in gather(self._pieces) for piece in own]
        size = min(sum(len(piece.places) for piece in pieces), room)
        loud = _loudest([pair for own in gather(self._loud) for pair in own])
        return Sample(count, size, pieces, [widen(row) for _, row in loud])

    def _thin(self, ticket: float) -> None:
        self._ticket = ticket
        pieces = [piece.up_to(ticket) for piece in self._pieces]
        self._pieces = [piece for piece in pieces if len(piece.places)]
        if not self._source.in_memory:
            for i, piece in enumerate(self._pieces):
                self._pieces[i] = piece.copied()


def _last_ticket(pieces: list[_Piece], size: int) -> float:
    tickets = np.concatenate([piece.tickets for piece in pieces])
    return 1.0 if size >= len(tickets) else float(np.partition(tickets, size - 1)[size - 1])


def _loudest(pairs: list[tuple[float, Tensor]]) -> list[tuple[float, Tensor]]:
    return sorted(pairs, key=lambda pair: -pair[0])[:_LOUD_ROWS]
