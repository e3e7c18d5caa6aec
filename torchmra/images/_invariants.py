"""Images under rotation: their table of invariants, and their moments."""

import numpy as np
import torch

from .._checks import Backend, in_double
from ..data import Source
from ..model import Target, whitened_target
from ..moments import Table, sum_coefficients
from ..monitor import Monitor
from ._pca import SteerableBasis


def rotation_table(frequencies: list[int]) -> Table:
    """The products whose angular frequencies cancel. Unlike those of shifts, they never wrap."""
    k = np.array([0, *frequencies])
    own, means = np.arange(1, len(k)), frequencies.count(0)
    blocks = [np.stack([0 * own, own, 0 * own])[:, :means], np.stack([0 * own, own, own])]
    for first in range(len(k)):
        b, c = np.nonzero(k[first] + k[:, None] == k)
        # A real first factor lets b and c swap, at the price of a conjugate.
        keep = (b >= max(first, 1)) & ((c >= b + (first == 0)) | (k[first] > 0))
        order = np.lexsort((b[keep], c[keep] - b[keep]))
        blocks.append(np.stack([np.full(len(order), first), b[keep][order], c[keep][order]]))
    a, b, c = factors = np.concatenate(blocks, 1)
    flat = k[c] == 0
    symmetries = np.array([1, 2, 6])[(a == b).astype(int) + (flat & (b == c))]
    precision = np.where(flat | ((k[a] == 0) & (b == c)), 1, 2) / symmetries
    return Table.build(k[1:] == 0, means, factors, precision, own[:0])


def image_target(
    source: Source, basis: SteerableBasis, monitor: Monitor, backend: Backend = "auto"
) -> tuple[Table, Target, int]:
    """The table, the whitened moments and the number of images, from one pass over ``source``."""
    table, count = rotation_table(basis.frequencies), 0
    sums = basis.centre.new_zeros(())
    monitor.stage("moments", source.total, "images")
    for batch in source.batches(check=False):
        if len(batch.values):
            sums = sums + sum_coefficients(table, in_double(basis(batch.values)), backend)
            count += len(batch.values)
            monitor.advance(len(batch.values))
    if not count:
        raise ValueError("The source gave no images the second time; give one that can be re-read.")
    offset = torch.zeros_like(sums[: table.coefficients])
    return table, whitened_target(table, sums / count, offset), count
