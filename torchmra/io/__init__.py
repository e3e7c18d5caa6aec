"""Input: file formats, sources of observations, their batches, and a random sample of them."""

from ._batch import Batch, Recipe
from ._ctf import CTF, CTFTerms
from ._files import FileSet, ObservationFiles, as_files, own_kind, with_paths_listed
from ._items import ObservationItems
from ._orientation import warn_of_orientation
from ._particles import same_pixel_size
from ._picks import first_picks
from ._sample import Sample, Sampler, SampleSettings
from ._source import Source, SourceLike

__all__ = [
    "CTF",
    "Batch",
    "CTFTerms",
    "FileSet",
    "ObservationFiles",
    "ObservationItems",
    "Recipe",
    "Sample",
    "SampleSettings",
    "Sampler",
    "Source",
    "SourceLike",
    "as_files",
    "first_picks",
    "own_kind",
    "same_pixel_size",
    "warn_of_orientation",
    "with_paths_listed",
]
