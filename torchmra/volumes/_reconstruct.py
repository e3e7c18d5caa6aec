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
from ..images import Checkpoints, side_for_em
from ..images import fourier as image_fourier
from ..images.class2d import Drawn, Lengths, Whitening, draw, measure_extent
from ..io import Source
from ..optim import FitOptions
from . import _fourier as fourier
from ._metrics import SECTIONS, likeness
from ._result import VolumeResult, judged
from ._settings import VolumeSettings, VolumeStartSettings
from ._starts import VolumeStarts
from .em import (
    AbInitioSearch,
    MapModel,
    PlacedParticles,
    Refined,
    Refiner,
    StochasticEM,
    prefixed,
    under,
)

LEAST_SIDE = 16


class _EMProgress(NamedTuple):
    """What the search leaves, and the passes since. Checkpoints hold its fields by name."""

    model: MapModel
    costs: Tensor
    stabilities: Tensor | None
    is_whole: bool
    """Whether it had the time that it wanted, and so the halves are independent."""
    passes: int = 0
    resolved: float = 0.0
    """The shells that the latest pass resolved, summed over the volumes."""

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
    settings: VolumeSettings

    def __post_init__(self) -> None:
        """Bad input is refused here, before the work starts."""
        self._side, self._seed = side_for_em(self.source), check_seed(self.options.seed)
        if self._side < LEAST_SIDE:
            raise ValueError(
                f"Particles of {self._side} pixels are too small; give at least {LEAST_SIDE}."
            )
        pixel_size = self.source.pixel_size
        self._limits = self.lengths.in_pixels(self._side, pixel_size, self.settings.matching)

    def run(self, clock: Clock) -> tuple[VolumeResult, PlacedParticles | None]:
        source, settings = self.source, self.settings
        # 1. Draw a sample.
        most = settings.ab_initio.sample_per_volume * self.K
        drawn = draw(
            source, most, self._limits.sample_size(self._side), self._seed, self.monitor, clock
        )
        check_enough(drawn.distinct, self.K, settings.starts, "different particles")
        total, copies = drawn.total, drawn.total - drawn.distinct

        # 2. The leading rank searches it for the volumes.
        found = source.decide(partial(self._search, drawn, clock))
        del drawn

        # 3. All ranks refine them, in passes over the particles.
        refined = self._refine(found, total, clock)

        # 4. Sort and judge them.
        result, placed = source.decide(lambda: self._result(found, refined, total))
        converged = found.is_whole and not clock.expired()
        return replace(result, copies=copies, converged=converged), placed

    def _search(self, drawn: Drawn, clock: Clock) -> _EMProgress:
        saved, options = self.checkpoints.search(), self.options
        if saved is not None and "passes" in saved:
            return _EMProgress.from_fields(saved)
        settings, limits = self.settings, self._limits
        side, sample = self._side, drawn.particles
        whitening = Whitening.measure(sample, side, self.source.has_ctf, settings.preparation)
        radius = limits.radius
        if radius is None:
            radius = measure_extent(sample, whitening, side // 2, settings.preparation).radius
        em = StochasticEM(
            drawn,
            whitening,
            radius,
            limits,
            settings.ab_initio,
            options.backend,
            clock,
            self.monitor,
        )
        starts = VolumeStarts(
            options.restarts,
            clock,
            seed=self._seed,
            diameter=em.diameter,
            settings=settings.starts,
            alignment=settings.alignment,
        )
        search = AbInitioSearch(em, self.K, starts)
        if saved is not None:
            search.resume(saved)
        while not starts.is_over:
            search.add_start()
            if not clock.expired():
                self.checkpoints.save_search(
                    search.fields() | {"count": len(starts)}, at_once=False
                )
        model = MapModel.first(search.halves(), whitening, limits.max_shift)
        costs = torch.tensor(starts.costs, dtype=torch.float64)
        found = _EMProgress(model, costs, starts.stabilities(), is_whole=not clock.expired())
        self._save(found)
        return found

    def _refine(self, found: _EMProgress, total: int, clock: Clock) -> Refined | None:
        """The latest pass over all particles, if one was finished.

        Of many particles, the passes take a part until they gain no more. One over all follows.
        """
        settings, matching = self.settings.refinement, self.settings.matching
        refiner = Refiner(
            self.source, settings, matching, self.options.backend, clock, self.monitor
        )
        stride = math.ceil(total / (settings.particles_per_volume * self.K))
        latest, is_done = None, False
        while True:
            is_last = is_done or any(self.source.gather(clock.expired()))
            takes_all, passes = is_last or stride == 1, found.passes + 1
            refined = refiner.run(found.model, 1 if takes_all else stride, f"pass {passes}")
            if refined is None:
                return latest
            if takes_all:
                _check_same_count(total, len(refined.placed.places))
                latest = refined
            shells = image_fourier.resolved_shells(refined.correlations)
            self._log(refined, shells)
            has_gained = float(shells.sum()) - found.resolved >= settings.least_gain * self.K
            is_done = passes >= (settings.most_passes if has_gained else settings.least_passes)
            if is_last or (is_done and takes_all):
                return refined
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
            shells = image_fourier.resolved_shells(refined.correlations[order])
            lengths = self._side * pixel / shells.double()
            masked = half_maps * model.mask(self.settings.refinement.mask_edge)
            alike = likeness(masked, model.diameter, self.settings.alignment)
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
        return judged(result, found.stabilities, order, alike, self.settings.starts), placed


def check_enough(
    count: int, K: int, settings: VolumeStartSettings, noun: str = "particles"
) -> None:
    least = settings.least_particles * K
    if count < least:
        raise ValueError(
            f"{count:,} {noun} are too few for K = {K}: it takes at least {least:,}, and thousands "
            f"if they are noisy. Give more{', or lower K' if K > 1 else ''}."
        )


def _check_same_count(first: int, later: int) -> None:
    if later != first:
        raise ValueError(
            f"The source gave {first:,} images and then {later:,}. EM needs the same ones "
            "in every pass: give a tensor, a list, a Dataset or paths."
        )
