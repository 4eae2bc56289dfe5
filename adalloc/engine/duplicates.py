"""Recognise an event that upstream sent twice."""

from collections import deque

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import NONE, Ints
from adalloc.model.arrivals import Arrivals

DEFAULT_WINDOW = 100_000

_HASH, _BEFORE = range(2)


class RecentIds:
    """The ids of at least the last `window` events, forgotten a batch at a time.

    They are numbered as they come and kept in a ring, where each is chained to the last one with a
    like hash. A `set` would stop the worker for ten milliseconds each time that it rebuilt itself.
    """

    def __init__(self, window: int = DEFAULT_WINDOW) -> None:
        self._window = window
        self._batch_sizes: deque[int] = deque()
        self._first = self._end = 0  # the numbers of the ids that are remembered
        self._hashed: tuple[list[str], Ints] = [], np.zeros(0, np.int64)
        self._make_ring(1)

    def fresh(self, arrivals: Arrivals) -> Arrivals:
        """Returns the events not seen before, here or earlier in the batch. Remembers nothing."""
        hashes = self._hashes(arrivals.ids)
        found, ordered = np.empty_like(hashes), np.sort(hashes)
        if not _look_up(self._newest, self._chains, self._first, hashes, ordered, found):
            return arrivals
        seen = set(self._ids[found[found != NONE]].tolist())
        first: dict[str, int] = {}
        terms, is_repeat = arrivals.events.terms, False
        for at, name in enumerate(arrivals.ids):
            # A request that comes again with more slots is still a repeat, as its first slot shows.
            slot = (terms and (own := terms[at]) and own.slot) or 1
            if slot == 1 or not arrivals.follows[at]:
                is_repeat = name in seen or name in first
            if not is_repeat and name not in seen:
                first.setdefault(name, at)
        return arrivals.take(np.array(list(first.values()), np.int64))

    def batches_kept(self, incoming: int) -> int:
        """How many batches, counting a new one of this size, it takes to cover the window."""
        size, kept = self._end - self._first + incoming, len(self._batch_sizes) + 1
        for oldest in self._batch_sizes:
            if size - oldest < self._window:
                break
            size, kept = size - oldest, kept - 1
        return kept

    def remember(self, ids: list[str]) -> None:
        if not ids:
            return
        kept = self.batches_kept(len(ids))
        while len(self._batch_sizes) >= kept:
            self._first += self._batch_sizes.popleft()
        self._batch_sizes.append(len(ids))
        if self._end - self._first + len(ids) > len(self._ids):
            ids = self._ids[np.arange(self._first, self._end) % len(self._ids)].tolist() + ids
            self._make_ring(max(len(ids), min(self._window, DEFAULT_WINDOW)))
            self._end = self._first
        numbers = np.arange(self._end, self._end + len(ids))
        self._ids[numbers & (len(self._ids) - 1)] = np.fromiter(ids, object, len(ids))
        _add(self._newest, self._chains, self._end, self._hashes(ids))
        self._end += len(ids)

    def _make_ring(self, least: int) -> None:
        size = 1 << least.bit_length()
        self._ids, self._chains = np.empty(size, object), np.empty((size, 2), np.int64)
        self._newest = np.full(2 * size, NONE)  # by the low bits of a hash: a number

    def _hashes(self, ids: list[str]) -> Ints:
        """A batch is mostly remembered just after it was looked up."""
        if ids is not self._hashed[0]:
            self._hashed = ids, np.fromiter(map(hash, ids), np.int64, len(ids))
        return self._hashed[1]


@compiled_in_place
def _add(newest: Ints, chains: Ints, first_number: int, hashes: Ints) -> None:
    for at in range(len(hashes)):
        place, low = (first_number + at) & (len(chains) - 1), hashes[at] & (len(newest) - 1)
        chains[place, _HASH], chains[place, _BEFORE] = hashes[at], newest[low]
        newest[low] = first_number + at


@compiled_in_place
def _look_up(
    newest: Ints, chains: Ints, first: int, hashes: Ints, ordered: Ints, found: Ints
) -> bool:
    """Find the place in the ring of each hash, or NONE. Returns whether any id may be a repeat."""
    may_repeat, mask = False, len(chains) - 1
    for at in range(len(hashes)):
        number = newest[hashes[at] & (len(newest) - 1)]
        while number >= first and chains[number & mask, _HASH] != hashes[at]:
            number = chains[number & mask, _BEFORE]
        found[at] = number & mask if number >= first else NONE
        may_repeat |= number >= first or (at > 0 and ordered[at] == ordered[at - 1])
    return may_repeat
