"""File formats. They find arrays and metadata, and know nothing of the method."""

from ._arrays import ARRAY_FORMATS, list_arrays
from ._choice import choose_array
from ._columns import EXCERPT_ROWS, Excerpt, judge_columns
from ._eman import EMAN_IMAGES
from ._faults import diagnosed
from ._layout import layout_doubt
from ._lines import Lines
from ._oddities import is_axis, is_whole_line
from ._options import ParticleOptions, ReadOptions
from ._packed import PACKED_SUFFIXES, format_suffix
from ._particle_files import TABLE_SUFFIXES, particle_tables_among, read_particle_table
from ._particle_table import ParticleTable, as_numbers
from ._relion import PLACEHOLDERS, for_relion, particles_writer, relion_name, relion_opens
from ._selection import as_selection, select, spans
from ._star import Block, is_own_star, quoted, star_writer, text, words
from ._stored import StoredArray
from ._text import TEXT_SUFFIXES, TextTable
from ._typed import numbers_in, side_by_side, words_in
from ._wording import listed

__all__ = [
    "ARRAY_FORMATS",
    "EMAN_IMAGES",
    "EXCERPT_ROWS",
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
