"""Repeated picks of one particle, which a table's micrographs and coordinates show."""

import numpy as np

from .._util.checks import Array
from .formats import ParticleTable, as_numbers

# In boxes. Two particles cannot lie closer, unless the box is over four times their size.
_NEAR = 0.25
# More picks in one place are a filament, or their coordinates are placeholders.
_MOST_PICKS = 8
# In ångström, if the table does not say. Few micrographs have larger pixels.
_MICROGRAPH_PIXEL = 2.0


def first_picks(table: ParticleTable, rows: Array, side: int) -> Array:
    """For each of these ``rows``, the index of the first of them that is of the same particle."""
    labels = "rlnMicrographName", "rlnCoordinateX", "rlnCoordinateY"
    if not all(label in table for label in labels):
        return np.arange(len(rows))
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    table = table.take(rows)
    micrographs = np.unique(table.column(labels[0]), return_inverse=True)[1]
    coordinates = np.stack([as_numbers(table.column(label)) for label in labels[1:]], 1)
    places = np.c_[coordinates / (side * _binning(table)), micrographs]
    places[:, :2] -= _origins(table) / side
    known = np.flatnonzero(np.isfinite(places).all(1))
    tree = KDTree(places[known])
    distances, others = tree.query(places[known], _MOST_PICKS + 1, distance_upper_bound=_NEAR)
    is_near = np.isfinite(distances)
    pairs = known[is_near.nonzero()[0]], known[others[is_near]]
    graph = coo_array((np.ones(len(pairs[0])), pairs), (len(rows), len(rows)))
    particles = connected_components(graph, directed=False)[1]
    _, firsts, counts = np.unique(particles, return_index=True, return_counts=True)
    return np.where(counts[particles] > _MOST_PICKS, np.arange(len(rows)), firsts[particles])


def _binning(table: ParticleTable) -> float:
    """Pixels of the micrographs, which the coordinates count, in one of the images."""

    def sizes(*labels: str) -> list[float]:
        found = (np.median(as_numbers(table.column(own))) for own in labels if own in table)
        return [float(size) for size in found if size > 0]

    micrograph = sizes("rlnMicrographPixelSize", "rlnMicrographOriginalPixelSize")
    image = [*sizes("rlnImagePixelSize"), 0.0][0]
    return max(image / [*micrograph, _MICROGRAPH_PIXEL][0], 1.0)


def _origins(table: ParticleTable) -> Array | float:
    """Two picks that lie apart may have been moved onto one particle. Bad origins are no fault."""
    try:
        return table.origins()
    except ValueError:
        return 0.0
