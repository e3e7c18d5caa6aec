"""Sources of observations: simulation, files, and the pass over them."""

from ._batch import Batch
from ._checkpoint import Checkpoint, fingerprint
from ._files import ObservationFiles
from ._pass import compute_moments, stored_moments, sum_source
from ._simulate import SyntheticDataset, simulate
from ._source import Source, SourceLike

__all__ = [
    "Batch",
    "Checkpoint",
    "ObservationFiles",
    "Source",
    "SourceLike",
    "SyntheticDataset",
    "compute_moments",
    "fingerprint",
    "simulate",
    "stored_moments",
    "sum_source",
]
