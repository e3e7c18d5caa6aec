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
from .._settings import MatchingSettings
from ._classes import Classes
from ._rings import MARGIN, Rings

# Waves across the box, at most: time and memory grow as their fourth power.
_LEAST_WAVES, _MOST_WAVES = 2, 48
_LEAST_DIAMETER = 4
LOCAL_SHIFTS = 7
# A local shift is so small that it mixes only angular frequencies this near.
LOCAL_REACH = 4


@dataclass(frozen=True)
class SearchLimits:
    """How far and how finely EM looks. The lengths are those that the user fixed, in pixels."""

    settings: MatchingSettings
    radius: float | None = None
    max_shift: float | None = None
    frequency: float | None = None

    def first_spread(self, side: int) -> float:
        return self.max_shift / 2 if self.max_shift else self.settings.first_spread * side

    def shift_range(self, classes: Classes) -> float:
        if self.max_shift is not None:
            return self.max_shift
        furthest = self.settings.furthest_shift * classes.rings.side
        return min(self.settings.shift_deviations * classes.spread, furthest)

    def poses(self, classes: Classes, earlier: "Poses | None" = None) -> "Poses":
        """The ``earlier`` ones as long as they serve, since their tables take time to make."""
        wanted = Poses.within(classes.rings, self.shift_range(classes), self.settings)
        return earlier if earlier is not None and earlier.serves_for(wanted) else wanted

    def sample_size(self, side: int) -> int:
        """The odd side to which the sample is cropped."""
        wanted = 2 * math.ceil((self.frequency or 0) * side + MARGIN) + 1
        return min(max(wanted, self.settings.sample_side), side - 1 + side % 2)

    def window(self, radius: float, spread: float, side: int) -> float:
        """The radius that holds a particle of this one, wherever its shift takes it."""
        shift = max(self.settings.window_deviations * spread, self.max_shift or 0)
        return min(self.settings.window_margin * radius + shift, side / 2)

    def clipped(self, rings: Rings, band: float) -> Rings:
        """Without the rings beyond the sample's grid, the images' ``band`` or the user's limit."""
        size, side = self.sample_size(rings.side), rings.side
        # A cropped sample has nothing beyond its edge for the window to mix in.
        waves = size // 2 - (MARGIN if size < side - 1 else 0)
        frequency = min(self.frequency or 1, waves / side, band)
        most = Rings.up_to(side, rings.centre, rings.radius, frequency)
        return rings if rings.Q <= most.Q else most

    def first_rings(self, side: int, centre: float, band: float) -> Rings:
        return self.clipped(Rings(side, centre, side / 2, self.settings.ring_counts[0]), band)

    def next_rings(self, classes: Classes, band: float, outer_share: float | None) -> Rings:
        """More rings if the outer third holds ``outer_share`` of what tells rotations apart."""
        old, Q, change = classes.rings, classes.rings.Q, self.settings.least_window_change
        radius = self.window(classes.radius, classes.spread, old.side)
        if 1 / change < radius / old.radius < change:
            radius = old.radius
        turning = (classes.coefficients * classes.roots)[..., 1:]
        energies = classes.weights @ turning.square().sum((2, 3))
        if outer_share and self.frequency:
            Q = Rings.up_to(old.side, old.centre, radius, self.frequency).Q
        elif outer_share and energies[-(Q // 3 or 1) :].sum() > outer_share * energies.sum():
            Q = next((count for count in self.settings.ring_counts if count > Q), Q)
        rings = self.clipped(Rings(old.side, old.centre, radius, Q), band)
        # The old ones have their tables already.
        return old if rings == old else rings


@dataclass(frozen=True)
class Lengths:
    """What a user may fix, in ångström, or in pixels if the pixel size is not known.

    Checkpoints hold the repr, which therefore has to stay as it is.
    """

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

    def in_pixels(
        self, side: int, pixel_size: float | None, settings: MatchingSettings
    ) -> SearchLimits:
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
            settings,
            None if self.diameter is None else self.diameter / (2 * pixel),
            None if self.max_shift is None else self.max_shift / pixel,
            None if self.resolution is None else pixel / self.resolution,
        )


@dataclass(frozen=True)
class Poses:
    rings: Rings
    spacing: float
    reach: int
    """The lattice's radius, squared, in spacings."""
    settings: MatchingSettings
    """Of the E-step that tries these poses."""

    @classmethod
    def within(cls, rings: Rings, max_shift: float, settings: MatchingSettings) -> "Poses":
        spacing = settings.shift_spacing / rings.top
        # Small shifts get a finer lattice. It goes by halves, so that it seldom has to be rebuilt.
        while spacing > 2 * max_shift > 0:
            spacing /= 2
        reach = int((max_shift / spacing) ** 2 + 0.5)
        return cls(rings, spacing if max_shift else 0.0, reach, settings)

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
        count = self.settings.turns * self.rings.M
        return 2 * math.pi / count * torch.arange(count).double()

    @cached_property
    def turns(self) -> Tensor:
        """``(2 M, angles)``: from a product of coefficients to its value at each rotation."""
        return _turns(self.angles, self.rings.M).flatten(0, 1)

    @property
    def rough_shape(self) -> tuple[int, int]:
        """The rings and the angular frequencies, an even number, that the shortlist uses."""
        Q = math.ceil(self.settings.rough_rings * self.rings.Q)
        return Q, min(2 * math.ceil(self.settings.rough_angular * math.pi * Q / 2), self.rings.M)

    @cached_property
    def rough_turns(self) -> Tensor:
        """``(2, M, angles)`` for the shortlist. Each quarter of its circle mirrors the first."""
        M = self.rough_shape[1]
        count = 4 * math.ceil(self.settings.rough_turns * M / 4)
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
