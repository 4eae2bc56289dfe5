"""Expire holds by the stream's time, but never while their notices may be waiting unread.

A worker notes the stream's time, waits for the watch to see where each partition of the notices
ends after that, and reads up to there. Its partitions are then *read to* that time, which it tells
Redis. Holds expire up to the earliest such time of all partitions, whoever made them.
"""

import time
from collections.abc import Mapping
from typing import NamedTuple

from adalloc.broker.watch import Watch
from adalloc.engine.commit import Snapshot
from adalloc.engine.service import AllocationService
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import note_notices_read
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Progress


class _Goal(NamedTuple):
    stream_time: int
    noted_at: float  # on the monotonic clock
    ends: Mapping[int, int | None] | None = None  # by partition, once they are known


class Expiry:
    def __init__(self, service: AllocationService, store: Store, watch: Watch) -> None:
        self._service, self._store, self._watch = service, store, watch
        self._goal: _Goal | None = None
        self._read_to: dict[int, int] = {}

    def oldest_token(self, partition: int) -> int:
        """A notice is not made too old by the time that it waited in the topic."""
        now = stream_time(self._service.snapshot) or BEGINNING
        return (
            min(now, self._read_to.get(partition, BEGINNING))
            - self._service.rules.lifetimes.notice_ms
        )

    def advance(self, committed: Mapping[int, int]) -> None:
        """`committed` has the next offset of each partition of this worker's."""
        if (now := stream_time(self._service.snapshot)) is None or not committed:
            return
        goal = self._goal = self._goal or _Goal(now, time.monotonic())
        seen_at, seen = self._watch.notice_ends
        if goal.ends is None and seen_at >= goal.noted_at:
            goal = self._goal = goal._replace(ends=seen)
        if goal.ends is None:
            return
        ends = {at: end for at in committed if (end := goal.ends.get(at)) is not None}
        if any(end and committed[at] < end for at, end in ends.items()):
            return
        self._goal = _Goal(now, time.monotonic())
        self._read_to = note_notices_read(self._store, dict.fromkeys(ends, goal.stream_time))
        if 0 in committed:  # one worker is enough
            horizon = min(now, *(self._read_to.get(at, BEGINNING) for at in goal.ends))
            while self._service.expire_holds(horizon):
                pass


def stream_time(snapshot: Snapshot) -> int | None:
    """While no events come, it runs on with the wall clock."""
    if (now := Progress(snapshot.positions).now) is None:
        return None
    # A position that was rebuilt has had no commit.
    last_commit = max(snapshot.repaired, *(p.committed_at for p in snapshot.positions.values()))
    return now + max(0, time.time_ns() // 1_000_000 - last_commit)
