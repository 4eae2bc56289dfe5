"""Tests that `make test` leaves to `make test-all`."""

import pytest


def first_and_long(first, values):
    """Parameters, of which all but one are marked as long."""
    return [
        pytest.param(each, marks=[] if each == first else [pytest.mark.long]) for each in values
    ]
