"""A log as a source of events."""

from collections.abc import Iterable, Iterator

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.engine.clock import WITNESSES
from adalloc.engine.commit import Snapshot
from adalloc.engine.merge import WallClock, merge, needs_witnesses
from adalloc.engine.source import Source, SourceBatch
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.batch import Chunk
from adalloc.model.periods import BEGINNING, DAY, FOREVER
from adalloc.model.progress import Position

LOG = "log"  # the source's name
_SHORT_LOG_GAP_MS = 31 * DAY


class Stream:
    """No verdict depends on where the log was cut into batches."""

    def __init__(self, candidates: Candidates, duplicate_window: int) -> None:
        self._candidates = candidates
        self._source = Source(LOG, Position(), duplicate_window)
        self._latest, self._longest_gap = BEGINNING, 0  # among the events believed
        self.events = self.duplicates = self.unknown_bids = 0

    def chunks(self, log: Iterable[Arrivals]) -> Iterator[Chunk]:
        held: Arrivals | None = None
        for arrivals in log:
            fresh = self._source.recent.fresh(arrivals)
            self._source.recent.remember(fresh.ids)
            self.duplicates += len(arrivals) - len(fresh)
            held = held + fresh if held else fresh
            jumps = needs_witnesses([self._first(held, len(held))], Snapshot(), FOREVER)
            if (requests := len(held.request_time) - (WITNESSES if jumps else 0)) > 0:
                ready = held.start_of(requests)
                yield self._admit(self._first(held, ready))
                held = held.between(ready, len(held))
        while held:  # singly, so that the last is judged by all that came before it
            yield self._admit(self._first(held, ready := held.start_of(1)))
            held = held.between(ready, len(held))

    def _first(self, held: Arrivals, count: int) -> SourceBatch:
        """The first so many events, with the rest as their witnesses."""
        offsets = range(self.events, self.events + count)
        later = held.between(count, len(held)).request_time
        return SourceBatch(self._source, held.between(0, count), offsets, later=later)

    def _admit(self, batch: SourceBatch) -> Chunk:
        merged = merge([batch], self._candidates, Snapshot(), WallClock(idle=self._plausible_gap()))
        (self._source.position,) = merged.positions
        self._note_gaps(batch.arrivals.time[merged.chunk.timely])
        self.events += len(batch.arrivals)
        self.unknown_bids += merged.unknown_bids
        return merged.chunk

    def _plausible_gap(self) -> int:
        """How far ahead a log's last event may stand alone.

        A worker would ask how long it had really waited. A log has only its own past to go by,
        and a handful of events has too little of that to accuse anyone.
        """
        return max(self._longest_gap, _SHORT_LOG_GAP_MS if self.events <= WITNESSES else 0)

    def _note_gaps(self, time: Ints) -> None:
        reached = np.maximum.accumulate(np.append(self._latest, time))
        gaps = np.diff(reached[reached != BEGINNING])
        self._latest, self._longest_gap = int(reached[-1]), int(gaps.max(initial=self._longest_gap))
