"""The traffic sample held in memory, for replay. It keeps what the one in Redis keeps.

An event's size is that of its JSON, which is close to the bytes that it takes in Redis.
"""

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch, concatenate
from adalloc.model.sample import FULL_BUCKETS, KEPT_BUCKETS, THINNING, Room, pick


class MemorySample:
    def __init__(self, size: int) -> None:
        self._size = size
        self._counts: dict[int, int] = {}
        self._batches: dict[int, Batch] = {}
        self._sizes: dict[int, Ints] = {}  # in bytes, of each batch's events
        self._cutoffs: dict[int, int] = {}  # by full bucket: the lowest draw that did not fit

    def copy(self) -> "MemorySample":
        twin = MemorySample(self._size)
        twin._counts, twin._batches = dict(self._counts), dict(self._batches)
        twin._sizes, twin._cutoffs = dict(self._sizes), dict(self._cutoffs)
        return twin

    def counts(self) -> dict[int, int]:
        return self._counts

    def batch(self, bucket: int) -> Batch:
        return self._batches[bucket]

    def add(self, batch: Batch, among: Ints, events: Events | None = None) -> None:
        """`events` are those that the batch was made from. A made-up batch is cut only by count."""
        for bucket, count, chosen in pick(batch, among, self._size, self._cutoffs):
            is_new = bucket not in self._counts
            self._counts[bucket] = self._counts.get(bucket, 0) + count
            sizes = events.take(chosen.tolist()).json_sizes() if events else np.zeros_like(chosen)
            if is_new:
                self._keep(bucket, batch.take(chosen), sizes, self._size)
                self._age()
            elif len(chosen):
                joined = concatenate([self._batches[bucket], batch.take(chosen)])
                self._keep(bucket, joined, np.append(self._sizes[bucket], sizes), self._size)

    def _keep(self, bucket: int, batch: Batch, sizes: Ints, most_events: int) -> None:
        order = np.argsort(batch.draw, kind="stable")
        kept, dropped = np.split(order, [Room.of(most_events).fitting(sizes[order])])
        self._batches[bucket], self._sizes[bucket] = batch.take(kept), sizes[kept]
        if len(dropped):
            self._cutoffs[bucket] = int(batch.draw[dropped[0]])

    def _age(self) -> None:
        newest_first = sorted(self._counts, reverse=True)
        for bucket in newest_first[FULL_BUCKETS : FULL_BUCKETS + 1]:
            self._keep(bucket, self._batches[bucket], self._sizes[bucket], self._size // THINNING)
        for bucket in newest_first[KEPT_BUCKETS:]:
            del self._counts[bucket], self._batches[bucket], self._sizes[bucket]
            self._cutoffs.pop(bucket, None)
