"""Volumes by EM: one map, the classes that its residuals show, passes for them, and a verdict."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from .._util.align import best_order
from .._util.checks import check_seed
from .._util.clock import Clock
from .._util.memory import check_memory
from .._util.monitor import Monitor
from ..images import Checkpoints, side_for_em
from ..images import fourier as image_fourier
from ..images.class2d import (
    ClassModel,
    Lengths,
    Survey,
    Whitening,
    check_ctf_signs,
    draw,
    measure_extent,
)
from ..optim import FitOptions
from ..selection import Check
from . import _fourier as fourier
from ._anisotropy import empty_cones, resolved_by_direction
from ._first_maps import EMProgress, FirstMaps
from ._given import Given
from ._metrics import SECTIONS, asymmetric_share, have_copies
from ._result import VolumeResult, judged, upright
from ._rotations import even_views
from ._settings import VolumeSettings, VolumeStartSettings
from ._symmetry import PointGroup, apparent_symmetry
from .em import (
    MapModel,
    MapResiduals,
    PlacedParticles,
    Refined,
    Refiner,
    ResidualPCA,
    StateAnalysis,
    StochasticEM,
    Variability,
)

LEAST_SIDE = 16
# A pass takes about so many for each volume, and as many again whatever their number.
_BYTES_A_VOXEL = 95


@dataclass(eq=False)
class Reconstruction:
    survey: Survey
    options: FitOptions
    lengths: Lengths
    given: Given
    monitor: Monitor
    checkpoints: Checkpoints
    settings: VolumeSettings
    clock: Clock

    def __post_init__(self) -> None:
        self.source = source = self.survey.source
        settings, options = self.settings, self.options
        self._side, self._seed = side_for_em(source), check_seed(options.seed)
        self._limits = self.lengths.in_pixels(self._side, source.pixel_size, settings.matching)
        self._refiner = Refiner(
            source, self.given, settings, options.backend, self.clock, self.monitor
        )

    def run(self) -> tuple[VolumeResult, PlacedParticles | None]:
        source, settings, clock, K = self.source, self.settings, self.clock, self.options.K
        # 1. Draw a sample.
        most = settings.ab_initio.sample_per_volume * (2 if K == "auto" else K)
        size = self._limits.sample_size(self._side)
        self._drawn = drawn = draw(source, most, size, self._seed, self.monitor, clock)
        check_enough(drawn.distinct, K, settings.starts, "different particles")

        # 2. The leading rank searches it for one map, or a pass with the table's poses gives one.
        found = source.decide(self._searched)
        if found is None:
            found = self._from_poses()

        if source.has_ctf and self._is_fresh_and_sound(found):
            source.decide(partial(self._check_ctf_signs, found.model))

        # 3. What that map leaves of the particles gives the classes.
        if K != 1 and found.variability is None:
            found = self._classified(found)
        if K == "auto" and found.model.K > 1:
            check_size(self._side, found.model.K)
        if K != "auto" and found.model.K < K:  # Time ran out before that.
            copies = found.model.take(torch.arange(K) % found.model.K)
            found = found.with_classes(replace(copies, weights=torch.full((K,), 1 / K)))

        # 4. All ranks refine the maps, in passes over the particles.
        refined = self._refine(found, is_final=True)
        if refined is not None:
            coordinates = self._refiner.coordinates(refined)
            refined = refined._replace(placed=refined.placed._replace(coordinates=coordinates))

        # 5. Sort and judge them.
        result, placed = source.decide(lambda: self._result(found, refined))
        converged = found.is_whole and not clock.expired()
        return replace(result, copies=drawn.total - drawn.distinct, converged=converged), placed

    @cached_property
    def _first(self) -> FirstMaps:
        settings, side, sample = self.settings, self._side, self._drawn.particles
        whitening = Whitening.measure(sample, side, self.source.has_ctf, settings.preparation)
        radius, options = self._limits.radius, self.options
        if radius is None:
            radius = measure_extent(sample, whitening, side // 2, settings.preparation).radius
        em = StochasticEM(
            self._drawn,
            whitening,
            radius,
            self._limits,
            self.given.symmetry,
            settings.ab_initio,
            options.backend,
            self.clock,
            self.monitor,
        )
        most = min(options.most_K, self._drawn.distinct // settings.starts.least_particles)
        return FirstMaps(em, self.given, most, options, self.checkpoints, settings)

    def _searched(self) -> EMProgress | None:
        saved = self.checkpoints.search()
        if saved is not None and "passes" in saved:
            return EMProgress.from_fields(saved)
        return self._saved(self._first.searched(saved)) if self.given.poses is None else None

    def _from_poses(self) -> EMProgress:
        blank = self.source.decide(lambda: self._first.blank())
        refined = plain = self._refiner.run(blank, self._stride(1), "poses")
        if blank.symmetry.order > 1:
            plain = self._refiner.run(
                replace(blank, symmetry=PointGroup()), self._stride(1), "poses"
            )
        if refined is None or plain is None:
            raise KeyboardInterrupt  # There is nothing to keep yet.
        return self.source.decide(lambda: self._saved(self._first.of_poses(refined, plain)))

    def _is_fresh_and_sound(self, found: EMProgress) -> bool:
        """Whether the search has just ended, and with a map that it found twice."""
        is_fresh = found.is_whole and found.variability is None and not found.passes
        least = self.settings.starts.same_start
        return is_fresh and found.stabilities is not None and bool(found.stabilities.max() >= least)

    def _check_ctf_signs(self, model: MapModel) -> None:
        settings, backend = self.settings, self.options.backend
        views = model.symmetry.distinct(even_views(settings.ab_initio.scored_views))
        classes = model.halves[0].projected(views, backend)
        projections = ClassModel(classes, model.whitening, self._limits.shift_range(classes))
        check_ctf_signs(self._drawn, projections, self.survey, settings.matching, backend)

    def _classified(self, found: EMProgress) -> EMProgress:
        """Passes with the first maps, and then the analysis of what they leave."""
        settings, refined = self.settings.variance, self._refine(found, is_final=False)
        if refined is None:
            return found
        found = found._replace(model=refined.model)
        # The residuals are of some of the particles that the pass has placed.
        every = self._stride(found.model.K)
        every *= math.ceil(len(refined.placed.places) / settings.particles)
        waves = min(round(settings.waves / found.model.diameter), settings.most_waves)
        side = 2 * min(waves, fourier.reach_of(self._side)) + 1
        halves, classes = self._refiner.residuals(refined, every, side)
        self._refiner.search_again()
        if any(self.source.gather(self.clock.expired())):
            return found
        return self.source.decide(lambda: self._analysed(found, halves, classes, side))

    def _analysed(
        self, found: EMProgress, halves: list[list[MapResiduals]], classes: Tensor, side: int
    ) -> EMProgress:
        """One map is split into classes. Several are only judged."""
        model, settings, references = found.model, self.settings, self._first.references
        most = self._first.most if model.K == 1 else model.K
        consensus, hints = model.consensus(side).mean(0), None
        if references is not None and len(references) > 1:
            references = fourier.resized(references, side)
            mean = references.mean(0)
            hints = (references - mean) * ((mean * consensus).sum() / mean.square().sum())
        region = self.given.region(side, model.diameter, settings.variance.edge)
        pca = ResidualPCA(
            consensus,
            region,
            model.diameter,
            model.symmetry,
            settings.variance,
            self.options.backend,
            self.clock,
        )
        self.monitor.stage("principal volumes", None, "steps")
        generator = torch.Generator().manual_seed(self._seed)
        analysis = StateAnalysis(pca, halves, most, generator, hints)
        if self.clock.expired():
            return found
        if model.K > 1:
            states = analysis.states_of(torch.eye(model.K)[classes])
        else:
            least = settings.starts.least_particles / self._drawn.distinct
            is_auto = self.options.K == "auto"
            states = analysis.most_states(least) if is_auto else analysis.states(most)
            model = model.split(
                torch.tensordot(states.centres, analysis.volumes, 1), states.weights
            )
        variability = analysis.judged(states)
        comparison = model.diameter, settings.alignment
        if found.model.K > 1:
            # Separate molecules leave so much variance that it would bear out any number of them.
            copies = have_copies(model.references.mean(0), *comparison, self.clock)
            if self.clock.expired(settings.alignment.grace):
                return found
            variability = variability._replace(redundant=copies, of_molecules=torch.tensor(True))
        elif (
            model.symmetry.order == 1
            and analysis.supported > 1
            and not self._finds_mates(variability)
        ):
            share = asymmetric_share(consensus, analysis.volumes[0], *comparison)
            variability = variability._replace(asymmetry=torch.tensor(share))
        found = found.with_classes(replace(model, principal=analysis.volumes))
        return self._saved(found._replace(variability=variability))

    def _finds_mates(self, variability: Variability) -> bool:
        """Whether EM can tell the poses apart that a nearly symmetric map could not."""
        is_clear = variability.variances.max() >= self.settings.variance.clear_variance
        return bool(is_clear) and self.given.poses is None

    def _stride(self, K: int) -> int:
        return math.ceil(self._drawn.total / (self.settings.refinement.particles_per_volume * K))

    def _refine(self, found: EMProgress, is_final: bool) -> Refined | None:
        """The latest pass, if one was finished. If ``is_final``, that is over all particles.

        Of many particles, the passes take a part until they gain no more.
        """
        settings, K = self.settings.refinement, found.model.K
        stride, latest, is_done = self._stride(K), None, False
        # Faint differences gain from one more pass, and from a second search for the poses.
        of_classes = found.variability if K > 1 else None
        is_faint = (
            of_classes is not None
            and 0 < of_classes.variances.max() < self.settings.variance.clear_variance
        )
        least = settings.least_passes if self.options.K == 1 or is_faint else settings.class_passes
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
            goes_on = is_final and (has_gained or has_moved)
            is_done = passes >= (settings.most_passes if goes_on else least)
            if is_last or (is_done and (takes_all or not is_final)):
                return refined
            if has_moved or (is_faint and passes == 1):
                model = model.renewed()
                self._refiner.search_again()
            found = self._saved(
                found._replace(model=model, passes=passes, resolved=float(shells.sum()))
            )

    def _saved(self, found: EMProgress) -> EMProgress:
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

    def _order(self, model: MapModel) -> Tensor:
        """That of the references, if each class has one. Otherwise the largest comes first."""
        if self._first.references is None or not 1 < len(self._first.references) == model.K:
            return model.weights.argsort(descending=True, stable=True)
        ours = model.references.mean(0)
        theirs = fourier.resized(self._first.references, ours.shape[-1])
        products = theirs.flatten(1) @ ours.flatten(1).T
        return best_order(-products * products.sum().sign())[1]

    def _result(
        self, found: EMProgress, refined: Refined | None
    ) -> tuple[VolumeResult, PlacedParticles | None]:
        model = found.model if refined is None else refined.model
        pixel, settings, given = self.source.pixel_size or 1.0, self.settings, self.given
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
            directions = directions / directions.sum(1, keepdim=True).clamp_min(1e-30)
            mask, pairs = model.mask(settings.refinement.mask_edge), half_maps.unbind(1)
            waves = [resolved_by_direction(pair * mask, settings.anisotropy) for pair in pairs]
            by_direction = self._side * pixel / torch.stack(waves).double()
            by_direction = by_direction.clamp_min(self._side * pixel / refined.band)
            cones = empty_cones(directions, by_direction.amax(1) / lengths, settings.anisotropy)
            result = replace(
                result,
                volumes=refined.volumes[order],
                half_maps=half_maps,
                shell_correlations=refined.correlations[order],
                resolutions=lengths if found.is_whole else None,
                directional_resolutions=by_direction if found.is_whole else None,
                directions=directions,
                empty_cones=cones * directions.any(1),
                counts=placed.classes[~placed.outliers].bincount(minlength=model.K),
                outliers=int(placed.outliers.sum()),
            )
        result, checks = self._with_variability(result, found.variability, order)
        checks += [
            Check("wrong_symmetry", found.free.objection if found.free else 0, 1),
            Check("other_molecule", found.lacks_molecule and model.K > 1, 0),
        ]
        if result.empty_cones is not None:
            checks.append(Check("missing_cone", float(result.empty_cones.max()), 0))
        if placed is not None and given.poses is None:
            checks.append(self.survey.rejections(placed.outliers))
        result = judged(result, found.stabilities, order, settings.starts, *checks)
        if result.fits_data and model.symmetry.order == 1:
            name = apparent_symmetry(result.volumes[0], model.diameter, settings.alignment)
            # A part at just one of the symmetric sites is spread over all of them.
            least = result.least_difference
            least = least and min(least * PointGroup(name or "C1").order, 1.0)
            result = replace(result, apparent_symmetry=name, least_difference=least)
        return upright(result), placed

    def _with_variability(
        self, result: VolumeResult, found: Variability | None, order: Tensor
    ) -> tuple[VolumeResult, list[Check]]:
        """And with the checks on its classes."""
        K, least = len(order), self.settings.variance.least_agreement
        if found is None:
            doubtful = torch.ones(K, dtype=torch.bool) if K > 1 else None
            unclassified = Check("unclassified", self.options.K != 1, 0)
            return replace(result, doubtful=doubtful), [unclassified]
        is_at_limit = self.options.K == "auto" and self._first.most == K
        # Resizing keeps a volume's sum, and a variance is of squares.
        factor = (len(found.variance_map) / self._side) ** 3
        result = replace(
            result,
            principal_volumes=fourier.resized(found.volumes, self._side),
            variances=found.variances,
            variance_map=(factor * fourier.resized(found.variance_map, self._side)).clamp_min(0),
            least_difference=float(found.least_difference),
            has_mask=self.given.mask is not None,
            of_molecules=bool(found.of_molecules),
            is_at_max_K=is_at_limit and bool(found.variances.any()),
        )
        if K == 1:
            return result, []
        agreements, redundant = found.agreements[order], found.redundant[order]
        slack = 0.0 if self.given.poses is None else float(found.slack)
        checks = [
            Check("same_volumes", int(redundant.sum()), 0),
            Check("classes_disagree", 1 - float(agreements.min()), 1 - least),
            Check("rough_poses", slack, self.settings.variance.most_slack),
            Check("neighbours", float(found.neighbours), self.settings.variance.most_neighbours),
            Check("near_symmetry", float(found.asymmetry), self.settings.variance.most_asymmetry),
        ]
        doubtful = redundant | (agreements < least)
        return replace(result, agreements=agreements, doubtful=doubtful), checks


def check_size(side: int, K: int | str) -> None:
    """Refuse a box that is too small, or whose passes would not fit into memory."""
    if side < LEAST_SIDE:
        raise ValueError(f"Particles of {side} pixels are too small; give at least {LEAST_SIDE}.")
    count = 1 if isinstance(K, str) else K
    check_memory(
        _BYTES_A_VOXEL * (count + 1) * side**3,
        f"K = {K} in a box of {side} pixels",
        "Extract the particles with larger pixels" + ", or allow fewer classes" * (count > 1),
    )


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
