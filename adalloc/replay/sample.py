"""The traffic sample held in memory, for replay. It keeps what the one in Redis keeps."""

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch, concatenate
from adalloc.model.sample import FULL_BUCKETS, KEPT_BUCKETS, THINNING, pick


class MemorySample:
    def __init__(self, size: int) -> None:
        self._size = size
        self._counts: dict[int, int] = {}
        self._batches: dict[int, Batch] = {}

    def copy(self) -> "MemorySample":
        twin = MemorySample(self._size)
        twin._counts, twin._batches = dict(self._counts), dict(self._batches)
        return twin

    def counts(self) -> dict[int, int]:
        return self._counts

    def batch(self, bucket: int) -> Batch:
        return self._batches[bucket]

    def add(self, batch: Batch, among: Ints) -> None:
        for bucket, events, chosen in pick(batch, among, self._size, {}):
            held = [self._batches[bucket]] if bucket in self._batches else []
            joined = concatenate([*held, batch.take(chosen)])
            self._batches[bucket] = joined.take(
                np.argsort(joined.draw, kind="stable")[: self._size]
            )
            self._counts[bucket] = self._counts.get(bucket, 0) + events
            if not held:
                self._age()

    def _age(self) -> None:
        newest_first = sorted(self._counts, reverse=True)
        for bucket in newest_first[FULL_BUCKETS : FULL_BUCKETS + 1]:
            batch = self._batches[bucket]
            self._batches[bucket] = batch.take(np.arange(min(batch.size, self._size // THINNING)))
        for bucket in newest_first[KEPT_BUCKETS:]:
            del self._counts[bucket], self._batches[bucket]
