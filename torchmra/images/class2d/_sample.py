"""The particles that EM runs on: a random sample in memory, or the whole source again."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Batch, Sampler, Source
from ...mixture import Passes
from ._particles import Particles, Whitening, fingerprints
from ._rings import Rings

_ROWS_AT_ONCE = 4096


class Drawn(NamedTuple):
    particles: Particles
    """In random order, on the CPU. No two are copies of one image."""
    fingerprints: Tensor
    total: int
    """Of all the source's images."""
    distinct: int
    """The same, without the copies."""
    device: torch.device


def draw(source: Source, most: int, size: int, seed: int, monitor: Monitor, clock: Clock) -> Drawn:
    """One pass, which checks every image and keeps ``most``, cropped to ``size``, on all ranks."""
    sampler = Sampler(source, seed, min(most, source.total or most), partial(_packed, size=size))
    marks, device = [torch.zeros(0, dtype=torch.int64)], torch.device("cpu")
    monitor.stage("reading", source.total, "images")
    for batch in source.batches():
        if clock.interrupted:
            raise KeyboardInterrupt  # There is nothing to keep yet.
        if len(batch.values):
            sampler.add(batch)
            marks.append(fingerprints(batch.values).cpu())
            device = batch.values.device
        monitor.advance(len(batch.values))
    every = torch.cat(source.gather(torch.cat(marks)))
    source.check_count(len(every))
    if not len(every):
        raise ValueError("The source has no images; give it at least one valid one.")
    rows = sampler.finish().stored_rows()
    del sampler
    return Drawn(*_unpacked(rows, size, seed), len(every), len(every.unique()), device)


def _packed(batch: Batch, places: Tensor, size: int) -> Tensor:
    """A row of bits for each particle, as the sampler keeps them."""
    images, ctfs = batch.values[places], None if batch.ctfs is None else batch.ctfs[places]
    cropped = Particles.of(images, ctfs).cropped(size).to("cpu")
    columns = (
        fingerprints(images).cpu(),
        cropped.backgrounds.double(),
        cropped.deviations,
        cropped.spectra,
    )
    flat = (column.reshape(len(images), -1).contiguous() for column in (*columns, cropped.ctfs))
    return torch.cat([column.view(torch.int32) for column in flat], 1)


def _unpacked(rows: Tensor, size: int, seed: int) -> tuple[Particles, Tensor]:
    """One of each image, in an order that depends on the images and the seed alone."""
    shape = size, size // 2 + 1
    widths = [2, 2, 2, 2 * math.prod(shape)]
    marks, *columns = rows.split([*widths, rows.shape[1] - sum(widths)], 1)
    firsts = np.unique(marks.numpy(), axis=0, return_index=True)[1]
    order = torch.from_numpy(np.random.default_rng(seed).permutation(firsts))
    backgrounds, deviations, spectra, ctfs = (column[order] for column in columns)
    particles = Particles(
        spectra.view(torch.complex64).view(-1, *shape),
        backgrounds.view(torch.float64)[:, 0],
        deviations.view(torch.float32),
        ctfs.view(torch.float32),
    )
    return particles, marks[order].view(torch.int64)[:, 0]


@dataclass(eq=False, kw_only=True)
class Draws(Passes):
    """Passes over ``count`` of the sample's particles, which the ranks share."""

    rows: Tensor
    """All that this rank holds."""
    places: Tensor
    """Which of them a pass is over."""

    def __iter__(self) -> Iterator[Tensor]:
        self.begin()
        return self.blocks()

    def blocks(self) -> Iterator[Tensor]:
        return (self.rows[block] for block in self.places.split(_ROWS_AT_ONCE) if len(block))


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
