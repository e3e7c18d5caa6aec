"""The search without a reference: random starts until two agree, and then two halves apart."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._util.checks import Array
from .._agreement import in_one_frame
from .._directions import uniform
from .._starts import Starts, copies
from ._maps import Maps, prefixed, under
from ._stochastic import Stage, StochasticEM

# A start finds the shape on few rings, then its detail, and then lets the steps' noise die down.
_SHAPE, _DETAIL = Stage(7, 60, 70, 100, 0.3), Stage(10, 100, 60, 100, 0.3)
_SETTLE = Stage(10, 100, 8, 200, 0.7)
# The halves share no more than the shape, and each finds the rest by itself.
_HALVES = Stage(10, 100, 8, 150, 0.3), Stage(13, 150, 7, 200, 0.6, learns_all=True)


@dataclass(eq=False)
class Search:
    em: StochasticEM
    K: int
    starts: Starts
    _found: list[Maps] = field(default_factory=list, init=False)

    def add_start(self) -> None:
        """One that time cuts short is kept only if there is no other."""
        em, number = self.em, len(self.starts)
        generator, pool = self.starts.generator(number), torch.arange(len(em.drawn.fingerprints))
        is_split = self.K > 1 and self.starts.splits_next
        steps = _SHAPE.steps + (1 + is_split) * _DETAIL.steps + _SETTLE.steps
        em.monitor.stage(f"start {number + 1}", steps, "steps")
        maps = em.random_start(1 if is_split else self.K, _SHAPE.rings, generator)
        maps = em.run_em(maps, _SHAPE, pool, generator)
        if is_split:
            one, weights = em.run_em(maps, _DETAIL, pool, generator), torch.ones(self.K) / self.K
            maps = Maps(
                copies(one.volumes[0], self.K, generator), weights, uniform(self.K), one.classes
            )
        maps = em.run_em(em.run_em(maps, _DETAIL, pool, generator), _SETTLE, pool, generator)
        if not (number and em.clock.expired()):
            self._add(maps, em.cost(maps, _SETTLE.rings))

    def halves(self) -> list[Maps]:
        """The best start, refined on each half of the sample alone."""
        em, best, found = self.em, self._found[self.starts.best], []
        start = replace(best, volumes=in_one_frame(best.volumes, self.starts.diameter))
        if em.clock.expired():
            return [start, start]
        em.monitor.stage("halves", 2 * sum(stage.steps for stage in _HALVES), "steps")
        for half in 0, 1:
            maps = em.on(start, _SHAPE.rings)
            generator = self.starts.generator(self.starts.most + half)
            pool = (half_of(em.drawn.fingerprints) == half).nonzero()[:, 0]
            for stage in _HALVES:
                maps = em.run_em(maps, stage, pool, generator)
            found.append(maps)
        return [start, start] if em.clock.expired() else found

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {"costs": np.array(self.starts.costs)}
        for number, maps in enumerate(self._found):
            found |= prefixed(f"start{number}/", maps.fields(self.em.whitening))
        return found

    def resume(self, fields: Mapping[str, Array]) -> None:
        for number, cost in enumerate(fields["costs"].tolist()):
            self._add(Maps.from_fields(under(f"start{number}/", fields))[0], cost)

    def _add(self, maps: Maps, cost: float) -> None:
        self._found.append(maps)
        self.starts.add(maps.volumes, cost)


def half_of(fingerprints: Tensor) -> Tensor:
    """The halves go by the pixels, so that no copy of an image lies in the other half."""
    return (fingerprints < 0).long()
