"""The search without a reference: random starts until two agree, and then two halves apart."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import Array
from ...selection import thresholds
from .._agreement import agreement, detail
from .._align import best_pose, posed
from .._directions import uniform
from ._maps import Maps, prefixed, under
from ._stochastic import Stage, StochasticEM

# A start finds the shape on few rings, then its detail, and then lets the steps' noise die down.
_SHAPE, _DETAIL = Stage(7, 60, 70, 100, 0.3), Stage(10, 100, 60, 100, 0.3)
_SETTLE = Stage(10, 100, 8, 200, 0.7)
# The halves share no more than the shape, and each finds the rest by itself.
_HALVES = Stage(10, 100, 8, 150, 0.3), Stage(13, 200, 8, 200, 0.6, learns_all=True)
_LEAST_STARTS = 3


@dataclass(eq=False)
class Search:
    em: StochasticEM
    K: int
    restarts: int
    seed: int
    starts: list[Maps] = field(default_factory=list)
    scores: list[float] = field(default_factory=list)
    _agreements: dict[tuple[int, int], Tensor] = field(default_factory=dict, init=False)

    @property
    def best(self) -> Maps:
        return self.starts[int(np.argmax(self.scores))]

    @property
    def is_over(self) -> bool:
        if len(self.starts) >= self.restarts:
            return True
        found = self.stabilities() if len(self.starts) >= _LEAST_STARTS else None
        return found is not None and bool(found.min() >= thresholds.SAME_START)

    def add_start(self) -> None:
        """One that time cuts short is kept only if there is no other."""
        em, number = self.em, len(self.starts)
        generator, pool = self._generator(number), torch.arange(len(em.drawn.fingerprints))
        # Conformations part best from their common shape, and molecules from starts of their own.
        is_split = self.K > 1 and number % 2 == 1
        stages = _SHAPE, _DETAIL, _SETTLE
        em.monitor.stage(
            f"start {number + 1}", sum(s.steps for s in stages) + is_split * _DETAIL.steps, "steps"
        )
        maps = em.random_start(1 if is_split else self.K, _SHAPE.rings, generator)
        maps = em.climb(maps, _SHAPE, pool, generator)
        if is_split:
            maps = _copies(em.climb(maps, _DETAIL, pool, generator), self.K, generator)
        maps = em.climb(em.climb(maps, _DETAIL, pool, generator), _SETTLE, pool, generator)
        if not (self.starts and em.clock.expired()):
            self.starts.append(maps)
            self.scores.append(em.score(maps, _SETTLE.rings))

    def stabilities(self) -> Tensor | None:
        """``(K,)``: how closely another start found each volume of the best one."""
        best, diameter = int(np.argmax(self.scores)), 2 * self.em.radius / self.em.whitening.side
        pairs = [(best, other) for other in range(len(self.starts)) if other != best]
        for pair in set(pairs) - set(self._agreements):
            self._agreements[pair] = agreement(*(self.starts[i].volumes for i in pair), diameter)
        return torch.stack([self._agreements[pair] for pair in pairs]).amax(0) if pairs else None

    def halves(self) -> list[Maps]:
        """The best start, refined on each half of the sample alone."""
        em, found = self.em, []
        start = em.on(self._in_one_frame(self.best), _SHAPE.rings)
        em.monitor.stage("halves", 2 * sum(stage.steps for stage in _HALVES), "steps")
        for half in 0, 1:
            maps, generator = start, self._generator(self.restarts + half)
            pool = (half_of(em.drawn.fingerprints) == half).nonzero()[:, 0]
            for stage in _HALVES:
                maps = em.climb(maps, stage, pool, generator)
            found.append(maps)
        return found

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {"scores": np.array(self.scores)}
        for number, maps in enumerate(self.starts):
            found |= prefixed(f"start{number}/", maps.fields(self.em.whitening))
        return found

    def resume(self, fields: Mapping[str, Array]) -> None:
        self.scores = fields["scores"].tolist()
        self.starts = [
            Maps.from_fields(under(f"start{n}/", fields))[0] for n in range(len(self.scores))
        ]

    def _generator(self, number: int) -> torch.Generator:
        """Each start has its own, so that a run that is resumed goes the same way."""
        return torch.Generator().manual_seed(
            int(np.random.default_rng([self.seed, number]).integers(2**63))
        )

    def _in_one_frame(self, maps: Maps) -> Maps:
        """With each volume turned, and if need be mirrored, to lie as the first does."""
        first, *others = detail(maps.volumes, 2 * self.em.radius / self.em.whitening.side)
        turns = [best_pose(first, other) * torch.tensor([1, 1, 1, 0]) for other in others]
        turned = [posed(volume, turn) for volume, turn in zip(maps.volumes[1:], turns, strict=True)]
        return replace(maps, volumes=torch.stack([maps.volumes[0], *turned]))


def half_of(fingerprints: Tensor) -> Tensor:
    """The halves go by the pixels, so that no copy of an image lies in the other half."""
    return (fingerprints < 0).long()


def _copies(maps: Maps, K: int, generator: torch.Generator) -> Maps:
    """``K`` of a volume, each with some noise, so that they draw different particles."""
    volumes = maps.volumes.repeat(K, 1, 1, 1)
    volumes *= 1 + 0.3 * torch.randn(volumes.shape, generator=generator)
    return Maps(volumes, torch.full((K,), 1 / K), uniform(K), maps.classes)
