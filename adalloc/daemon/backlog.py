"""Records that have been read but not yet served, and when to serve them.

A worker gets through an hour of backlog sooner than the trainer makes one plan, and one partition
may be hours ahead of another. So while a trainer runs, events more than `LEAD_MS` past the time it
has planned from wait for it. The wait is short and bounded, and live traffic never waits.
"""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from adalloc.broker.base import Records
from adalloc.daemon.partition import Partition
from adalloc.engine.commit import Snapshot
from adalloc.engine.source import SourceBatch
from adalloc.formats.codecs.base import Codec
from adalloc.model.periods import BEGINNING, BUCKET, FOREVER, MINUTE
from adalloc.model.progress import Progress

LEAD_MS = 30 * MINUTE

_WORKERS_WAIT_SECONDS = 0.5  # if nothing is committed for this long, nobody is catching up
_TRAINER_WAIT_SECONDS = 10.0
_WAIT_SECONDS_PER_EVENT = (
    0.002  # so that thin traffic, where every event needs a new plan, still flows
)


class Backlog:
    def __init__(self, batch_size: int, codec: Codec) -> None:
        self._batch_size, self._codec = batch_size, codec
        self._waiting: dict[int, Records] = {}
        self._next_at: dict[int, int] = {}  # of a partition that must wait: its next event's time
        self._trainer_wait = _TrainerWait()
        self._horizon = FOREVER

    def __bool__(self) -> bool:
        return bool(self._waiting)

    @property
    def ready(self) -> int:
        """How many records may be served now, as far as is known."""
        return sum(len(each) for at, each in self._waiting.items() if not self._must_wait(at))

    @property
    def full(self) -> set[int]:
        """The partitions that should not be read for now."""
        waiting = filter(self._must_wait, self._waiting)
        return {at for at in waiting if len(self._waiting[at]) >= self._batch_size}

    def add(self, records: Records) -> None:
        earlier = self._waiting.get(records.partition)
        self._waiting[records.partition] = earlier + records if earlier else records

    def follow(self, snapshot: Snapshot) -> None:
        """Move the horizon to where the trainer is, or further if waiting would be in vain."""
        is_stuck = bool(self._waiting) and not self.ready
        self._horizon = self._trainer_wait.horizon(
            snapshot, min(self._next_at.values()) if is_stuck else None
        )

    def due(self, partitions: Mapping[int, Partition]) -> list[SourceBatch]:
        """A batch of events before the horizon, with the partitions furthest behind first."""
        batches, room = [], self._batch_size
        for at in sorted(self._waiting, key=lambda at: partitions[at].position.reading):
            if not room or self._must_wait(at):
                continue
            if batch := self._before_horizon(partitions[at], self._waiting[at][:room]):
                room -= len(batch.offsets)
                batches.append(batch)
        return batches

    def everything(self, partitions: Mapping[int, Partition]) -> list[SourceBatch]:
        self._next_at = {}
        return [partitions[at].decode(each, self._codec) for at, each in self._waiting.items()]

    def remove(self, batches: Sequence[SourceBatch]) -> None:
        for batch in batches:
            at = int(batch.source.name)
            if rest := self._waiting.pop(at)[len(batch.offsets) :]:
                self._waiting[at] = rest
            self._trainer_wait.earn(len(batch.offsets))

    def _must_wait(self, partition: int) -> bool:
        return self._next_at.get(partition, BEGINNING) > self._horizon

    def _before_horizon(self, partition: Partition, records: Records) -> SourceBatch | None:
        self._next_at.pop(partition.number, None)
        batch = partition.decode(records, self._codec)
        if self._horizon == FOREVER:
            return batch
        stamps = batch.arrivals.request_time
        agreed = np.minimum(stamps[:-1], stamps[1:])  # one wrong date must not hold a partition
        is_live = abs(agreed - time.time() * 1000) <= LEAD_MS
        beyond = np.flatnonzero((agreed > self._horizon) & ~is_live)
        if not len(beyond):
            return batch
        self._next_at[partition.number] = int(agreed[beyond[0]])
        due = records[: batch.arrivals.record[batch.arrivals.start_of(beyond[0])]]
        return partition.decode(due, self._codec) if due else None


class _TrainerWait:
    """How far events may be served: `LEAD_MS` past the trainer, or past a wait that was given
    up."""

    def __init__(self) -> None:
        self._allowance = _TRAINER_WAIT_SECONDS
        self._looked_at = self._quiet_since = time.monotonic()
        self._commits, self._trained_to = 0, BEGINNING
        self._given_up_at = BEGINNING

    def earn(self, events: int) -> None:
        self._allowance = min(
            _TRAINER_WAIT_SECONDS, self._allowance + events * _WAIT_SECONDS_PER_EVENT
        )

    def horizon(self, snapshot: Snapshot, stuck_at: int | None) -> int:
        """`stuck_at` is the earliest event's time, if every partition with events must wait."""
        before, self._looked_at = self._looked_at, time.monotonic()
        if (trained_to := snapshot.trained_to) is None:
            return FOREVER
        if trained_to != self._trained_to:
            self._given_up_at = BEGINNING
        if stuck_at is None or (snapshot.commits, trained_to) != (self._commits, self._trained_to):
            self._quiet_since = self._looked_at
        self._commits, self._trained_to = snapshot.commits, trained_to
        if stuck_at is not None:
            self._allowance = max(0.0, self._allowance - (self._looked_at - before))
            now = Progress(snapshot.positions).now
            is_training = now is not None and now // BUCKET > trained_to // BUCKET
            limit = _TRAINER_WAIT_SECONDS if is_training else _WORKERS_WAIT_SECONDS
            if not self._allowance or self._looked_at - self._quiet_since >= limit:
                self._given_up_at = stuck_at
        return max(trained_to, self._given_up_at) + LEAD_MS
