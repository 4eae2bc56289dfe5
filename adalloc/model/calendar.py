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
            covered |= _part_within(each, buckets) > 0
        return covered

    def factor(self, buckets: Ints, unknown: float = 1.0) -> Floats:
        """Each bucket's traffic against the usual; `unknown` on an occasion with no factor.

        An occasion counts for the part of a bucket that it lasts.
        """
        factor = np.ones(buckets.shape)
        for each in self.occasions:
            part = _part_within(each, buckets)
            if each.factor is None:
                factor[part > 0] = unknown
            else:
                factor += part * (each.factor - factor)
        return factor

    def cuts(self) -> Ints:
        """The times at which `factor` may change: the edges of each first and last bucket."""
        edges = np.array([each[:2] for each in self.occasions], np.int64) // BUCKET
        return np.union1d(edges, edges + 1) * BUCKET


NO_OCCASIONS = Calendar()


def _part_within(occasion: Occasion, buckets: Ints) -> Floats:
    start, end = (np.clip(time - buckets * BUCKET, 0, BUCKET) for time in occasion[:2])
    return np.asarray((end - start) / BUCKET)
