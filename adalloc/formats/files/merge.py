"""Several logs as one stream: one after another, or interleaved where their times overlap."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np

from adalloc.formats.files.lines import BATCH_RECORDS
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.periods import BEGINNING, FOREVER, MINUTE

# The parts of one log, cut where it was slightly out of order, must join up as they were written.
SLIGHT_OVERLAP = 5 * MINUTE


class Log(NamedTuple):
    start: int  # the time of its first events
    chunks: Iterator[Arrivals]  # none is empty


def merged(logs: Iterable[Log]) -> Iterator[Arrivals]:
    """Each log keeps its own order, and is not opened until the others have passed its start."""
    waiting = deque(sorted(logs, key=lambda log: log.start))
    readers: list[_Reader] = []
    while readers or waiting:
        next_start = waiting[0].start + SLIGHT_OVERLAP if waiting else FOREVER
        if len(readers) == 1 and not waiting:
            yield from readers.pop().rest()
        elif all(reader.turns[0] > next_start for reader in readers):
            readers.append(_Reader(waiting.popleft().chunks))
        else:
            until = min(next_start, *(reader.horizon for reader in readers))
            parts, turns = zip(*(reader.take(until) for reader in readers), strict=True)
            order = np.argsort(np.concatenate(turns), kind="stable")
            yield from _batches(reduce(add, parts).take(order))
        readers = [reader for reader in readers if reader.fill()]


def _batches(arrivals: Arrivals) -> Iterator[Arrivals]:
    """A block from each of many logs is too much to match at once. A request stays whole."""
    firsts = np.flatnonzero(~arrivals.follows)[::BATCH_RECORDS].tolist()
    return (arrivals.between(*each) for each in pairwise([*firsts, len(arrivals)]))


def most_at_once(spans: Sequence[tuple[int, int]]) -> int:
    """How many logs, each with a first and a last time, may have to be open together."""
    starts, ends = (np.sort([span[side] for span in spans]) for side in (0, 1))
    return int((np.arange(len(spans)) + 1 - ends.searchsorted(starts)).max(initial=0))


class _Reader:
    """One open log. An event's turn is the earliest time among it and those held after it, so
    that a single event dated far ahead does not hold back the rest of its log.
    """

    def __init__(self, chunks: Iterator[Arrivals]) -> None:
        self._chunks = chunks
        self.turns: Ints = np.zeros(0, np.int64)
        self._held = Arrivals.of([], self.turns)
        self.horizon = BEGINNING  # what is not yet read may be due soon after this

    def fill(self) -> bool:
        """Read on if at most one event is held. False if none is left."""
        while len(self._held) < 2 and self.horizon != FOREVER:
            if (chunk := next(self._chunks, None)) is None:
                self.horizon = FOREVER
            else:
                self._held += chunk
                self.turns = np.minimum.accumulate(self._held.time[::-1])[::-1]
                self.horizon = int(self.turns[-2:][0])  # nothing vouches for the last one's time
        return len(self._held) > 0

    def take(self, until: int) -> tuple[Arrivals, Ints]:
        cut = int(np.searchsorted(self.turns, until, side="right"))
        taken = self._held.between(0, cut), self.turns[:cut]
        self._held, self.turns = self._held.between(cut, len(self._held)), self.turns[cut:]
        return taken

    def rest(self) -> Iterator[Arrivals]:
        yield self._held
        yield from self._chunks
