"""The poses that an E-step tries.

A class is moved to a point of a hexagonal lattice, and then turned. The particle is shifted to
one of seven points that fill a cell of that lattice. So the classes' shifted copies are made once
a step, and a search of the lattice alone can shortlist those that are worth a closer look.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ._rings import Rings

# The lattice's spacing, in wavelengths of the last ring. The shortlist uses this share of the
# rings and of the angular frequencies, whose waves are long enough for that spacing.
_SPACING, _ROUGH_RINGS, _ROUGH_ANGULAR = 0.55, 0.7, 0.5
# Rotations for each angular frequency. At two, a peak could fall between them.
_TURNS, _ROUGH_TURNS = 3, 2.5
LOCAL_SHIFTS = 7
# A local shift is so small that it mixes only angular frequencies this near.
LOCAL_REACH = 4


@dataclass(frozen=True)
class Poses:
    rings: Rings
    spacing: float
    reach: int
    """The lattice's radius, squared, in spacings."""

    @classmethod
    def within(cls, rings: Rings, max_shift: float) -> "Poses":
        spacing = _SPACING / rings.top
        # Small shifts get a finer lattice. It goes by halves, so that it seldom has to be rebuilt.
        while spacing > 2 * max_shift > 0:
            spacing /= 2
        return cls(rings, spacing if max_shift else 0.0, int((max_shift / spacing) ** 2 + 0.5))

    def serves_for(self, other: "Poses") -> bool:
        """Whether it is so much like ``other`` that new tables would not pay."""
        is_alike = (self.rings, self.spacing) == (other.rings, other.spacing)
        return is_alike and 0.85 * other.reach <= self.reach <= 1.25 * other.reach

    @cached_property
    def shifts(self) -> Tensor:
        """``(S, 2)``."""
        most = math.isqrt(2 * self.reach) + 1
        a, b = torch.cartesian_prod(*[torch.arange(-most, most + 1)] * 2).T
        inside = a * a + a * b + b * b <= self.reach
        return torch.stack([a + b / 2, b * math.sqrt(0.75)], 1)[inside].double() * self.spacing

    @cached_property
    def local_shifts(self) -> Tensor:
        """``(LOCAL_SHIFTS, 2)``, the first of them zero."""
        angles = math.pi / 3 * torch.arange(LOCAL_SHIFTS - 1).double()
        hexagon = (
            torch.stack([angles.cos(), angles.sin()], 1) * self.spacing / math.sqrt(LOCAL_SHIFTS)
        )
        return torch.cat([hexagon.new_zeros(1, 2), hexagon])

    @property
    def angles(self) -> Tensor:
        count = _TURNS * self.rings.M
        return 2 * math.pi / count * torch.arange(count).double()

    @cached_property
    def turns(self) -> Tensor:
        """``(2 M, angles)``: from a product of coefficients to its value at each rotation."""
        return _turns(self.angles, self.rings.M).flatten(0, 1)

    @property
    def rough_shape(self) -> tuple[int, int]:
        """The rings and the angular frequencies, an even number, that the shortlist uses."""
        Q = math.ceil(_ROUGH_RINGS * self.rings.Q)
        return Q, min(2 * math.ceil(_ROUGH_ANGULAR * math.pi * Q / 2), self.rings.M)

    @cached_property
    def rough_turns(self) -> Tensor:
        """``(2, M, angles)`` for the shortlist. Each quarter of its circle mirrors the first."""
        M = self.rough_shape[1]
        count = 4 * math.ceil(_ROUGH_TURNS * M / 4)
        return _turns(2 * math.pi / count * (torch.arange(count).double() + 0.5), M)

    @cached_property
    def movers(self) -> Tensor:
        return self.rings.movers(self.shifts)

    @cached_property
    def local_movers(self) -> Tensor:
        """The movers that take each local shift back."""
        return self.rings.movers(-self.local_shifts)

    @cached_property
    def local_taps(self) -> Tensor:
        return self.rings.taps(-self.local_shifts, LOCAL_REACH).to(torch.complex64)


def _turns(angles: Tensor, M: int) -> Tensor:
    phases = torch.arange(M)[:, None] * angles
    return torch.stack([phases.cos(), -phases.sin()]).float()
