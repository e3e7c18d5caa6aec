"""What EM estimates, and its projections as the classes of the 2-D E-step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..._util.checks import Array, Backend
from ...images.class2d import Classes, Model, Rings, Whitening
from .. import _fourier as fourier
from .._directions import BINS, density_at
from .._slices import FINENESS, each_in_each, extract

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
        return fourier.in_larger_box(self.volumes, share, fourier.reach_of(rings.side))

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
        classes = Model(self.classes.take(torch.arange(1)), whitening, 0.0).fields()
        stored = {name: getattr(self, name) for name in _STORED}
        return stored | prefixed("classes/", classes)

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array | Tensor]) -> tuple["Maps", Whitening]:
        model = Model.from_fields(under("classes/", fields))
        volumes, weights, directions = (torch.as_tensor(fields[name]) for name in _STORED)
        K, size = len(weights), size_for(model.classes.rings)
        if volumes.shape != (K, size, size, size) or directions.shape != (K, BINS):
            raise ValueError("The stored volumes are damaged; fit the particles again.")
        return cls(volumes.float(), weights, directions, model.classes), model.whitening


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
