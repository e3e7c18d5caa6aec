"""The volumes that EM estimates, their projections as 2-D classes, and the model that is stored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..._util.checks import Array, Backend
from ...images import fourier as image_fourier
from ...images.class2d import Classes, ClassModel, Rings, Whitening
from .. import _fourier as fourier
from .._rotations import BINS, density_at, even_views
from .._slices import FINENESS, each_in_each, extract
from .._symmetry import PointGroup

_STORED = "volumes", "weights", "directions"


@dataclass(frozen=True, eq=False)
class Maps:
    """On the CPU."""

    volumes: Tensor
    """``(K, n, n, n)``: in a box that just holds the rings' window."""
    weights: Tensor
    directions: Tensor
    """``(K, BINS)``: each volume's histogram of viewing directions."""
    classes: Classes
    """Has the rings, the noise, the shifts' spread and the share of junk."""

    @property
    def K(self) -> int:
        return len(self.weights)

    def in_full_box(self) -> Tensor:
        """The volumes in the particles' box, but in fewer voxels."""
        rings = self.classes.rings
        share = 2 * rings.radius / rings.side
        return fourier.in_other_box(self.volumes, share, fourier.reach_of(rings.side))

    def projected(self, views: Tensor, backend: Backend) -> Classes:
        """A class for each volume in each of ``views`` ``(D, 3, 3)``, volume by volume."""
        rings, which, rotations = self.classes.rings, *each_in_each(self.K, views)
        grids = fourier.analyse(self.volumes, fineness=FINENESS)
        slices = extract(grids, which, rotations, FINENESS * points_on(rings), backend)
        parts = torch.view_as_real(slices).view(len(which), rings.Q, -1)
        coefficients = parts @ _harmonics(rings.M) * rings.areas.sqrt().float()[:, None]
        shares = self.weights[:, None] * density_at(self.directions, views[:, :, 2])
        return self.classes.with_coefficients(coefficients.double(), shares.flatten().double())

    def fields(self, whitening: Whitening) -> dict[str, Any]:
        classes = ClassModel(self.classes.take(torch.arange(1)), whitening, 0.0).fields()
        stored = {name: getattr(self, name) for name in _STORED}
        return stored | prefixed("classes/", classes)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array | Tensor]) -> tuple["Maps", Whitening]:
        model = ClassModel.from_fields(under("classes/", fields))
        volumes, weights, directions = (torch.as_tensor(fields[name]) for name in _STORED)
        K, size = len(weights), size_for(model.classes.rings)
        if volumes.shape != (K, size, size, size) or directions.shape != (K, BINS):
            raise ValueError("The stored volumes are damaged; fit the particles again.")
        return cls(volumes.float(), weights, directions, model.classes), model.whitening


def in_window(volumes: Tensor, rings: Rings) -> Tensor:
    """The reverse of :meth:`Maps.in_full_box`."""
    volumes = fourier.in_other_box(volumes, rings.side / (2 * rings.radius), rings.Q)
    return fourier.resized(volumes, size_for(rings))


def views_for(count: int, symmetry: PointGroup, least: int) -> Tensor:
    """Even ones over the whole sphere, of which about ``least`` or more are distinct."""
    return even_views(max(count, least * symmetry.order))


def prefixed(prefix: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in fields.items()}


