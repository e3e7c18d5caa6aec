"""The maps that the passes begin with: from random starts, from references, or from kept poses."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._util.checks import check_seed
from ..images import Checkpoints
from ..optim import FitOptions
from ._given import Given
from ._metrics import as_they_lie, in_one_frame, kept_share
from ._settings import VolumeSettings
from ._starts import VolumeStarts
from .em import (
    AbInitioSearch,
    FreeStart,
    MapModel,
    Maps,
    Refined,
    StochasticEM,
    Variability,
    prefixed,
    under,
)


class EMProgress(NamedTuple):
    """What the search leaves, and all that was found since. Checkpoints hold its fields by name."""

    model: MapModel
    costs: Tensor
    stabilities: Tensor | None
    is_whole: bool
    """Whether it had the time that it wanted, and so the halves are independent."""
    free: FreeStart | None = None
    lacks_molecule: bool = False
    """Whether the particles seem to hold one that has no map."""
    variability: Variability | None = None
    passes: int = 0
    """With the present classes."""
    resolved: float = 0.0
    """The shells that the latest pass resolved, summed over the volumes."""

    def with_classes(self, model: MapModel) -> "EMProgress":
        """Those that come from one map have its stability."""
        which = torch.arange(model.K) % self.model.K
        stabilities = None if self.stabilities is None else self.stabilities[which]
        return self._replace(model=model, stabilities=stabilities, passes=0, resolved=0.0)

    def fields(self) -> dict[str, Any]:
        variability = {} if self.variability is None else self.variability._asdict()
        nested = prefixed("model/", self.model.fields()) | prefixed("variability/", variability)
        return self._asdict() | {"model": None, "variability": None} | nested

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "EMProgress":
        variability = under("variability/", fields)
        return cls(
            MapModel.from_fields(under("model/", fields)),
            torch.as_tensor(fields["costs"]),
            torch.as_tensor(fields["stabilities"]) if "stabilities" in fields else None,
            True,
            FreeStart(*fields["free"].tolist()) if "free" in fields else None,
            bool(fields.get("lacks_molecule", False)),
            Variability.from_fields(variability) if variability else None,
            int(fields["passes"]),
            float(fields["resolved"]),
        )


@dataclass(eq=False)
class FirstMaps:
    """It runs on the leading rank, and on the sample."""

    em: StochasticEM
    given: Given
    most: int
    """Of the classes."""
    options: FitOptions
    checkpoints: Checkpoints
    settings: VolumeSettings

    @cached_property
    def references(self) -> Tensor | None:
        """In one frame, and each of norm one."""
        references = self.given.references
        if references is None:
            return None
        alike = map(self._as_they_lie, references, self.given.symmetry.averaged(references))
        if min(alike) < self.settings.alignment.least_symmetric:
            raise self._not_symmetric("reference")
        references = in_one_frame(
            references, self._diameter, self.settings.alignment, self.em.clock
        )
        return references / references.square().sum((1, 2, 3), keepdim=True).sqrt()

    def searched(self, saved: Mapping[str, Any] | None) -> EMProgress:
        """One map, unless the particles or the references are of altogether different ones."""
        references, settings = self.references, self.settings.starts
        if references is not None:
            alike = min(self._as_they_lie(references[0], own) for own in references)
            if alike >= self.settings.alignment.one_molecule:
                references = references.mean(0, keepdim=True)
        search = self._search(1 if references is None else len(references), references)
        self._finish(search, saved)
        more = search.with_other_molecules(self.most) if search.K == 1 else None
        if more is not None and references is None:
            several = self._search(more.K if self.options.K == "auto" else self.most, None)
            self._finish(several, saved, more)
            # What is not found twice may be junk, and should not spoil a good map.
            if search.starts.disagree or not several.starts.disagree:
                search, more = several, None
        free = self._free_start(search) if self._is_guided else None
        (best, likeness), clock = search.best(), self.em.clock
        is_beaten = free is not None and free.objection > 1
        is_unlike = likeness.min() < settings.like_reference
        if (is_unlike or (is_beaten and self.em.symmetry.order == 1)) and not clock.expired():
            name = f"Reference {int(likeness.argmin()) + 1}" if search.K > 1 else "The reference"
            raise ValueError(
                f"{name} does not fit the particles. Check that it shows this molecule, in the "
                "middle of its box and with the right voxel size, or leave it out."
            )
        model, costs = self._model(search.halves(best)), torch.tensor(search.starts.costs).double()
        lacks_molecule, stabilities = more is not None, search.starts.stabilities()
        if stabilities is not None and references is not None:
            stabilities = _of_all_particles(stabilities)
        return EMProgress(model, costs, stabilities, not clock.expired(), free, lacks_molecule)

    def blank(self) -> MapModel:
        """For a pass with the table's poses."""
        return self._model([self.em.blank(1)] * 2)

    def of_poses(self, refined: Refined, plain: Refined) -> EMProgress:
        """After that pass, and the same without the symmetry."""
        settings, mask = self.settings, refined.model.mask(self.settings.refinement.mask_edge)
        first, second = refined.half_maps[:, 0] * mask
        if (alike := self._as_they_lie(first, second)) < settings.starts.poses_agreement:
            raise ValueError(
                f"The table's poses give no map: those of two halves correlate at {alike:.2f}. "
                "Give angles and origins that were refined on these images, or do not keep them."
            )
        ours, theirs = plain.half_maps[:, 0] * mask
        share = kept_share(first, ours, theirs, self._diameter, settings.alignment)
        if share < settings.starts.symmetric_share:
            raise self._not_symmetric("map that the table's poses give")
        # Only the search for new particles' poses uses these halves.
        search = self._search(1, None)
        halves = search.halves(self.em.guided_start(refined.volumes, search.starts.generator(0)))
        costs = torch.tensor([self.em.cost(halves[0], settings.ab_initio.settle.rings)]).double()
        model = replace(refined.model, halves=halves)
        return EMProgress(model, costs, _of_all_particles(torch.tensor([alike])), True)

    @property
    def _is_guided(self) -> bool:
        return self.references is not None or self.em.symmetry.order > 1

    @property
    def _diameter(self) -> float:
        """In the particles' boxes."""
        return 2 * self.em.radius / self.em.whitening.side

    def _search(self, K: int, references: Tensor | None) -> AbInitioSearch:
        # The free start, or the search for one map, stands for one of the starts.
        least = self.settings.starts.least - (self._is_guided or K > 1)
        starts = VolumeStarts(
            self.options.restarts if references is None else min(self.options.restarts, 2),
            self.em.clock,
            seed=check_seed(self.options.seed),
            diameter=self.em.diameter,
            settings=replace(self.settings.starts, least=least),
            alignment=self.settings.alignment,
        )
        return AbInitioSearch(self.em, K, starts, references)

    def _finish(
        self, search: AbInitioSearch, saved: Mapping[str, Any] | None, first: Maps | None = None
    ) -> None:
        starts = search.starts
        if saved is not None and len(saved["start0/weights"]) == search.K:
            search.resume(saved)
        while not starts.is_over:
            search.add_start(None if len(starts) else first)
            if not self.em.clock.expired():
                self.checkpoints.save_search(search.fields() | {"count": len(starts)}, False)

    def _free_start(self, search: AbInitioSearch) -> FreeStart:
        """If it neither confirms nor refutes the best start, all starts that are allowed are made.

        A high symmetry leaves so few shapes that two starts often agree on a wrong one.
        """
        starts, free = search.starts, search.free_start()
        if free.agreement >= starts.settings.same_start or free.objection > 1:
            return free
        best, starts.settings = starts.best, replace(starts.settings, least=starts.most)
        self._finish(search, None)
        return free if starts.best == best else search.free_start()

    def _model(self, halves: list[Maps]) -> MapModel:
        em = self.em
        return MapModel.first(halves, em.whitening, em.limits.max_shift, em.symmetry)

    def _as_they_lie(self, first: Tensor, second: Tensor) -> float:
        return as_they_lie(first, second, self._diameter, self.settings.alignment)

    def _not_symmetric(self, noun: str) -> ValueError:
        return ValueError(
            f"The {noun} does not have the symmetry {self.given.symmetry.name} about RELION's "
            "axes. Leave out the symmetry, or give it alone: the search then finds the axes."
        )


def _of_all_particles(correlations: Tensor) -> Tensor:
    """From those of two halves' maps, by Spearman and Brown. Random starts share all particles."""
    return 2 * correlations.clamp_min(0) / (1 + correlations.clamp_min(0))
