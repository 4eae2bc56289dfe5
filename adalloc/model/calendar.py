"""What an operator knows of unusual traffic, which no history could tell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.periods import BUCKET


class Occasion(NamedTuple):
    start: int
    end: int  # the first instant after it
    factor: float | None = None  # its traffic against the usual, if that is known


class Calendar(NamedTuple):
    """No occasion counts towards the typical week. Where two overlap, the later one holds."""

    occasions: Sequence[Occasion] = ()

    def covers(self, buckets: Ints) -> Flags:
        covered = np.zeros(buckets.shape, np.bool_)
        for each in self.occasions:
            covered |= _within(each, buckets)
        return covered

    def factor(self, buckets: Ints, unknown: float = 1.0) -> Floats:
        """Each bucket's traffic against the usual; `unknown` on an occasion with no factor."""
        factor = np.ones(buckets.shape)
        for each in self.occasions:
            factor[_within(each, buckets)] = unknown if each.factor is None else each.factor
        return factor


NO_OCCASIONS = Calendar()


def _within(occasion: Occasion, buckets: Ints) -> Flags:
    return (occasion.start < (buckets + 1) * BUCKET) & (buckets * BUCKET < occasion.end)
