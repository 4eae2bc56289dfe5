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
from adalloc.model.periods import BUCKET, DAY
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import Chunk


class Run:
    """The trainer runs between events, whenever the stream's clock says that it is due."""

    def __init__(self, candidates: Candidates, allocator: Allocator, sample: MemorySample) -> None:
        self.engine = Engine(candidates, allocator, None)
        self.ledger = Ledger()
        self.sample = sample
        self._cap_counts: dict[str, tuple[int, int]] = {}  # the count, and when it may be dropped
        self._first_event: int | None = None
        self._due = 0
        self._day = 0

    def serve(self, chunk: Chunk) -> Iterator[tuple[Chunk, Outcome]]:
        """Decide a chunk, in as many parts as there are plans for it."""
        while chunk.batch.size:
            cut = chunk.batch.size
            if self.engine.allocator.uses_plan:
                if chunk.clock[0] >= self._due:
                    self._train(int(chunk.clock[0]))
                cut = max(1, int(np.searchsorted(np.maximum.accumulate(chunk.clock), self._due)))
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
        # Imported here because SciPy takes longer to load than a small log takes to replay.
        from adalloc.trainer.history import History
        from adalloc.trainer.planner import next_training, train

        if self._first_event is None:
            self._first_event = min([clock, *(bucket * BUCKET for bucket in self.sample.counts())])
        now = max(self._due, clock // BUCKET * BUCKET) if self._due else clock
        engine = self.engine
        history = History(self.sample)
        training = train(
            engine.candidates, engine.allocator, history, self.ledger, now, engine.plan
        )
        if training.plan is not None:
            self.engine = Engine(engine.candidates, engine.allocator, training.plan)
        self._due = next_training(now, self._first_event)
