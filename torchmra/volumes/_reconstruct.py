"""Volumes by EM: a sample, the search on it, passes over all particles, and a verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..images import Checkpoints
from ..images.basis import check_side
from ..images.class2d import Drawn, Lengths, Whitening, draw, measure_extent, sample_size
from ..io import Source
from ..optim import FitOptions
from ..selection import thresholds
from . import _fourier as fourier
from ._metrics import SECTIONS, likeness
from ._result import VolumeResult, judged
from ._starts import VolumeStarts
from .em import (
    AbInitioSearch,
    MapModel,
    PlacedParticles,
    Refined,
    Refiner,
    StochasticEM,
    prefixed,
    resolved_shells,
    under,
)

# Particles for each volume in the search's sample, and in all passes but the last.
_SAMPLE, _REFINED = 6000, 10_000
# Passes go on while a resolution improves by so many shells.
_LEAST_PASSES, _MOST_PASSES, _WORTHWHILE = 3, 8, 0.5
LEAST_SIDE = 16


class _EMProgress(NamedTuple):
    """What the search leaves."""

    model: MapModel
    costs: Tensor
    stabilities: Tensor | None
    is_whole: bool
    """Whether it had the time that it wanted, and so the halves are independent."""
    passes: int = 0
    """Made since."""
    resolved: float = 0.0
    """The shells that the latest resolved, in all."""

    def fields(self) -> dict[str, Any]:
        return self._asdict() | {"model": None} | prefixed("model/", self.model.fields())

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "_EMProgress":
        model = MapModel.from_fields(under("model/", fields))
        stabilities = torch.as_tensor(fields["stabilities"]) if "stabilities" in fields else None
        progress = int(fields["passes"]), float(fields["resolved"])
        return cls(model, torch.as_tensor(fields["costs"]), stabilities, True, *progress)


@dataclass(eq=False)
class Reconstruction:
    source: Source
    K: int
    options: FitOptions
    lengths: Lengths
    monitor: Monitor
    checkpoints: Checkpoints

    def __post_init__(self) -> None:
        """All that can be refused is, before the work starts."""
        source = self.source
        source.require_repeatable("EM")
        if source.total is not None:
            check_enough(source.total, self.K)
        if (first := source.peek()) is None:
            raise ValueError("The source has no images; give it at least one valid one.")
        if first.is_complex():
            raise ValueError("Images must be real; give their real part or their modulus.")
        self._side, self._seed = check_side(first.shape[1:]), check_seed(self.options.seed)
        if self._side < LEAST_SIDE:
            raise ValueError(
                f"Particles of {self._side} pixels are too small; give at least {LEAST_SIDE}."
            )
        self._known = self.lengths.in_pixels(self._side, source.pixel_size)

    def run(self, clock: Clock) -> tuple[VolumeResult, PlacedParticles | None]:
        """The leading rank searches, and all ranks share the passes."""
        source, size = self.source, sample_size(self._side, self._known)
        drawn = draw(source, _SAMPLE * self.K, size, self._seed, self.monitor, clock)
        check_enough(drawn.distinct, self.K, "different particles")
        total, copies = drawn.total, drawn.total - drawn.distinct
        found = source.decide(partial(self._search, drawn, clock))
        del drawn
        refined = self._refine(found, total, clock)
        result, placed = source.decide(lambda: self._result(found, refined, total))
        converged = found.is_whole and not clock.expired()
        return replace(result, copies=copies, converged=converged), placed

    def _search(self, drawn: Drawn, clock: Clock) -> _EMProgress:
        saved, options = self.checkpoints.search(), self.options
        if saved is not None and "passes" in saved:
            return _EMProgress.from_fields(saved)
        whitening = Whitening.measure(drawn.particles, self._side, self.source.has_ctf)
        radius = (
            self._known.radius or measure_extent(drawn.particles, whitening, self._side // 2).radius
        )
        em = StochasticEM(
            drawn, whitening, radius, self._known, options.backend, clock, self.monitor
        )
        starts = VolumeStarts(options.restarts, self._seed, em.diameter)
        search = AbInitioSearch(em, self.K, starts)
        if saved is not None:
            search.resume(saved)
        while not starts or not (clock.expired() or starts.is_over):
            search.add_start()
            if not clock.expired():
                self.checkpoints.save_search(search.fields() | {"count": len(starts)}, False)
        model = MapModel.first(search.halves(), whitening, self._known)
        costs = torch.tensor(starts.costs, dtype=torch.float64)
        found = _EMProgress(model, costs, starts.stabilities(), is_whole=not clock.expired())
        self._save(found)
        return found

    def _refine(self, found: _EMProgress, total: int, clock: Clock) -> Refined | None:
        """The latest pass over all particles, if one was finished."""
        refiner = Refiner(self.source, self.options.backend, clock, self.monitor)
        every, latest, is_done = -(-total // (_REFINED * self.K)), None, False
        while True:
            is_last = is_done or any(self.source.gather(clock.expired()))
            refined = refiner.run(found.model, 1 if is_last else every, f"pass {found.passes + 1}")
            if refined is None:
                return latest
            if (is_last or every == 1) and (count := len(refined.placed.places)) != total:
                raise ValueError(
                    f"The source gave {total:,} images and then {count:,}. EM needs the same ones "
                    "in every pass: give a tensor, a list, a Dataset or paths."
                )
            shells = resolved_shells(refined.correlations)
            self._log(refined, shells)
            has_gained = float(shells.sum()) - found.resolved >= _WORTHWHILE * self.K
            passes = found.passes + 1
            is_done = passes >= (_MOST_PASSES if has_gained else _LEAST_PASSES)
            if is_last or (is_done and every == 1):
                return refined
            latest = refined if every == 1 else None
            found = found._replace(model=refined.model, passes=passes, resolved=float(shells.sum()))
            self._save(found)

    def _save(self, found: _EMProgress) -> None:
        if self.source.leads and found.is_whole:
            count = len(found.costs) + 1 + found.passes
            self.checkpoints.save_search(found.fields() | {"count": count}, found.passes == 0)

    def _log(self, refined: Refined, shells: Tensor) -> None:
        if self.monitor.logging:
            lengths = self._side * (self.source.pixel_size or 1.0) / shells
            scalars = {f"resolution/{k}": length for k, length in enumerate(lengths.tolist())}
            weights = refined.model.weights
            self.monitor.record(scalars, SECTIONS, refined.volumes, weights, last=True)

    def _result(
        self, found: _EMProgress, refined: Refined | None, total: int
    ) -> tuple[VolumeResult, PlacedParticles | None]:
        model = found.model if refined is None else refined.model
        pixel = self.source.pixel_size or 1.0
        order, whitening = model.weights.argsort(descending=True, stable=True), model.whitening
        model, placed, alike = model.take(order), None, 0.0
        result = VolumeResult(
            volumes=fourier.resized(model.references.mean(0), self._side),
            weights=model.weights.double(),
            sigma=whitening.deviation or math.sqrt(float(model.noise.mean())) / self._side,
            cost=float(found.costs.min()),
            start_costs=found.costs,
            converged=False,
            count=total,
            seed=self._seed,
            method="EM",
            pixel_size=self.source.pixel_size,
            shift_spread=pixel * sum(half.classes.spread for half in model.halves) / 2,
            diameter=model.diameter * self._side * pixel,
            _inner=model.fields(),
        )
        if refined is not None:
            placed = refined.placed._replace(classes=order.argsort()[refined.placed.classes])
            directions, half_maps = refined.directions[order], refined.half_maps[:, order]
            lengths = self._side * pixel / resolved_shells(refined.correlations[order]).double()
            alike = likeness(half_maps * model.mask(), model.diameter)
            result = replace(
                result,
                volumes=refined.volumes[order],
                half_maps=half_maps,
                shell_correlations=refined.correlations[order],
                resolutions=lengths if found.is_whole else None,
                directions=directions / directions.sum(1, keepdim=True).clamp_min(1e-30),
                counts=placed.classes[~placed.outliers].bincount(minlength=self.K),
                outliers=int(placed.outliers.sum()),
            )
        stabilities = None if found.stabilities is None else found.stabilities[order]
        return judged(result, stabilities, alike), placed


def check_enough(count: int, K: int, noun: str = "particles") -> None:
    if count < (least := thresholds.LEAST_PARTICLES * K):
        raise ValueError(
            f"{count:,} {noun} are too few for K = {K}: it takes at least {least:,}, and thousands "
            f"if they are noisy. Give more{', or lower K' if K > 1 else ''}."
        )
