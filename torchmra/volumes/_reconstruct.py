"""Volumes by EM: one map, the classes that its residuals show, passes for them, and a verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.align import best_order
from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..images import Checkpoints, side_for_em
from ..images import fourier as image_fourier
from ..images.class2d import Lengths, Whitening, draw, measure_extent
from ..io import Source
from ..optim import FitOptions
from ..selection import Check
from . import _fourier as fourier
from ._given import Guidance
from ._metrics import SECTIONS, as_they_lie, in_one_frame
from ._result import VolumeResult, judged
from ._settings import VolumeSettings, VolumeStartSettings
from ._starts import VolumeStarts
from ._symmetry import Symmetry, apparent_symmetry
from .em import (
    AbInitioSearch,
    FreeStart,
    MapModel,
    Maps,
    PlacedParticles,
    Refined,
    Refiner,
    ResidualPCA,
    Residuals,
    StateAnalysis,
    StochasticEM,
    Variability,
    prefixed,
    under,
)

LEAST_SIDE = 16


class _EMProgress(NamedTuple):
    """What the search leaves, and all that was found since. Checkpoints hold its fields by name."""

    model: MapModel
    costs: Tensor
    stabilities: Tensor | None
    is_whole: bool
    """Whether it had the time that it wanted, and so the halves are independent."""
    free: FreeStart | None = None
    variability: Variability | None = None
    passes: int = 0
    """With the present classes."""
    resolved: float = 0.0
    """The shells that the latest pass resolved, summed over the volumes."""

    def fields(self) -> dict[str, Any]:
        variability = {} if self.variability is None else self.variability._asdict()
        nested = prefixed("model/", self.model.fields()) | prefixed("variability/", variability)
        return self._asdict() | {"model": None, "variability": None} | nested

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "_EMProgress":
        variability = under("variability/", fields)
        return cls(
            MapModel.from_fields(under("model/", fields)),
            torch.as_tensor(fields["costs"]),
            torch.as_tensor(fields["stabilities"]) if "stabilities" in fields else None,
            True,
            FreeStart(*fields["free"].tolist()) if "free" in fields else None,
            Variability.from_fields(variability) if variability else None,
            int(fields["passes"]),
            float(fields["resolved"]),
        )


@dataclass(eq=False)
class Reconstruction:
    source: Source
    options: FitOptions
    lengths: Lengths
    guidance: Guidance
    monitor: Monitor
    checkpoints: Checkpoints
    settings: VolumeSettings
    clock: Clock

    def __post_init__(self) -> None:
        """Bad input is refused here, before the work starts."""
        source, settings, options = self.source, self.settings, self.options
        self._side, self._seed = side_for_em(source), check_seed(options.seed)
        if self._side < LEAST_SIDE:
            raise ValueError(
                f"Particles of {self._side} pixels are too small; give at least {LEAST_SIDE}."
            )
        self._limits = self.lengths.in_pixels(self._side, source.pixel_size, settings.matching)
        self._given = self.guidance.read(source, self._side, options.K)
        self._refiner = Refiner(
            source, self._given, settings, options.backend, self.clock, self.monitor
        )

    def run(self) -> tuple[VolumeResult, PlacedParticles | None]:
        source, settings, clock, K = self.source, self.settings, self.clock, self.options.K
        # 1. Draw a sample.
        most = settings.ab_initio.sample_per_volume * (2 if K == "auto" else K)
        size = self._limits.sample_size(self._side)
        self._drawn = drawn = draw(source, most, size, self._seed, self.monitor, clock)
        check_enough(drawn.distinct, K, settings.starts, "different particles")

        # 2. The leading rank searches it for one map.
        found = source.decide(self._resumed)
        if found is None:
            found = source.decide(self._search) if self._given.poses is None else self._from_poses()

        # 3. The residuals of that map give the classes. Those of other starts are judged by theirs.
        while K != 1 and found.variability is None and not any(source.gather(clock.expired())):
            found = self._classified(found)
        if K != "auto" and found.model.K < K:
            found = _in_copies(found, K)

        # 4. All ranks refine the maps, in passes over the particles.
        refined = self._refine(found, is_final=True)
        if refined is not None:
            coordinates = self._refiner.coordinates(refined)
            refined = refined._replace(placed=refined.placed._replace(coordinates=coordinates))

        # 5. Sort and judge them.
        result, placed = source.decide(lambda: self._result(found, refined))
        converged = found.is_whole and not clock.expired()
        return replace(result, copies=drawn.total - drawn.distinct, converged=converged), placed

    # The search.

    @cached_property
    def _em(self) -> StochasticEM:
        settings, side, sample = self.settings, self._side, self._drawn.particles
        whitening = Whitening.measure(sample, side, self.source.has_ctf, settings.preparation)
        radius = self._limits.radius
        if radius is None:
            radius = measure_extent(sample, whitening, side // 2, settings.preparation).radius
        return StochasticEM(
            self._drawn,
            whitening,
            radius,
            self._limits,
            self._given.symmetry,
            settings.ab_initio,
            self.options.backend,
            self.clock,
            self.monitor,
        )

    @property
    def _diameter(self) -> float:
        """In boxes."""
        return 2 * self._em.radius / self._side

    @cached_property
    def _references(self) -> Tensor | None:
        """In one frame, and each of norm one."""
        references = self._given.references
        if references is None:
            return None
        comparison = self._diameter, self.settings.alignment
        for reference in references:
            self._check_symmetric(reference, reference, "reference")
        references = in_one_frame(references, *comparison)
        return references / references.square().sum((1, 2, 3), keepdim=True).sqrt()

    def _resumed(self) -> _EMProgress | None:
        saved = self.checkpoints.search()
        if saved is None:
            return None
        return _EMProgress.from_fields(saved) if "passes" in saved else self._search(saved=saved)

    def _new_search(self, K: int, references: Tensor | None, least: int) -> AbInitioSearch:
        starts = VolumeStarts(
            self.options.restarts if references is None else min(self.options.restarts, 2),
            self.clock,
            seed=self._seed,
            diameter=self._em.diameter,
            settings=replace(self.settings.starts, least=least),
            alignment=self.settings.alignment,
        )
        return AbInitioSearch(self._em, K, starts, references)

    def _search(
        self, first: Maps | None = None, saved: Mapping[str, Any] | None = None
    ) -> _EMProgress:
        """For one map, or for as many as ``first`` or the ``saved`` starts have."""
        settings, references, symmetry = self.settings, self._references, self._given.symmetry
        K = 1 if first is None else first.K
        if references is not None:
            comparison = self._diameter, settings.alignment
            alike = min(as_they_lie(references[0], own, *comparison) for own in references)
            if alike >= settings.starts.same_start:
                references = references.mean(0, keepdim=True)
            K = len(references)
        if saved is not None:
            K = len(saved["start0/weights"])
        is_guided = references is not None or symmetry.order > 1
        # The free start, or the search for one map, stands for one of the starts.
        search = self._new_search(K, references, settings.starts.least - (is_guided or K > 1))
        starts = search.starts
        if saved is not None:
            search.resume(saved)
        while not starts.is_over:
            search.add_start(None if len(starts) else first)
            if not self.clock.expired():
                self.checkpoints.save_search(search.fields() | {"count": len(starts)}, False)
        (best, likeness), free = search.best(), search.free_start() if is_guided else None
        print(free,likeness,starts.costs)
        is_beaten = symmetry.order == 1 and self._free_check(free).failed
        if (
            is_beaten or likeness.min() < settings.starts.like_reference
        ) and not self.clock.expired():
            raise ValueError(_MISFIT.format(number=f" {int(likeness.argmin()) + 1}" * (K > 1)))
        model = self._model_of(search.halves(best))
        costs = torch.tensor(starts.costs, dtype=torch.float64)
        is_whole = not self.clock.expired()
        return self._saved(_EMProgress(model, costs, starts.stabilities(), is_whole, free))

    def _free_check(self, free: FreeStart | None) -> Check:
        return Check("wrong_symmetry", free.gain if free else 0.0, self.settings.starts.free_gain)

    def _model_of(self, halves: list[Maps]) -> MapModel:
        return MapModel.first(
            halves, self._em.whitening, self._limits.max_shift, self._given.symmetry
        )

    def _from_poses(self) -> _EMProgress:
        """A pass with the table's poses takes the place of the search."""
        blank = self.source.decide(lambda: self._model_of([self._em.blank(1)] * 2))
        refined = self._refiner.run(replace(blank, symmetry=Symmetry()), self._stride(1), "poses")
        if refined is None:
            raise KeyboardInterrupt  # There is nothing to keep yet.
        return self.source.decide(partial(self._of_poses, refined))

    def _of_poses(self, refined: Refined) -> _EMProgress:
        settings, model, symmetry = self.settings, refined.model, self._given.symmetry
        first, second = refined.half_maps[:, 0] * model.mask(settings.refinement.mask_edge)
        stability = as_they_lie(first, second, model.diameter, settings.alignment)
        if stability < settings.starts.like_reference:
            raise ValueError(
                f"The table's poses give no map: those of two halves correlate at {stability:.2f}. "
                "Give poses that were refined on these images, or do not keep them."
            )
        self._check_symmetric(first, second, "map that the table's poses give")
        # Only the search for new particles' poses uses these halves.
        search = self._new_search(1, None, 1)
        start = self._em.guided_start(refined.volumes, search.starts.generator(0))
        halves, references = search.halves(start), symmetry.averaged(model.references)
        model = replace(model, halves=halves, references=references, symmetry=symmetry)
        costs = torch.tensor([self._em.cost(halves[0], settings.ab_initio.settle.rings)]).double()
        return self._saved(_EMProgress(model, costs, torch.tensor([stability]), True))

    def _check_symmetric(self, first: Tensor, second: Tensor, noun: str) -> None:
        """Of two estimates of one map."""
        symmetry, comparison = self._given.symmetry, (self._diameter, self.settings.alignment)
        plain, averaged = (
            as_they_lie(own, second, *comparison) for own in (first, symmetry.averaged(first))
        )
        if averaged < self.settings.alignment.least_symmetric * plain:
            raise ValueError(
                f"The {noun} does not have the symmetry {symmetry.name} about RELION's axes. "
                "Leave out the symmetry, or start with that alone, which finds the axes."
            )

    # The classes.

    def _classified(self, found: _EMProgress) -> _EMProgress:
        """Passes with the present maps, and then the analysis of what they leave."""
        settings, refined = self.settings.variance, self._refine(found, is_final=False)
        if refined is None:
            return found
        stride = self._stride(found.model.K)
        stride *= math.ceil(len(refined.placed.places) / settings.particles)
        waves = min(round(settings.waves / found.model.diameter), settings.most_waves)
        side = 2 * min(waves, fourier.reach_of(self._side)) + 1
        halves, found = (
            self._refiner.residuals(refined, stride, side),
            found._replace(model=refined.model),
        )
        self._refiner.search_again()
        if any(self.source.gather(self.clock.expired())):
            return found
        return self.source.decide(partial(self._analysed, found, halves, side))

    def _analysed(
        self, found: _EMProgress, halves: list[list[tuple[Tensor, Residuals]]], side: int
    ) -> _EMProgress:
        model, settings, is_auto = found.model, self.settings.variance, self.options.K == "auto"
        if not all(halves):
            raise ValueError("One half of the particles has only rejected ones; give others.")
        room = self._drawn.distinct // self.settings.starts.least_particles
        most = model.K if model.K > 1 else min(self.options.most_K, room)
        analysis = self._analysis(
            model, [[block for _, block in half] for half in halves], side, most
        )
        if self.clock.expired():
            return found
        supported = analysis.supported(most)
        K, found = supported if is_auto else most, found._replace(passes=0, resolved=0.0)
        if model.K > 1:
            labels = torch.cat([classes for half in halves for classes, _ in half])
            states = analysis.states_of(torch.eye(model.K)[labels])
            if model.K > K:
                kept = analysis.most_distinct(states, K)
                return self._saved(_with_classes(found, kept))
        else:
            states = analysis.states(K)
            differences = torch.tensordot(states.centres, analysis.volumes, 1)
            model = model.split(differences, states.weights)
            is_stable = (
                found.stabilities is None
                or found.stabilities.min() >= self.settings.starts.same_start
            )
            is_free = self._given.references is None and self._given.poses is None
            print("share", analysis.share(states), supported)
            if (
                is_free
                and supported > 1
                and (analysis.share(states) > settings.large or not is_stable)
            ):
                return self._search(first=model.halves[0])
            if found.stabilities is not None:
                found = found._replace(stabilities=found.stabilities.repeat(K))
        variability = analysis.judged(states, supported)
        model = replace(model, principal=analysis.volumes)
        return self._saved(found._replace(model=model, variability=variability))

    def _analysis(
        self, model: MapModel, halves: list[list[Residuals]], side: int, most: int
    ) -> StateAnalysis:
        settings, consensus = self.settings.variance, model.consensus(side).mean(0)
        self.monitor.stage("principal volumes", None, "steps")
        pca = ResidualPCA(
            consensus,
            self._given.region(side, model.diameter, settings.edge),
            model.diameter,
            model.symmetry,
            settings,
            self.options.backend,
            self.clock,
        )
        hints = None
        if self._references is not None and len(self._references) > 1:
            references = fourier.resized(self._references, side)
            mean = references.mean(0)
            hints = (references - mean) * ((mean * consensus).sum() / mean.square().sum())
        count = min(most + 1, settings.most_components)
        return StateAnalysis(pca, halves, torch.Generator().manual_seed(self._seed), count, hints)

    # The passes.

    def _stride(self, K: int) -> int:
        return math.ceil(self._drawn.total / (self.settings.refinement.particles_per_volume * K))

    def _refine(self, found: _EMProgress, is_final: bool) -> Refined | None:
        """The latest pass, if one was finished. If ``is_final``, that is over all particles.

        Of many particles, the passes take a part until they gain no more.
        """
        settings, K = self.settings.refinement, found.model.K
        stride, latest, is_done = self._stride(K), None, False
        while True:
            is_last = is_done or any(self.source.gather(self.clock.expired()))
            if is_last and not is_final:
                return None
            takes_all, passes = is_last or stride == 1, found.passes + 1
            refined = self._refiner.run(found.model, 1 if takes_all else stride, f"pass {passes}")
            if refined is None:
                return latest
            if takes_all:
                _check_same_count(self._drawn.total, len(refined.placed.places))
                latest = refined
            model, shells = refined.model, image_fourier.resolved_shells(refined.correlations)
            self._log(refined, shells)
            has_moved = (model.weights - found.model.weights).abs().max() > settings.settled_weights
            has_gained = float(shells.sum()) - found.resolved >= settings.least_gain * K
            wanted = settings.most_passes if has_gained or has_moved else settings.least_passes
            is_done = passes >= (wanted if is_final else settings.consensus_passes)
            if is_last or (is_done and (takes_all or not is_final)):
                return refined
            if has_moved:
                model = model.renewed()
                self._refiner.search_again()
            found = self._saved(
                found._replace(model=model, passes=passes, resolved=float(shells.sum()))
            )

    def _saved(self, found: _EMProgress) -> _EMProgress:
        if self.source.leads and found.is_whole:
            count = len(found.costs) + 1 + found.passes
            self.checkpoints.save_search(found.fields() | {"count": count}, found.passes == 0)
        return found

    def _log(self, refined: Refined, shells: Tensor) -> None:
        if self.monitor.logging:
            lengths = self._side * (self.source.pixel_size or 1.0) / shells
            scalars = {f"resolution/{k}": length for k, length in enumerate(lengths.tolist())}
            weights = refined.model.weights
            self.monitor.record(scalars, SECTIONS, refined.volumes, weights, last=True)

    # The result.

    def _order(self, model: MapModel) -> Tensor:
        """That of the references, if each class has one. Otherwise the largest comes first."""
        if self._references is None or not 1 < len(self._references) == model.K:
            return model.weights.argsort(descending=True, stable=True)
        ours = model.references.mean(0)
        theirs = fourier.resized(self._references, ours.shape[-1])
        products = theirs.flatten(1) @ ours.flatten(1).T
        return best_order(-products * products.sum().sign())[1]

    def _result(
        self, found: _EMProgress, refined: Refined | None
    ) -> tuple[VolumeResult, PlacedParticles | None]:
        model = found.model if refined is None else refined.model
        pixel, settings, given = self.source.pixel_size or 1.0, self.settings, self._given
        order, whitening = self._order(model), model.whitening
        model, placed = model.take(order), None
        start = "random" if given.references is None else "reference"
        result = VolumeResult(
            volumes=fourier.resized(model.references.mean(0), self._side),
            weights=model.weights.double(),
            sigma=whitening.deviation or math.sqrt(float(model.noise.mean())) / self._side,
            cost=float(found.costs.min()),
            start_costs=found.costs,
            converged=False,
            count=self._drawn.total,
            seed=self._seed,
            method="EM",
            start=start if given.poses is None else "poses",
            symmetry=model.symmetry.name,
            free_agreement=None if found.free is None else found.free.agreement,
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
            result = replace(
                result,
                volumes=refined.volumes[order],
                half_maps=half_maps,
                shell_correlations=refined.correlations[order],
                resolutions=lengths if found.is_whole else None,
                directions=directions / directions.sum(1, keepdim=True).clamp_min(1e-30),
                counts=placed.classes[~placed.outliers].bincount(minlength=model.K),
                outliers=int(placed.outliers.sum()),
            )
        result, checks = self._with_variability(result, found.variability, order)
        wrong = self._free_check(found.free)
        result = judged(result, found.stabilities, order, settings.starts, wrong, *checks)
        if result.fits_data and model.symmetry.order == 1:
            name = apparent_symmetry(result.volumes[0], model.diameter, settings.alignment)
            result = replace(result, apparent_symmetry=name)
        return result, placed

    def _with_variability(
        self, result: VolumeResult, found: Variability | None, order: Tensor
    ) -> tuple[VolumeResult, list[Check]]:
        """And with the checks on its classes."""
        K, least = len(order), self.settings.variance.least_agreement
        if found is None:
            doubtful = torch.ones(K, dtype=torch.bool) if K > 1 else None
            return replace(result, doubtful=doubtful), [
                Check("unclassified", self.options.K != 1, 0)
            ]
        # Resizing keeps a volume's sum, and a variance is of squares.
        factor = (len(found.variance_map) / self._side) ** 3
        result = replace(
            result,
            principal_volumes=fourier.resized(found.volumes, self._side),
            variances=found.variances,
            variance_map=(factor * fourier.resized(found.variance_map, self._side)).clamp_min(0),
            least_difference=float(found.least_difference),
        )
        if K == 1:
            return result, []
        agreements, redundant = found.agreements[order], found.redundant[order]
        checks = [
            Check("same_volumes", int(redundant.sum()), 0),
            Check("classes_disagree", 1 - float(agreements.min()), 1 - least),
        ]
        doubtful = redundant | (agreements < least)
        return replace(result, agreements=agreements, doubtful=doubtful), checks


_MISFIT = (
    "The reference{number} does not fit the particles. Check that it shows this molecule, in the "
    "middle of its box and with the right voxel size, or leave it out."
)


def _with_classes(found: _EMProgress, which: Tensor) -> _EMProgress:
    model = found.model.take(which)
    model = replace(model, weights=model.weights / model.weights.sum()).renewed()
    stabilities = None if found.stabilities is None else found.stabilities[which]
    return found._replace(model=model, stabilities=stabilities)


def _in_copies(found: _EMProgress, K: int) -> _EMProgress:
    """Time ran out before the classes were found, but ``K`` volumes were asked for."""
    return _with_classes(found, torch.arange(K) % found.model.K)._replace(is_whole=False)


def check_enough(
    count: int, K: int | str, settings: VolumeStartSettings, noun: str = "particles"
) -> None:
    least = settings.least_particles * (1 if isinstance(K, str) else K)
    if count < least:
        raise ValueError(
            f"{count:,} {noun} are too few for K = {K}: it takes at least {least:,}, and thousands "
            f"if they are noisy. Give more{'' if K in (1, 'auto') else ', or lower K'}."
        )


def _check_same_count(first: int, later: int) -> None:
    if later != first:
        raise ValueError(
            f"The source gave {first:,} images and then {later:,}. EM needs the same ones "
            "in every pass: give a tensor, a list, a Dataset or paths."
        )
