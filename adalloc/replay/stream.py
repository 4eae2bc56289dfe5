"""A log as the daemon would see it: without repeats, and with each event's time judged."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.engine.clock import WITNESSES, Clock
from adalloc.engine.duplicates import RecentIds
from adalloc.model.arrays import Codes, Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Batch
from adalloc.model.periods import BEGINNING, DAY

_SHORT_LOG_GAP = 31 * DAY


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
    """No verdict depends on where the log was cut into batches."""

    def __init__(self, candidates: Candidates, duplicate_window: int) -> None:
        self._candidates = candidates
        self._recent = RecentIds(duplicate_window)
        self._clock = Clock()
        self._latest, self._longest_gap = BEGINNING, 0  # among the events believed
        self.events = self.duplicates = self.unknown_bids = 0

    def chunks(self, log: Iterable[Arrivals]) -> Iterator[Chunk]:
        held: Arrivals | None = None
        for arrivals in log:
            fresh = self._recent.fresh(arrivals)
            self._recent.remember(fresh.ids)
            self.duplicates += len(arrivals) - len(fresh)
            held = held + fresh if held else fresh
            waiting = WITNESSES if self._clock.needs_witnesses(held.time) else 0
            if (ready := len(held) - waiting) > 0:
                yield self._admit(held, ready)
                held = held.between(ready, len(held))
        while held:  # singly, so that the last is judged by all that came before it
            yield self._admit(held, 1)
            held = held.between(1, len(held))

    def _admit(self, held: Arrivals, count: int) -> Chunk:
        """The first so many events, with the rest as their witnesses."""
        screened = self._clock.screen(held.time, idle=self._plausible_gap())
        refused, readings = screened.refused[:count], screened.readings[:count]
        arrivals = held if count == len(held) else held.between(0, count)
        self._clock = Clock(int(readings[-1]), int(arrivals.time[-1]))
        self._note_gaps(arrivals.time[refused == 0])
        self.events += count
        batch, unknown = self._candidates.batch(arrivals)
        self.unknown_bids += unknown
        # Before two events have agreed on the time, a served event's own is the best there is.
        clock = np.where((readings == BEGINNING) & (refused == 0), arrivals.time, readings)
        return Chunk(arrivals, batch, refused, clock)

    def _plausible_gap(self) -> int:
        """How far ahead a log's last event may stand alone.

        A worker would ask how long it had really waited. A log has only its own past to go by,
        and a handful of events has too little of that to accuse anyone.
        """
        return max(self._longest_gap, _SHORT_LOG_GAP if self.events <= WITNESSES else 0)

    def _note_gaps(self, time: Ints) -> None:
        reached = np.maximum.accumulate(np.append(self._latest, time))
        gaps = np.diff(reached[reached != BEGINNING])
        self._latest, self._longest_gap = int(reached[-1]), int(gaps.max(initial=self._longest_gap))
