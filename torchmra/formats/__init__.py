"""File formats. They find arrays and metadata, and know nothing of the method."""

from ._arrays import ARRAY_FORMATS, as_damage, list_arrays
from ._dialect import Line
from ._options import ReadOptions
from ._stored import StoredArray
from ._text import TEXT_SUFFIXES, TextTable

__all__ = [
    "ARRAY_FORMATS",
    "TEXT_SUFFIXES",
    "Line",
    "ReadOptions",
    "StoredArray",
    "TextTable",
    "as_damage",
    "list_arrays",
]
