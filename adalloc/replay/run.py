"""One allocator's run through a log, with its ledger, sample and plan in memory."""

from collections.abc import Iterator

import numpy as np

from adalloc.allocators.base import Allocator
from adalloc.core.chunk import Chunk
from adalloc.core.ledger import Advance
from adalloc.core.memory import MemoryLedger
from adalloc.core.rules import Rules
from adalloc.core.service import AllocationService
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine, Outcome
from adalloc.model.progress import Position
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import LOG
from adalloc.replay.training import Trainer


class Run:
    """The trainer runs between events, whenever the stream's clock says that it is due."""

    def __init__(self, candidates: Candidates, allocator: Allocator, sample: MemorySample) -> None:
        memory = MemoryLedger(sample.add if allocator.uses_plan else None)
        self.ledger, self.sample = memory.spend, sample
        self._rules = Rules(Engine(candidates, allocator, None))
        self._service = AllocationService(memory, self._rules, memory.snapshot())
        self._trainer = Trainer(sample)

    @property
    def engine(self) -> Engine:
        return self._rules.engine

    def serve(self, chunk: Chunk) -> Iterator[tuple[Chunk, Outcome]]:
        """Decide a chunk, in as many parts as there are plans for it."""
        while chunk.batch.size:
            cut = chunk.batch.size
            if self.engine.allocator.uses_plan:
                if chunk.clock[0] >= self._trainer.due:
                    self._train(int(chunk.clock[0]))
                clock = np.maximum.accumulate(chunk.clock)
                cut = max(1, int(np.searchsorted(clock, self._trainer.due)))
            part, chunk = chunk.between(0, cut), chunk.between(cut, chunk.batch.size)
            yield part, self._decide_and_commit(part)

    def _decide_and_commit(self, chunk: Chunk) -> Outcome:
        """The outbox stays empty: a replay's watchers hear the outcome itself."""
        draft = self._service.decide(chunk)
        expected = self._service.snapshot.position(LOG).next_offset
        advance = Advance(LOG, expected, Position(max(expected, 0) + chunk.batch.size))
        if (verdict := self._service.commit(draft, [advance])) != "committed":
            raise RuntimeError(f"the ledger refused what was decided on it alone: {verdict}")
        return draft.outcome

    def _train(self, clock: int) -> None:
        if (plan := self._trainer.train(self.engine, self.ledger, clock)) is not None:
            self._rules.engine = Engine(self.engine.candidates, self.engine.allocator, plan)
