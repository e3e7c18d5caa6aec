"""Which rings to align on: a window that fits the particle, and as many as have signal."""

import math

from ._classes import Classes
from ._rings import MARGIN, Rings
from ._step import Known

# The numbers of rings that the search goes through.
_COUNTS = (10, 16, 20, 27)
# The window reaches this far beyond the particle, and so many deviations of the shifts. It is
# changed only by more than this factor.
_BEYOND, _DEVIATIONS, _WORTHWHILE = 1.2, 2.5, 1.25
_SAMPLE_SIZE = 65


def sample_size(side: int, known: Known) -> int:
    """The odd side to which the sample is cropped."""
    wanted = 2 * math.ceil((known.frequency or 0) * side + MARGIN) + 1
    return min(max(wanted, _SAMPLE_SIZE), side - 1 + side % 2)


def first_rings(side: int, centre: float, known: Known, band: float) -> Rings:
    return within_limits(Rings(side, centre, side / 2, _COUNTS[0]), known, band)


def next_rings(classes: Classes, known: Known, band: float, outer_share: float | None) -> Rings:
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


def window(radius: float, spread: float, known: Known, side: int) -> float:
    """The radius that holds a particle of this one, wherever its shift takes it."""
    return min(_BEYOND * radius + max(_DEVIATIONS * spread, known.max_shift or 0), side / 2)


def within_limits(rings: Rings, known: Known, band: float) -> Rings:
    size, side = sample_size(rings.side, known), rings.side
    # A cropped sample has nothing beyond its edge for the window to mix in.
    waves = size // 2 - (MARGIN if size < side - 1 else 0)
    frequency = min(known.frequency or 1, waves / side, band)
    most = Rings.up_to(side, rings.centre, rings.radius, frequency)
    return rings if rings.Q <= most.Q else most
