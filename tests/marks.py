"""Marks for the cases of a test that `make test` leaves to `make test-slow`."""

import pytest


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)
