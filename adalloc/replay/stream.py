"""A log as the daemon would see it: without repeats, and with each event's time judged."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.engine.clock import Clock
from adalloc.engine.decode import Arrivals
from adalloc.engine.duplicates import RecentIds
from adalloc.model.arrays import Codes, Ints
from adalloc.model.batch import Batch
from adalloc.model.periods import BEGINNING

_MOST_HELD_BACK = 50_000


@dataclass(frozen=True)
class Chunk:
    arrivals: Arrivals
    batch: Batch
    refused: Codes
    clock: Ints  # the stream's clock as each event is decided

    def between(self, first: int, last: int) -> "Chunk":
        events = self.arrivals.between(first, last), self.batch.between(first, last)
        return Chunk(*events, self.refused[first:last], self.clock[first:last])


class Stream:
    def __init__(self, candidates: Candidates, duplicate_window: int) -> None:
        self._candidates = candidates
        self._recent = RecentIds(duplicate_window)
        self._clock = Clock()
        self.events = self.duplicates = self.unknown_bids = 0

    def chunks(self, log: Iterable[Arrivals]) -> Iterator[Chunk]:
        held: Arrivals | None = None
        for arrivals in log:
            held = arrivals if held is None else held + arrivals
            if len(held) > _MOST_HELD_BACK or not self._clock.needs_witnesses(held.time):
                yield from self._admit(held)
                held = None
        if held is not None:
            yield from self._admit(held)

    def _admit(self, arrivals: Arrivals) -> Iterator[Chunk]:
        fresh = self._recent.fresh(arrivals)
        self._recent.remember(fresh.ids)
        self.events += len(fresh)
        self.duplicates += len(arrivals) - len(fresh)
        if len(fresh):
            refused, readings, self._clock = self._clock.screen(fresh.time)
            batch, unknown = self._candidates.batch(fresh.events, fresh.time)
            self.unknown_bids += unknown
            # Before two events have agreed on the time, a served event's own is the best there is.
            clock = np.where((readings == BEGINNING) & (refused == 0), fresh.time, readings)
            yield Chunk(fresh, batch, refused, clock)
