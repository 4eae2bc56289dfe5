"""One allocator's run through a log, with its ledger, sample and plan in memory."""

from collections.abc import Callable, Iterator

import numpy as np

from adalloc.allocators.base import Allocator
from adalloc.engine import loop
from adalloc.engine.billing.evidence import RateHistory
from adalloc.engine.billing.expected import Expected
from adalloc.engine.billing.holds import DEFAULT_LIFETIMES, Lifetimes
from adalloc.engine.billing.numbering import NewHolds, new_holds, tracked_wins
from adalloc.engine.candidates import Candidates
from adalloc.engine.commit import Advance, Draft
from adalloc.engine.decide import Engine, Outcome
from adalloc.engine.encode import EventOrigin
from adalloc.engine.rules import Rules
from adalloc.engine.service import AllocationService
from adalloc.ledger.memory import MemoryLedger
from adalloc.model.arrays import Array, Ints
from adalloc.model.batch import Batch, Chunk
from adalloc.model.calendar import NO_OCCASIONS, Calendar
from adalloc.model.lessons import NO_LESSONS
from adalloc.model.notice import Charge, Sale
from adalloc.model.periods import FOREVER, MINUTE
from adalloc.model.progress import Position
from adalloc.replay.notices import Notices
from adalloc.replay.sample import MemorySample
from adalloc.replay.stream import LOG
from adalloc.replay.training import ReplayTrainer


class _Part:
    """Some of a log's events. Their outbox stays empty: a replay's watchers hear the outcome
    itself."""

    def __init__(self, chunk: Chunk, position: Position) -> None:
        self.chunk, self.position, self.new = chunk, position, NewHolds([], [], [])

    def counts(self, outcome: Outcome) -> dict[str, int]:
        return {}

    def advances(self, draft: Draft, rules: Rules) -> list[Advance]:
        was, events = self.position, np.arange(self.chunk.batch.size)
        self.new = new = new_holds(
            draft, events, rules.engine.catalog, LOG, was.holds, rules.lifetimes.hold_ms
        )
        to = Position(max(was.next_offset, 0) + len(events), holds=was.holds + len(new.holds))
        return [Advance(LOG, was.next_offset, to, holds=new.records)]


class Run:
    """The trainer runs, and notices arrive, between events as the stream's clock moves."""

    def __init__(
        self,
        candidates: Candidates,
        allocator: Allocator,
        sample: MemorySample,
        rate_history: RateHistory | None = None,
        lifetimes: Lifetimes = DEFAULT_LIFETIMES,
        calendar: Calendar = NO_OCCASIONS,
        lessons: Array = NO_LESSONS,
    ) -> None:
        self._memory = memory = MemoryLedger(self._add_to_sample if allocator.uses_plan else None)
        self.ledger, self.sample = memory.spend, sample
        self._rate_history = rate_history or {}
        self._rules = Rules(Engine(candidates, allocator, None, history=rate_history))
        self._rules.lifetimes = lifetimes
        self._service = AllocationService(memory, self._rules, memory.snapshot())
        self._outlet = loop.Outlet()
        self._trainer = ReplayTrainer(sample, calendar, lessons)
        self._notices = Notices(lifetimes.notice_ms)
        self.on_charges: Callable[[list[Charge | Sale]], None] | None = None
        self._holds = bool(candidates.catalog.holds.any())

    @property
    def engine(self) -> Engine:
        return self._rules.engine

    def serve(self, chunk: Chunk) -> Iterator[tuple[Chunk, Outcome]]:
        """Decide a chunk, in a part for each plan; or for each minute, if there are notices."""
        self._holds |= bool(chunk.batch.holds.any())
        learns = self.engine.catalog.learns_rates
        while chunk.batch.size:
            now, cut = int(chunk.clock[0]), chunk.batch.size
            if not (self._holds or learns):
                self._deliver_notices(now)
            else:
                # In thin traffic the clock is an event behind, but notices do not wait for it.
                own = np.where(chunk.refused, chunk.clock, chunk.batch.time)
                times = np.maximum(chunk.clock, own)
                self._deliver_notices(int(times[0]))
                cut = _first_at(times, (times[0] // MINUTE + 1) * MINUTE)
            if self._rules.uses_plan or learns:
                if now >= self._trainer.due:
                    self._train(now)
                cut = min(cut, _first_at(chunk.clock, self._trainer.due))
            cut = cut or chunk.arrivals.start_of(1)
            part, chunk = chunk.between(0, cut), chunk.between(cut, chunk.batch.size)
            yield self._decide_and_commit(part)

    def finish(self) -> None:
        """Bill the notices that are still to come, and release the other holds."""
        self._deliver_notices(FOREVER)

    def _add_to_sample(self, batch: Batch, among: Ints) -> None:
        self.sample.add(self.engine.candidates.for_planning(batch), among)

    def _decide_and_commit(self, chunk: Chunk) -> tuple[Chunk, Outcome]:
        part = _Part(chunk, self._service.snapshot.position(LOG))
        draft = loop.serve(self._service, lambda: part, self._outlet).draft
        was, new, events = part.position, part.new, np.arange(chunk.batch.size)
        logged = chunk.arrivals.events
        self._notices.add(new.holds, map(logged.__getitem__, new.places))
        if logged.any_has("outcome"):
            has_outcome = np.array([each is not None for each in logged.each("outcome")])
            origin = EventOrigin(
                LOG, 0, chunk.batch.time, max(was.next_offset, 0) + events, 0 * events
            )
            tracked = tracked_wins(draft, events, self.engine.catalog, origin, has_outcome)
            self._notices.add(tracked.values(), map(logged.__getitem__, tracked))
        return draft.chunk, draft.outcome

    def _deliver_notices(self, now: int) -> None:
        if any(due := self._notices.due(now)):
            bill, _ = loop.settle(self._service, *due, lambda _: [], self._outlet)
            if self.on_charges:
                self.on_charges([*bill.records, *bill.sales])
        while self._holds and self._service.expire_holds(now):
            pass

    def _train(self, clock: int) -> None:
        engine, history = self.engine, self._rate_history
        if (now := self._trainer.next_round(engine, clock)) is None:
            return
        catalog, plan, rates = engine.catalog, None, None
        if catalog.learns_rates:
            rates = self._trainer.learn(catalog, self.ledger, clock, self._memory.lessons)
        if self._rules.uses_plan:
            expected = (
                Expected(catalog, self.ledger, clock, history, rates) if self._holds else None
            )
            plan = self._trainer.train(engine, self.ledger, now, expected)
        if plan or rates:
            rules = engine.candidates, engine.allocator, plan or engine.plan
            self._rules.engine = Engine(*rules, rates, history=history, may_hold=self._holds)


def _first_at(times: Ints, time: int) -> int:
    return int(np.searchsorted(np.maximum.accumulate(times), time))
