"""Random starts, which go on until another finds the same volumes as the best."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..optim import Restarts
from ._metrics import agreement
from ._settings import AlignmentSettings, VolumeStartSettings


@dataclass(eq=False, kw_only=True)
class VolumeStarts(Restarts):
    seed: int
    diameter: float
    """Of the particle, in boxes."""
    settings: VolumeStartSettings
    alignment: AlignmentSettings
    volumes: list[Tensor] = field(default_factory=list)
    _matches: dict[tuple[int, int], tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    @property
    def is_over(self) -> bool:
        return super().is_over or (len(self) >= max(self.settings.least, 2) and not self.disagree)

    @property
    def disagree(self) -> bool:
        """Whether there are other starts, and they did not find all volumes of the best."""
        found = self.stabilities()
        return found is not None and bool(found.min() < self.settings.same_start)

    def generator(self, number: int) -> torch.Generator:
        """Each start has its own, so that a run that is resumed goes the same way."""
        seed = np.random.default_rng([self.seed, number]).integers(2**63)
        return torch.Generator().manual_seed(int(seed))

    def add(self, volumes: Tensor, cost: float) -> None:
        self.volumes.append(volumes)
        self.costs.append(cost)

    def matches(self) -> dict[int, tuple[Tensor, Tensor]]:
        """For each other start, its :func:`agreement` with the best."""
        best, others = self.best, [other for other in range(len(self)) if other != self.best]
        for other in others:
            if (best, other) not in self._matches:
                pair = self.volumes[best], self.volumes[other]
                found = agreement(*pair, self.diameter, self.alignment, self.clock)
                # What was cut short would pass for a disagreement.
                if self.clock.expired(self.alignment.grace):
                    break
                self._matches[best, other] = found
        return {
            other: self._matches[best, other] for other in others if (best, other) in self._matches
        }

    def stabilities(self) -> Tensor | None:
        """``(K,)``: how closely another start found each volume of the best one."""
        found = [correlations for correlations, _ in self.matches().values()]
        return torch.stack(found).amax(0) if found else None
