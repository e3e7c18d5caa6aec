"""Sources of observations, their batches, and a random sample of them."""

from ._batch import Batch
from ._files import FileSet, ObservationFiles, as_files, own_kind
from ._sample import Sample, Sampler
from ._source import Recipe, Source, SourceLike

__all__ = [
    "Batch",
    "FileSet",
    "ObservationFiles",
    "Recipe",
    "Sample",
    "Sampler",
    "Source",
    "SourceLike",
    "as_files",
    "own_kind",
]
