"""One allocator's run through a log, with its ledger, sample and plan in memory."""

from collections.abc import Iterator

import numpy as np

from adalloc.allocators.base import Allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.frequency import Caps, caps_of
from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.ledger import Ledger
from adalloc.model.periods import DAY
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import Chunk
from adalloc.replay.training import Trainer


class Run:
    """The trainer runs between events, whenever the stream's clock says that it is due."""

    def __init__(self, candidates: Candidates, allocator: Allocator, sample: MemorySample) -> None:
        self.engine = Engine(candidates, allocator, None)
        self.ledger = Ledger()
        self.sample = sample
        self._cap_counts: dict[str, tuple[int, int]] = {}  # the count, and when it may be dropped
        self._trainer = Trainer(sample)
        self._day = 0

    def serve(self, chunk: Chunk) -> Iterator[tuple[Chunk, Outcome]]:
        """Decide a chunk, in as many parts as there are plans for it."""
        while chunk.batch.size:
            cut = chunk.batch.size
            if self.engine.allocator.uses_plan:
                if chunk.clock[0] >= self._trainer.due:
                    self._train(int(chunk.clock[0]))
                cut = max(
                    1, int(np.searchsorted(np.maximum.accumulate(chunk.clock), self._trainer.due))
                )
            part, chunk = chunk.between(0, cut), chunk.between(cut, chunk.batch.size)
            yield part, self._decide(part)

    def _decide(self, chunk: Chunk) -> Outcome:
        batch = chunk.batch
        caps = caps_of(batch, chunk.arrivals.events, self.engine.catalog, b"")
        counts = np.array([self._cap_counts.get(key, (0, 0))[0] for key in caps.keys], np.int64)
        outcome = self.engine.decide(batch, self.ledger, caps, counts, chunk.refused, chunk.clock)
        self.ledger.add(outcome.charges)
        self._count_views(batch, caps, counts + outcome.cap_use)
        if self.engine.allocator.uses_plan:
            self.sample.add(batch, np.flatnonzero(chunk.refused == 0))
        self._forget_closed_days(int(chunk.clock[-1]))
        return outcome

    def _count_views(self, batch: Batch, caps: Caps, counts: Ints) -> None:
        latest = int(batch.time.max())
        for at in np.flatnonzero(counts):
            self._cap_counts[caps.keys[at]] = counts[at], latest + caps.length[at]

    def _forget_closed_days(self, clock: int) -> None:
        if clock // DAY <= self._day:
            return
        self._day = clock // DAY
        closed = (self._day - 2) * DAY
        self._cap_counts = {key: held for key, held in self._cap_counts.items() if held[1] > closed}
        self.ledger.forget_before(closed - DAY)

    def _train(self, clock: int) -> None:
        if (plan := self._trainer.train(self.engine, self.ledger, clock)) is not None:
            self.engine = Engine(self.engine.candidates, self.engine.allocator, plan)
