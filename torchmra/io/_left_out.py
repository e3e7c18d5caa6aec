"""Telling a caller in Python what was not read."""

import logging
from collections.abc import Sequence

from .formats import listed

# A warning would stop programs that treat warnings as errors, over an index column.
_LOGGER = logging.getLogger("torchmra")


def report_left_out(origin: object, parts: Sequence[str]) -> None:
    if parts:
        _LOGGER.warning("torchmra: of %s, left out %s.", origin, listed(parts))
