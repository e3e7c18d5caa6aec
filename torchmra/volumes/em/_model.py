"""All that it takes to place particles in the volumes, and how that is stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._util.checks import Array
from ...images.class2d import Known, Whitening
from ...images.optics import fourier as image_fourier
from .. import _fourier as fourier
from ._maps import Maps, prefixed, under

# The soft edge of the mask, in boxes.
_EDGE = 0.08


@dataclass(frozen=True, eq=False)
class Model:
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

    @classmethod
    def first(cls, halves: list[Maps], whitening: Whitening, known: Known) -> "Model":
        shells = torch.arange(fourier.reach_of(whitening.side) + 1.0)
        noise = image_fourier.between_shells(whitening.power, shells) * whitening.side**2
        references = torch.stack([maps.in_full_box() for maps in halves])
        weights = (halves[0].weights + halves[1].weights) / 2
        return cls(halves, references, weights, noise, whitening, known.max_shift)

    @property
    def K(self) -> int:
        return len(self.weights)

    @property
    def diameter(self) -> float:
        """In boxes."""
        return 2 * self.halves[0].classes.radius / self.whitening.side

    def mask(self) -> Tensor:
        return fourier.ball(self.whitening.side, self.diameter / 2, _EDGE)

    def take(self, order: Tensor) -> "Model":
        halves = [
            Maps(half.volumes[order], half.weights[order], half.directions[order], half.classes)
            for half in self.halves
        ]
        rest = self.noise, self.whitening, self.max_shift
        return Model(halves, self.references[:, order], self.weights[order], *rest)

    def fields(self) -> dict[str, Any]:
        found: dict[str, Any] = {
            "references": self.references,
            "weights": self.weights,
            "noise": self.noise,
        }
        for number, maps in enumerate(self.halves):
            found |= prefixed(f"half{number}/", maps.fields(self.whitening))
        return found if self.max_shift is None else found | {"max_shift": self.max_shift}

    @classmethod
    def from_fields(cls, fields: Mapping[str, Array | Tensor]) -> "Model":
        (first, whitening), (second, _) = (
            Maps.from_fields(under(f"half{n}/", fields)) for n in (0, 1)
        )
        references, weights, noise = (
            torch.as_tensor(fields[n]).float() for n in ("references", "weights", "noise")
        )
        size, reach = references.shape[-1], fourier.reach_of(whitening.side)
        shapes = references.shape, noise.shape, weights.shape
        if shapes != ((2, first.K, size, size, size), (reach + 1,), (second.K,)) or size < 3:
            raise ValueError("The stored volumes are damaged; fit the particles again.")
        max_shift = float(fields["max_shift"]) if "max_shift" in fields else None
        return cls([first, second], references, weights, noise, whitening, max_shift)
