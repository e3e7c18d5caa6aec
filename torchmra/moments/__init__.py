"""Invariants in any space: their table, their sums over observations, and the pass."""

from ._pass import Checkpoint, checkpointed_batches, reduce_sums, sum_source
from ._space import BatchSums, Space
from ._stored import PublicMoments, StoredMoments, stored_sums
from ._sums import Sums, Tally, band_keys, effective_rows, high_energy_keys, merge
from ._table import Table, Transform, compiled_sums, sum_blocks, sum_coefficients, torch_sums

__all__ = [
    "BatchSums",
    "Checkpoint",
    "PublicMoments",
    "Space",
    "StoredMoments",
    "Sums",
    "Table",
    "Tally",
    "Transform",
    "band_keys",
    "checkpointed_batches",
    "compiled_sums",
    "effective_rows",
    "high_energy_keys",
    "merge",
    "reduce_sums",
    "stored_sums",
    "sum_blocks",
    "sum_coefficients",
    "sum_source",
    "torch_sums",
]
