"""Events that are ready to be decided."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adalloc.model.arrays import Codes, Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch


@dataclass(frozen=True)
class Chunk:
    """Without repeats, in the order of time, and matched to campaigns."""

    arrivals: Arrivals
    batch: Batch
    refused: Codes  # by event: 0, or a Reason from LATE on
    clock: Ints  # the stream's clock as each event is decided

    @cached_property
    def timely(self) -> Ints:
        """The events that are not refused."""
        return np.flatnonzero(self.refused == 0)

    def between(self, first: int, last: int) -> "Chunk":
        events = self.arrivals.between(first, last), self.batch.between(first, last)
        return Chunk(*events, self.refused[first:last], self.clock[first:last])
