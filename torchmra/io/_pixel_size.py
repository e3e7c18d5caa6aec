"""Which pixel size holds, where the user, a table and the stacks' headers may each give one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._util.checks import Array, warn
from .formats import ParticleTable, as_numbers

GIVEN = "as given"
# What many programs write in a header when they do not know.
_UNSET = 1.0
# No electron microscope's pixels are outside this range, in ångström.
_SMALLEST, _LARGEST = 0.01, 1000.0
# Calibrations differ by up to this share, which moves the rim of a box of 100 pixels by one.
_CALIBRATION = 0.02


def same_pixel_size(sizes: Array | float, size: Array | float) -> Array:
    """Headers round it, and a difference this small moves no pixel of a box of 512."""
    return np.isclose(sizes, size, rtol=1e-3, atol=0)


def header_source(size: float) -> str:
    doubt = f", where {_UNSET:g} often means that it is not known" if size == _UNSET else ""
    return f"from the stack's header{doubt}"


@dataclass(frozen=True, eq=False)
class PixelSizes:
    """In ångström."""

    each: Array
    """Of each particle."""
    source: str
    """Words such as "from rlnPixelSize"."""
    doubt: str | None = None
    """Why this source is a last resort."""

    @property
    def usual(self) -> float:
        """The commonest."""
        _, firsts, counts = np.unique(self.each, return_index=True, return_counts=True)
        return float(self.each[firsts[counts == counts.max()].min()])

    @property
    def is_possible(self) -> Array:
        return (self.each >= _SMALLEST) & (self.each <= _LARGEST)

    def is_near(self, sizes: Array | float) -> Array:
        return np.isclose(self.each, sizes, rtol=_CALIBRATION, atol=0)


def choose_pixel_size(
    table: ParticleTable, headers: Array, given: float | None
) -> tuple[float, PixelSizes] | None:
    """The size that the classes have, and the particles' own. ``headers`` has NaN for none."""
    claims = list(_claims(table, headers))
    possible = [claim for claim in claims if claim.is_possible.any()]
    if given is not None:
        return given, _rescaled(possible[0].each if possible else np.ones(len(table)), given)
    if not possible:
        return None
    chosen, *others = possible
    _check_alike(table, chosen)
    doubts = [
        f"the one {claim.source} would be {claim.each[0]:.5g} Å, which is impossible"
        for claim in claims[: claims.index(chosen)]
    ]
    for other in others:
        differs = other.is_possible & ~other.is_near(chosen.each)
        if other.doubt is None and differs.any():
            doubts.append(f"the one {other.source} is {other.each[differs.argmax()]:.5g} Å")
    if doubts := [*doubts, *filter(None, [chosen.doubt])]:
        chosen = replace(chosen, source=f"{chosen.source}, but {', and '.join(doubts)}")
        warn(
            f"{table.path}: the pixel size is taken as {chosen.usual:.5g} Å, {chosen.source}. "
            "If it is wrong, give --pixel-size."
        )
    return chosen.usual, chosen


def _claims(table: ParticleTable, headers: Array) -> Iterator[PixelSizes]:
    """All that the files say, the most reliable first."""

    def of_labels(*labels: str, doubt: str | None = None) -> Iterator[PixelSizes]:
        for label in labels:
            if label in table:
                yield PixelSizes(as_numbers(table.column(label)), f"from {label}", doubt)

    if table.path.suffix.lower() in (".cs", ".csg") and "rlnImagePixelSize" in table:
        yield PixelSizes(as_numbers(table.column("rlnImagePixelSize")), "from blob/psize_A")
    else:
        yield from of_labels("rlnImagePixelSize")
    if "rlnDetectorPixelSize" in table and "rlnMagnification" in table:
        detector, magnification = of_labels("rlnDetectorPixelSize", "rlnMagnification")
        with np.errstate(all="ignore"):
            sizes = 1e4 * detector.each / magnification.each
        yield PixelSizes(sizes, "from rlnDetectorPixelSize and rlnMagnification")
    yield from of_labels("rlnPixelSize")
    is_set = np.isfinite(headers) & (headers != _UNSET)
    if is_set.any():
        yield PixelSizes(np.where(is_set, headers, headers[is_set][0]), "from the stack's header")
    yield from of_labels(
        "rlnMicrographPixelSize",
        "rlnMicrographOriginalPixelSize",
        doubt="that holds only if the particles were not rescaled",
    )
    if (headers == _UNSET).any():
        doubt = "many programs write that when they do not know it"
        yield PixelSizes(np.full(len(table), _UNSET), "from the stack's header", doubt)


def _check_alike(table: ParticleTable, sizes: PixelSizes) -> None:
    right = PixelSizes(sizes.each[sizes.is_possible], sizes.source).usual
    if not (alike := sizes.is_near(right)).all():
        row = int(alike.argmin())
        raise ValueError(
            f"{table.where(row)} has pixels of {sizes.each[row]:.5g} Å, {sizes.source}, but others "
            f"of {right:.5g} Å. Extract all at one size, or classify them apart. If the file is "
            "wrong, give the size of all with --pixel-size."
        )


def _rescaled(sizes: Array, given: float) -> PixelSizes:
    """Groups that differ only as calibrations do keep their ratios; the nearest gets ``given``."""
    given_sizes = PixelSizes(sizes, GIVEN)
    if not (given_sizes.is_possible.all() and given_sizes.is_near(given_sizes.usual).all()):
        return PixelSizes(np.full(len(sizes), given), GIVEN)
    return PixelSizes(sizes / sizes[abs(sizes - given).argmin()] * given, GIVEN)
