"""Bands of energy, by which a pass keeps its sums apart.

A spike or a junk row can outweigh all the rest in an average of cubes. Sums by band let one pass,
in any order, leave the choice of what to set aside until the fit. The bands are part of the stored
format: band ``key`` holds the energies from ``2 ** (key / 2)`` up to the next key's.
"""

import numpy as np

from .._util.checks import Array
from ._sums import Sums
from ._table import Table

# Above this many entries, bands are so large that only every sixth is used.
_MANY_ENTRIES, _COARSE = 1 << 19, 6
# A band is high if it begins this many robust deviations above the median log energy.
_DEVIATIONS = 4.0


def band_keys(table: Table, energies: Array) -> Array:
    step = _band_step(table)
    squares = np.fmax(np.fmin(energies, 1e150), 1e-150) ** 2
    keys: Array = ((squares.view(np.int64) >> 52) - 1023).astype(np.int16) // step * step
    return keys


def high_energy_keys(sums: Sums) -> list[int]:
    """The bands whose energy is far above that of most observations."""
    if not sums.bands:
        return []
    keys = np.array(list(sums.bands))
    counts = np.array([band.count for band in sums.bands.values()])
    ends = np.cumsum(counts) / counts.sum()
    shares = np.column_stack([ends - counts / counts.sum(), ends]).ravel()
    edges = np.column_stack([keys, keys + _band_step(sums.space.table)]).ravel()
    low, median, high = np.interp([0.25, 0.5, 0.75], shares, edges)
    # The nearer quartile, since the other may lie in another class or among the junk.
    deviation = min(median - low, high - median) / 0.6745
    return [int(key) for key in keys[keys >= median + _DEVIATIONS * deviation]]


def _band_step(table: Table) -> int:
    return 1 if table.entries <= _MANY_ENTRIES else _COARSE
