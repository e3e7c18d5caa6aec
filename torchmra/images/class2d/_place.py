"""The last pass: every image's class and pose, and from them the sums for the class averages."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Backend
from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Batch, Source
from ...moments import Checkpoint, checkpointed_batches
from ._average import HalfSums
from ._model import Model
from ._particles import Particles, fingerprints
from ._pose_refinement import PoseRefinement, recentred


class Placed(NamedTuple):
    """For each image that was read, in the source's order. See :class:`RefinedPoses`."""

    places: Tensor
    classes: Tensor
    angles: Tensor
    shifts: Tensor
    """For rotations about the pixel ``side // 2``."""
    probability: Tensor
    outliers: Tensor
    unaligned: Tensor

    @classmethod
    def of(cls, table: Tensor) -> "Placed":
        places, classes, angles, x, y, probability, outliers, unaligned = table.unbind(1)
        shifts = torch.stack([x, y], 1)
        flags = outliers > 0, unaligned == 1
        return cls(places.long(), classes.long(), angles, shifts, probability, *flags)


@dataclass(eq=False)
class LastPass:
    source: Source
    model: Model
    backend: Backend
    sums: HalfSums | None
    """It adds to these, if it is given any."""

    def __post_init__(self) -> None:
        self._refinement = PoseRefinement(self.model, self.backend)
        self._tables = [torch.zeros(0, 8, dtype=torch.float64)]
        coefficients = self.model.classes.signals.float().numpy()
        self._mark = hashlib.sha256(coefficients.tobytes()).hexdigest()

    def run(self, monitor: Monitor, clock: Clock, checkpoint: Checkpoint | None) -> Placed | None:
        """On all ranks; ``None`` if one was interrupted."""
        source = self.source
        if checkpoint is not None and checkpoint.fields is not None:
            self._resume(checkpoint)
        stage = "assigning" if self.sums is None else "averaging"
        for batch in checkpointed_batches(source, stage, monitor, checkpoint, self._state):
            if clock.interrupted:
                break
            self._add(batch)
        if any(source.gather(clock.interrupted)):
            clock.interrupted = True
            return None
        if self.sums is not None:
            self.sums = HalfSums(*(source.reduce(tensor.cpu()) for tensor in self.sums))
        table = torch.cat(source.gather(torch.cat(self._tables)))
        return Placed.of(table[table[:, 0].argsort()])

    def _add(self, batch: Batch) -> None:
        batch.check()
        particles, rings = Particles.of(batch.values, batch.ctfs), self.model.classes.rings
        found, places = self._refinement(particles), torch.from_numpy(self.source.places(batch))
        if self.sums is not None:
            self.sums = HalfSums(*(tensor.to(batch.values.device) for tensor in self.sums))
            # The halves go by the pixels, so that no copy of an image lies in the other half.
            self.sums.add(self.model, particles, found, fingerprints(batch.values) < 0)
        shifts = recentred(found.shifts, found.angles, rings.centre, rings.side // 2)
        probability = found.probabilities.amax(1)
        columns = (
            places,
            found.classes,
            found.angles,
            shifts,
            probability,
            found.outliers,
            found.unaligned,
        )
        self._tables.append(torch.column_stack([column.cpu().double() for column in columns]))

    def _state(self) -> dict[str, Any]:
        table = torch.cat(self._tables)
        sums = {} if self.sums is None else self.sums._asdict()
        return {"classes": self._mark, "count": len(table), "table": table, **sums}

    def _resume(self, checkpoint: Checkpoint) -> None:
        fields = checkpoint.fields or {}
        if str(fields["classes"]) != self._mark:
            checkpoint.start_again()
            return
        self._tables = [torch.from_numpy(fields["table"])]
        if self.sums is not None:
            self.sums = HalfSums(*(torch.from_numpy(fields[name]) for name in HalfSums._fields))
