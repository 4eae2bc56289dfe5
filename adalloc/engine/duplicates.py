"""Recognise an event that upstream sent twice."""

from collections import deque

import numpy as np

from adalloc.model.arrivals import Arrivals

DEFAULT_WINDOW = 100_000


class RecentIds:
    """The ids of at least the last `window` events, forgotten a batch at a time."""

    def __init__(self, window: int = DEFAULT_WINDOW) -> None:
        self._window = window
        self._ids: set[str] = set()
        self._batches: deque[list[str]] = deque()

    def fresh(self, arrivals: Arrivals) -> Arrivals:
        """Without the events seen before, here or earlier in the batch. Remembers nothing."""
        unique = set(arrivals.ids)
        if len(unique) == len(arrivals) and self._ids.isdisjoint(unique):
            return arrivals
        first: dict[str, int] = {}
        terms, is_repeat = arrivals.events.terms, False
        for at, name in enumerate(arrivals.ids):
            # A request that comes again with more slots is still a repeat, as its first slot shows.
            slot = (terms and (own := terms[at]) and own.slot) or 1
            if slot == 1 or not arrivals.follows[at]:
                is_repeat = name in self._ids or name in first
            if not is_repeat and name not in self._ids:
                first.setdefault(name, at)
        return arrivals.take(np.array(list(first.values()), np.int64))

    def batches_kept(self, incoming: int) -> int:
        """How many batches, counting a new one of this size, it takes to cover the window."""
        size, kept = len(self._ids) + incoming, len(self._batches) + 1
        for batch in self._batches:
            if size - len(batch) < self._window:
                break
            size, kept = size - len(batch), kept - 1
        return kept

    def remember(self, ids: list[str]) -> None:
        if not ids:
            return
        kept = self.batches_kept(len(ids))
        while len(self._batches) >= kept:
            self._ids.difference_update(self._batches.popleft())
        self._batches.append(ids)
        self._ids.update(ids)
