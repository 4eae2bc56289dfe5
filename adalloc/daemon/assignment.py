"""The partitions of one assignment: read, decide, commit, publish.

An `OwnedPartitions` is built from what Redis holds, and thrown away at a rebalance or after any
exception, so none of its state is ever repaired.
"""

import time

from adalloc.broker.base import Consumer, Gap, Records
from adalloc.broker.publish import Publisher
from adalloc.daemon.backlog import Backlog
from adalloc.daemon.invalid import require_mostly_valid
from adalloc.daemon.partition import Partition, RewoundError
from adalloc.engine import outcomes
from adalloc.engine.commit import Verdict
from adalloc.engine.merge import WallClock, merge, needs_witnesses
from adalloc.engine.service import AllocationService
from adalloc.engine.source import SourceBatch
from adalloc.formats.codecs.base import Codec
from adalloc.model.periods import HOUR
from adalloc.model.progress import SourceName
from adalloc.monitor.counting import WorkerMetrics
from adalloc.settings import Settings

# In seconds.
_IDLE = 0.25  # without a record, after which the worker catches up with Redis
_GLANCE = 0.02  # the same, while a backlog waits for the trainer
_WITNESS_WAIT = 0.25
_GROUP_OFFSET_INTERVAL = 2.0


class OvertakenError(Exception):
    """Another worker has moved one of our partitions, or the ledger has been replaced."""


def accepts(verdict: Verdict) -> bool:
    """Whether it was committed. If not it may be tried again, unless this raises."""
    if verdict in ("fenced", "behind"):
        raise OvertakenError
    return verdict == "committed"


class OwnedPartitions:
    def __init__(
        self,
        settings: Settings,
        service: AllocationService,
        codec: Codec,
        consumer: Consumer,
        publisher: Publisher,
        metrics: WorkerMetrics,
    ) -> None:
        """Take up the consumer's partitions, and send what their last owner left unsent."""
        self._settings, self._service, self._metrics = settings, service, metrics
        self._consumer, self._publisher = consumer, publisher
        self.assignment = consumer.assignment
        self.partitions: dict[int, Partition] = {}
        for number in self.assignment.partitions:
            stored = service.ledger.source(number)
            self.partitions[number] = Partition(number, stored, settings.duplicate_window)
            publisher.send(stored.outbox, stored.outbox.ids())
        # By partition: the offset of an outbox that was sent, and is still in Redis.
        self._sent: dict[SourceName, int] = dict(self.offsets.items())
        self._backlog = Backlog(settings.batch_size, codec)
        self._awaits_witnesses = False
        self.paused: set[int] | None = None  # partitions that are not fetched for now
        self._group_offsets, self._group_offsets_at = dict[int, int](), 0.0

    @property
    def offsets(self) -> dict[int, int]:
        """The next offset of each partition, as committed."""
        return {number: each.position.next_offset for number, each in self.partitions.items()}

    def poll(self, may_wait: bool = True) -> list[Gap]:
        """Add what has arrived to the backlog. A rebalance may happen in here."""
        backlog, size, gaps = self._backlog, self._settings.batch_size, []
        if self.partitions and backlog.full != self.paused:
            self.paused, owned = backlog.full, self.partitions.items()
            self._consumer.start({at: p.resume_at for at, p in owned if at not in backlog.full})
        if self._awaits_witnesses or not backlog:
            polled = self._consumer.poll(size, _IDLE * may_wait)
        else:
            wait = 0 if backlog.ready else _GLANCE * may_wait
            polled = self._consumer.poll(max(1, size - backlog.ready), wait)
        for each in polled if self._consumer.assignment == self.assignment else ():
            records, gap = self._partition_of(each).follow(each)
            gaps += [gap] if gap else []
            if records:
                backlog.add(records)
        return gaps

    def serve(self) -> None:
        """Decide, commit and publish the backlog's next batch, if one is due."""
        started = self._metrics.lap("poll")
        if batches := self._next_batches():
            self._metrics.lap("decode")
            while not self._decide_and_commit(batches):
                pass
            self._commit_group_offsets()
            self._metrics.batch_done(started)
        elif self._awaits_witnesses:
            time.sleep(_WITNESS_WAIT)
        else:
            self.catch_up()

    def catch_up(self, is_last: bool = False) -> None:
        """See the outboxes delivered and dropped, and read fresh spend."""
        self._publisher.flush()
        if accepts(self._service.catch_up(self._sent)):
            self._sent = {}
        self._commit_group_offsets(at_once=is_last)

    def _decide_and_commit(self, batches: list[SourceBatch]) -> bool:
        """Returns False if the ledger refused it, and it must be decided again on fresh spend."""
        service, rules, lap = self._service, self._service.rules, self._metrics.lap
        # 1. Judge the events' times, put them in order, and find who may bid.
        merged = merge(batches, rules.engine.candidates, service.snapshot, self._wall_clock())
        lap("match")
        # 2. Pick the winners.
        draft = service.decide(merged.chunk)
        counts = outcomes.count(batches, draft.outcome, merged.unknown_bids)
        recent = outcomes.recent(service.snapshot.recent_outcomes, counts)
        require_mostly_valid(self._settings, batches, recent)
        lap("decide")
        # 3. Write the decisions into new outboxes.
        advances = merged.advances(draft, rules)
        lap("encode")
        # 4. The commit replaces the outboxes of the batch before, so Kafka must have those.
        self._publisher.flush()
        lap("acknowledge")
        # 5. Charge, move the offsets and store the outboxes, all or nothing.
        verdict = service.commit(draft, advances, self._sent, counts)
        self._metrics.committed(verdict)
        if not accepts(verdict):
            return False
        # 6. Publish. Kafka acknowledges while the next batch is being decided.
        for batch, advance in zip(merged.batches, advances, strict=True):
            batch.source.advance(advance)
            self._publisher.send(advance.outbox, advance.ids)
        self._sent = {each.source: each.position.next_offset for each in advances}
        self._metrics.served(counts, draft.outcome)
        return True

    def _next_batches(self) -> list[SourceBatch]:
        backlog, snapshot = self._backlog, self._service.snapshot
        if self._awaits_witnesses:
            batches, self._awaits_witnesses = backlog.everything(self.partitions), False
        else:
            if self._service.rules.uses_plan:
                backlog.follow(snapshot)
            batches = backlog.due(self.partitions)
            if needs_witnesses(batches, snapshot, self._wall_clock().ceiling):
                batches, self._awaits_witnesses = [], True
        backlog.remove(batches)
        return batches

    def _wall_clock(self) -> WallClock:
        now, positions = time.time_ns() // 1_000_000, self._service.snapshot.positions.values()
        last_commit = max((each.committed_at for each in positions), default=0)
        return WallClock(now, now - last_commit, now + self._settings.max_hours_ahead * HOUR)

    def _partition_of(self, records: Records) -> Partition:
        if records.partition not in self.partitions:
            raise RewoundError
        return self.partitions[records.partition]

    def _commit_group_offsets(self, at_once: bool = False) -> None:
        """These are only for lag monitors: Redis holds the offsets that count."""
        if at_once or time.monotonic() - self._group_offsets_at >= _GROUP_OFFSET_INTERVAL:
            offsets = {number: offset for number, offset in self.offsets.items() if offset >= 0}
            if offsets != self._group_offsets:
                self._consumer.note_progress(offsets)
            self._group_offsets, self._group_offsets_at = offsets, time.monotonic()
