"""The partitions of one assignment: read, decide, commit, publish.

An `OwnedPartitions` is built from what Redis holds, and thrown away at a rebalance or after any
exception, so none of its state is ever repaired.
"""

import time
from collections.abc import Callable

from adalloc.broker.base import Consumer, Gap, Records
from adalloc.broker.publish import Publisher
from adalloc.daemon.backlog import Backlog
from adalloc.daemon.outlet import KafkaOutlet
from adalloc.daemon.partition import Partition, RewoundError
from adalloc.engine import loop, outcomes
from adalloc.engine.merge import Merged, WallClock, merge, needs_witnesses
from adalloc.engine.service import AllocationService
from adalloc.engine.source import SourceBatch
from adalloc.errors import InputError
from adalloc.formats.codecs.base import Codec
from adalloc.model.periods import HOUR
from adalloc.monitor.counting import WorkerMetrics
from adalloc.settings import Settings

_IDLE_SECONDS = 0.25  # without a record, after which the worker catches up with Redis
_POLL_SECONDS = 0.02  # the same, while a backlog waits for the trainer
_WITNESS_WAIT_SECONDS = 0.25
_GROUP_OFFSET_SECONDS = 2.0


class OwnedPartitions(KafkaOutlet):
    def __init__(
        self,
        settings: Settings,
        service: AllocationService,
        codec: Codec,
        consumer: Consumer,
        publisher: Publisher,
        metrics: WorkerMetrics,
        on_gap: Callable[[Gap], None],
    ) -> None:
        """Take up the consumer's partitions, and send what their last owner left unsent."""
        super().__init__(publisher, metrics)
        self._settings, self._service, self._consumer = settings, service, consumer
        self.assignment = consumer.assignment
        self.partitions: dict[int, Partition] = {}
        for number in self.assignment.partitions:
            stored = service.ledger.source(number)
            self.partitions[number] = Partition(number, stored, settings.duplicate_window)
            self.take_over(number, stored)
        self._backlog = Backlog(settings.batch_size, codec)
        self._awaits_witnesses = False
        self._on_gap, self._is_behind = on_gap, False
        self._poll_error: Exception | None = None
        self.paused: set[int] | None = None  # partitions that are not fetched for now
        self._group_offsets, self._group_offsets_at = dict[int, int](), 0.0

    @property
    def offsets(self) -> dict[int, int]:
        """The next offset of each partition, as committed."""
        return {number: each.position.next_offset for number, each in self.partitions.items()}

    def poll(self, may_wait: bool = True) -> None:
        """Add what has arrived to the backlog. A rebalance may happen in here."""
        backlog, size = self._backlog, self._settings.batch_size
        if self.partitions and backlog.full != self.paused:
            self.paused, owned = backlog.full, self.partitions.items()
            self._consumer.start({at: p.resume_at for at, p in owned if at not in backlog.full})
        if self._awaits_witnesses or not backlog:
            polled = self._consumer.poll(size, _IDLE_SECONDS * may_wait)
        else:
            wait = 0 if backlog.ready else _POLL_SECONDS * may_wait
            polled = self._consumer.poll(max(1, size - backlog.ready), wait)
        for each in polled if self._consumer.assignment == self.assignment else ():
            records, gap = self._partition_of(each).follow(each)
            if gap:
                self._on_gap(gap)
            if records:
                backlog.add(records)

    def serve(self) -> None:
        """Decide, commit and publish the backlog's next batch, if one is due."""
        started = self._metrics.lap("poll")
        if batches := self._next_batches():
            self._metrics.lap("decode")
            self._is_behind = 2 * sum(len(b.offsets) for b in batches) >= self._settings.batch_size
            served = loop.serve(self._service, lambda: self._merged(batches), self)
            for each in served.advances:
                self.partitions[int(each.source)].advance(each)
            self._metrics.served(served.counts, served.draft.outcome)
            self._commit_group_offsets()
            self._metrics.batch_done(started)
            if self._poll_error:
                raise self._poll_error
        elif self._awaits_witnesses:
            time.sleep(_WITNESS_WAIT_SECONDS)
        else:
            self.catch_up()

    def catch_up(self, is_last: bool = False) -> None:
        """See the outboxes delivered and dropped, and read fresh spend."""
        loop.catch_up(self._service, self)
        self._commit_group_offsets(at_once=is_last)

    def meanwhile(self) -> None:
        """In a backlog, read the next batch while Redis commits this one.

        An error waits, so that a batch which is committed is still published and counted.
        """
        if (
            self._is_behind
            and not self._poll_error
            and self._consumer.assignment == self.assignment
        ):
            self._metrics.lap("commit")
            try:
                self.poll(may_wait=False)
            except Exception as error:
                self._poll_error = error
            self._metrics.lap("poll")

    def review(self, served: loop.Served) -> loop.Served:
        """Stop if most of the stream is invalid, so that a bad deploy upstream cannot divert it
        all.

        The records that trip this stay unread. The count is the ledger's, so a restart keeps it.
        """
        if not (dead := [letter for each in served.advances for letter in each.outbox.dead]):
            return served
        recent = outcomes.recent(self._service.snapshot.recent_outcomes, served.counts)
        records, invalid = outcomes.records_in(recent), round(recent.get(outcomes.INVALID, 0))
        if records >= outcomes.RECENT and invalid > self._settings.max_invalid_share * records:
            raise InputError(
                f"stopping, because {invalid:,} of the last {records:,} records are invalid. The "
                f"latest is at {self._settings.impressions_topic} partition {dead[-1].partition} "
                f"offset {dead[-1].offset}: {dead[-1].reason}. Mend the producer, then serve with "
                "--max-invalid-share 1 to get past them"
            )
        return served

    def _merged(self, batches: list[SourceBatch]) -> Merged:
        service = self._service
        return merge(batches, service.rules.engine.candidates, service.snapshot, self._wall_clock())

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
        if at_once or time.monotonic() - self._group_offsets_at >= _GROUP_OFFSET_SECONDS:
            offsets = {number: offset for number, offset in self.offsets.items() if offset >= 0}
            if offsets != self._group_offsets:
                self._consumer.note_progress(offsets)
            self._group_offsets, self._group_offsets_at = offsets, time.monotonic()
