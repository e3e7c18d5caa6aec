"""What `make test` leaves to `make test-slow`: some cases of a test, and most random examples."""

import os

import pytest
from hypothesis import settings


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def examples(count):
    """A property-based test gets so many from `make test-slow`, and otherwise a quarter."""
    return settings(max_examples=count if "ALL_EXAMPLES" in os.environ else count // 4)
