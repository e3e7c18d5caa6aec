"""What an E-step tries: which rings, shifts and rotations, within the lengths that a user fixed.

A class is moved to a point of a hexagonal lattice, and then turned. The particle is shifted to
one of seven points that fill a cell of that lattice. So the classes' shifted copies are made once
a step, and a search of the lattice alone can shortlist those that are worth a closer look.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._util.checks import check_number
from ._classes import Classes
from ._rings import MARGIN, Rings

# Waves across the box, at most: time and memory grow as their fourth power.
_LEAST_WAVES, _MOST_WAVES = 2, 48
_LEAST_DIAMETER = 4
# The numbers of rings that the search goes through.
_COUNTS = (10, 16, 20, 27)
# The window reaches this far beyond the particle, and so many deviations of the shifts. It is
# changed only by more than this factor.
_BEYOND, _DEVIATIONS, _WORTHWHILE = 1.2, 2.5, 1.25
_SAMPLE_SIZE = 65
# The lattice's spacing, in wavelengths of the last ring. The shortlist uses this share of the
# rings and of the angular frequencies, whose waves are long enough for that spacing.
_SPACING, _ROUGH_RINGS, _ROUGH_ANGULAR = 0.55, 0.7, 0.5
# Rotations for each angular frequency. At two, a peak could fall between them.
_TURNS, _ROUGH_TURNS = 3, 2.5
LOCAL_SHIFTS = 7
# A local shift is so small that it mixes only angular frequencies this near.
LOCAL_REACH = 4


# The first guess of the shifts' deviation, as a share of the box.
_FIRST_SPREAD = 0.04
# Shifts are tried out to this many deviations, but no further than this share of the box.
_SHIFT_RANGE, _FURTHEST = 2.8, 0.25


@dataclass(frozen=True)
class SearchLimits:
    """What the user has fixed, with lengths in pixels."""

    radius: float | None = None
    max_shift: float | None = None
    frequency: float | None = None

    def first_spread(self, side: int) -> float:
        return (self.max_shift or 0) / 2 or _FIRST_SPREAD * side

    def shift_range(self, classes: Classes) -> float:
        if self.max_shift is not None:
            return self.max_shift
        return min(_SHIFT_RANGE * classes.spread, _FURTHEST * classes.rings.side)


@dataclass(frozen=True)
class Lengths:
    """In ångström, or in pixels if the pixel size is not known."""

    diameter: float | None = None
    max_shift: float | None = None
    resolution: float | None = None

    def checked(self) -> "Lengths":
        def check(value: float | None, name: str, positive: bool = True) -> float | None:
            return None if value is None else check_number(value, name, positive=positive)

        return Lengths(
            check(self.diameter, "diameter"),
            check(self.max_shift, "max_shift", positive=False),
            check(self.resolution, "resolution"),
        )

    def in_pixels(self, side: int, pixel_size: float | None) -> SearchLimits:
        pixel = pixel_size or 1.0
        unit = "Å" if pixel_size else "pixels, since the pixel size is not known"
        ranges = {
            "diameter": (_LEAST_DIAMETER, side),
            "max_shift": (0, side / 3),
            "resolution": (max(side / _MOST_WAVES, 2), side / _LEAST_WAVES),
        }
        for name, (least, most) in ranges.items():
            value = getattr(self, name)
            if value is not None and not 0.999 * least <= value / pixel <= 1.001 * most:
                raise ValueError(
                    f"For this box, {name} must be from {least * pixel:.4g} to {most * pixel:.4g} "
                    f"{unit}, not {value:g}. Leave it out to take it from the data."
                )
        return SearchLimits(
            None if self.diameter is None else self.diameter / (2 * pixel),
            None if self.max_shift is None else self.max_shift / pixel,
            None if self.resolution is None else pixel / self.resolution,
        )


def sample_size(side: int, known: SearchLimits) -> int:
    """The odd side to which the sample is cropped."""
    wanted = 2 * math.ceil((known.frequency or 0) * side + MARGIN) + 1
    return min(max(wanted, _SAMPLE_SIZE), side - 1 + side % 2)


def first_rings(side: int, centre: float, known: SearchLimits, band: float) -> Rings:
    return within_limits(Rings(side, centre, side / 2, _COUNTS[0]), known, band)


def next_rings(
    classes: Classes, known: SearchLimits, band: float, outer_share: float | None
) -> Rings:
    """More rings if the outer third holds ``outer_share`` of what tells rotations apart."""
    old, Q = classes.rings, classes.rings.Q
    radius = window(classes.radius, classes.spread, known, old.side)
    if 1 / _WORTHWHILE < radius / old.radius < _WORTHWHILE:
        radius = old.radius
    energies = classes.weights @ (classes.coefficients * classes.roots)[..., 1:].square().sum(
        (2, 3)
    )
    if outer_share and known.frequency:
        Q = Rings.up_to(old.side, old.centre, radius, known.frequency).Q
    elif outer_share and energies[-(Q // 3 or 1) :].sum() > outer_share * energies.sum():
        Q = next((count for count in _COUNTS if count > Q), Q)
    rings = within_limits(Rings(old.side, old.centre, radius, Q), known, band)
    return old if rings == old else rings


def window(radius: float, spread: float, known: SearchLimits, side: int) -> float:
    """The radius that holds a particle of this one, wherever its shift takes it."""
    return min(_BEYOND * radius + max(_DEVIATIONS * spread, known.max_shift or 0), side / 2)


def within_limits(rings: Rings, known: SearchLimits, band: float) -> Rings:
    size, side = sample_size(rings.side, known), rings.side
    # A cropped sample has nothing beyond its edge for the window to mix in.
    waves = size // 2 - (MARGIN if size < side - 1 else 0)
    frequency = min(known.frequency or 1, waves / side, band)
    most = Rings.up_to(side, rings.centre, rings.radius, frequency)
    return rings if rings.Q <= most.Q else most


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