def under(prefix: str, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of :func:`prefixed`."""
    return {n.removeprefix(prefix): value for n, value in fields.items() if n.startswith(prefix)}


def size_for(rings: Rings) -> int:
    """The side of the volumes that these rings need."""
    return 2 * rings.Q + 1


@lru_cache(maxsize=8)
def points_on(rings: Rings) -> Tensor:
    """``(2, Q M)``, in waves across the window: ``M`` points on half of each ring."""
    angles = math.pi / rings.M * torch.arange(rings.M)
    radii = (rings.frequencies * 2 * rings.radius).float()[:, None]
    return torch.stack([radii * angles.cos(), radii * angles.sin()]).flatten(1)


def at_points(coefficients: Tensor, precisions: Tensor, rings: Rings) -> tuple[Tensor, Tensor]:
    """Gradients ``(n, Q, 2, M)`` and their curvatures ``(n, Q)``, moved to :func:`points_on`."""
    areas = rings.areas.float()
    parts = (coefficients.float().flatten(2) * areas.sqrt()[:, None]) @ _harmonics(rings.M).T
    values = torch.view_as_complex(parts.view(len(parts), -1, 2))
    return values, (precisions.float() * areas / rings.M).repeat_interleave(rings.M, 1)


@lru_cache(maxsize=4)
def _harmonics(M: int) -> Tensor:
    """``(2 M, 2 M)``: from the values on half a ring to its coefficients, for a ring of area one.

    Coefficient ``m`` is ``i ** m`` times the ring's Fourier coefficient. An even one depends on
    the real parts alone, and an odd one on the imaginary parts.
    """
    m, angles = torch.arange(M), math.pi / M * torch.arange(M)
    waves = torch.exp(1j * m * (math.pi / 2 - angles[:, None])) * (1 + (m > 0)).sqrt() / M
    of_parts = torch.stack([waves * (m % 2 == 0), 1j * waves * (m % 2)], 1)
    return torch.cat([of_parts.real, of_parts.imag], 2).view(2 * M, 2 * M)


@dataclass(frozen=True, eq=False)
class MapModel:
    """Each half of the particles has its own volumes. They share only the coarsest detail."""

    halves: list[Maps]
    """For the global search. Rings blur the CTF, so these are dimmer at the lowest frequencies."""
    references: Tensor
    """``(2, K, n, n, n)``, for the local one."""
    weights: Tensor
    noise: Tensor
    """Its power by shell, in the transform that ``Plane`` gives."""
    whitening: Whitening
    max_shift: float | None
    symmetry: PointGroup = PointGroup()
    principal: Tensor | None = None
    """``(r, m, m, m)``: the principal volumes, if the particles' variance was analysed."""

    @classmethod
    def first(
        cls, halves: list[Maps], whitening: Whitening, max_shift: float | None, symmetry: PointGroup
    ) -> "MapModel":
        shells = torch.arange(fourier.reach_of(whitening.side) + 1.0)
        noise = image_fourier.between_shells(whitening.power, shells) * whitening.side**2
        references = torch.stack([maps.in_full_box() for maps in halves])
        weights = (halves[0].weights + halves[1].weights) / 2
        return cls(halves, references, weights, noise, whitening, max_shift, symmetry)

    @property
    def K(self) -> int:
        return len(self.weights)

    @property
    def diameter(self) -> float:
        """In boxes."""
        return 2 * self.halves[0].classes.radius / self.whitening.side

    def mask(self, edge: float) -> Tensor:
        return fourier.ball(self.whitening.side, self.diameter / 2, edge)

    def renewed(self) -> "MapModel":
        """With the references, and their weights, as the volumes of the global search too."""
        halves = []
        for maps, references in zip(self.halves, self.references, strict=True):
            rings, directions = maps.classes.rings, maps.directions
            if maps.K != self.K:
                directions = (maps.weights @ directions).repeat(self.K, 1)
            spectra = fourier.analyse(in_window(references, rings))
            # Rings see the volumes dimmer, by a factor for each shell that the old ones show.
            new = torch.tensordot(self.weights.to(spectra.dtype), spectra, 1)
            old = fourier.analyse(torch.tensordot(maps.weights, maps.volumes, 1))
            cross, power = (fourier.shell_means((own * new.conj()).real) for own in (old, new))
            factors = (cross / (power + 1e-30)).clamp(0, 1)
            volumes = fourier.synthesise(spectra * fourier.on_shells(factors))
            halves.append(Maps(volumes, self.weights, directions, maps.classes))
        return replace(self, halves=halves)

    def take(self, order: Tensor) -> "MapModel":
        halves = [
            Maps(half.volumes[order], half.weights[order], half.directions[order], half.classes)
            for half in self.halves
        ]
        references, weights = self.references[:, order], self.weights[order]
        return replace(self, halves=halves, references=references, weights=weights)

    def consensus(self, side: int) -> Tensor:
        """``(2, side, side, side)``: each half's mean over the classes."""
        return fourier.resized(torch.tensordot(self.references, self.weights, ([1], [0])), side)

    def split(self, differences: Tensor, weights: Tensor) -> "MapModel":
        """Into classes that are the consensus plus ``differences`` ``(K, m, m, m)``."""
        side = max(self.references.shape[-1], differences.shape[-1])
        references = self.consensus(side)[:, None] + fourier.resized(differences, side)
        return replace(self, references=references, weights=weights).renewed()

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "references": self.references,
            "weights": self.weights,
            "noise": self.noise,
            "symmetry": self.symmetry.name,
        }
        found |= {} if self.principal is None else {"principal": self.principal}
        for number, maps in enumerate(self.halves):
            found |= prefixed(f"half{number}/", maps.fields(self.whitening))
        return found if self.max_shift is None else found | {"max_shift": self.max_shift}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array | Tensor]) -> "MapModel":
        (first, whitening), (second, _) = (
            Maps.from_fields(under(f"half{n}/", fields)) for n in (0, 1)
        )
        references, weights, noise = (
            torch.as_tensor(fields[n]).float() for n in ("references", "weights", "noise")
        )
        size, reach = references.shape[-1], fourier.reach_of(whitening.side)
        shapes = references.shape, noise.shape, weights.shape
        principal = torch.as_tensor(fields["principal"]).float() if "principal" in fields else None
        is_sound = principal is None or (
            principal.shape[1:] == (principal.shape[-1],) * 3 and principal.shape[-1] // 2 <= reach
        )
        wanted = (2, first.K, size, size, size), (reach + 1,), (second.K,)
        if shapes != wanted or size < 3 or not is_sound:
            raise ValueError("The stored volumes are damaged; fit the particles again.")
        max_shift = float(fields["max_shift"]) if "max_shift" in fields else None
        rest = max_shift, PointGroup.named(str(fields.get("symmetry", "C1"))), principal
        return cls([first, second], references, weights, noise, whitening, *rest)
