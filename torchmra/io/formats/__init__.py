"""File formats. They find arrays and metadata, and know nothing of the method."""

from ._arrays import ARRAY_FORMATS, list_arrays
from ._columns import (
    EXCERPT_ROWS,
    Excerpt,
    is_axis,
    is_whole_line,
    judge_columns,
    numbers_in,
    side_by_side,
    words_in,
)
from ._faults import PACKED_SUFFIXES, diagnosed, format_suffix, listed
from ._hdf5 import EMAN_IMAGES
from ._layout import layout_doubt
from ._lines import Lines
from ._mrc import list_mrc
from ._options import ParticleOptions, ReadOptions, as_selection, select, spans
from ._particle_files import KEPT, TABLE_SUFFIXES, particle_tables_among, read_particle_table
from ._particle_table import ParticleTable, as_numbers
from ._relion import PLACEHOLDERS, for_relion, particles_writer, relion_name, relion_opens
from ._star import Block, is_own_star, quoted, star_writer, text, words
from ._stored import StoredArray, choose_array
from ._text import TEXT_SUFFIXES, TextTable

__all__ = [
    "ARRAY_FORMATS",
    "EMAN_IMAGES",
    "EXCERPT_ROWS",
    "KEPT",
    "PACKED_SUFFIXES",
    "PLACEHOLDERS",
    "TABLE_SUFFIXES",
    "TEXT_SUFFIXES",
    "Block",
    "Excerpt",
    "Lines",
    "ParticleOptions",
    "ParticleTable",
    "ReadOptions",
    "StoredArray",
    "TextTable",
    "as_numbers",
    "as_selection",
    "choose_array",
    "diagnosed",
    "for_relion",
    "format_suffix",
    "is_axis",
    "is_own_star",
    "is_whole_line",
    "judge_columns",
    "layout_doubt",
    "list_arrays",
    "list_mrc",
    "listed",
    "numbers_in",
    "particle_tables_among",
    "particles_writer",
    "quoted",
    "read_particle_table",
    "relion_name",
    "relion_opens",
    "select",
    "side_by_side",
    "spans",
    "star_writer",
    "text",
    "words",
    "words_in",
]
