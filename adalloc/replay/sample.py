"""The traffic sample held in memory, for replay. It keeps what the one in Redis keeps."""

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch, concatenate
from adalloc.model.sample import FULL_SLOTS, KEPT_SLOTS, THINNING, pick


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

    def batch(self, slot: int) -> Batch:
        return self._batches[slot]

    def add(self, batch: Batch, among: Ints) -> None:
        for slot, events, chosen in pick(batch, among, self._size, {}):
            held = [self._batches[slot]] if slot in self._batches else []
            joined = concatenate([*held, batch.take(chosen)])
            self._batches[slot] = joined.take(np.argsort(joined.draw, kind="stable")[: self._size])
            self._counts[slot] = self._counts.get(slot, 0) + events
            if not held:
                self._age()

    def _age(self) -> None:
        newest_first = sorted(self._counts, reverse=True)
        for slot in newest_first[FULL_SLOTS : FULL_SLOTS + 1]:
            batch = self._batches[slot]
            self._batches[slot] = batch.take(np.arange(min(batch.size, self._size // THINNING)))
        for slot in newest_first[KEPT_SLOTS:]:
            del self._counts[slot], self._batches[slot]
