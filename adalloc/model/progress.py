"""How far the stream has got, when its sources are at different times."""

from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from adalloc.model.arrays import Floats
from adalloc.model.periods import BEGINNING, BUCKET, MINUTE

_IDLE_AFTER = MINUTE  # of wall time: a source this quiet is empty, not behind

SourceName = int | str
"""A partition of the impressions topic goes by its number, and any other source by a word."""


class Position(Struct, frozen=True):
    """What is committed for one source."""

    next_offset: int = -1  # -1 before the first commit
    checksum: int | None = None  # of the record before it, to notice a topic made again
    clock: int = BEGINNING
    previous: int = BEGINNING  # with `clock`, the state of `engine.clock.Clock`
    since: int = BEGINNING  # the time of its first event
    events: int = 0
    committed_at: int = 0  # wall time
    # A rebuilt ledger goes back a little for events that were never decided, and holds the
    # charges of every decision before this offset.
    rebuilt_to: int = 0
    epoch: int = 0  # rises when the source is repositioned, and its offsets may come again
    holds: int = 0  # how many its decisions have made; they are numbered from 0

    @property
    def accounted_to(self) -> int:
        return max(self.next_offset, self.rebuilt_to)

    @property
    def reading(self) -> int:
        return self.previous if self.clock == BEGINNING else self.clock


class Progress:
    """Spend has followed the sources' mean clock, weighted by their rates of traffic."""

    def __init__(self, positions: Mapping[SourceName, Position]) -> None:
        started = {at: each for at, each in positions.items() if each.clock != BEGINNING}
        started = started or {at: p for at, p in positions.items() if p.reading != BEGINNING}
        newest = max((each.committed_at for each in started.values()), default=0)
        rates = {
            at: (each.events + 1) / (max(each.reading - each.since, 0) + MINUTE)
            for at, each in started.items()
            if each.committed_at >= newest - _IDLE_AFTER
        }
        total = sum(rates.values())
        self.share = {at: rate / total for at, rate in rates.items()}
        self._clocks = np.array([started[at].reading for at in rates], np.int64)
        self._shares: Floats = np.array(list(self.share.values()))
        self.latest: int | None = max((each.reading for each in started.values()), default=None)
        self.confirmed = max((each.clock for each in started.values()), default=BEGINNING)

    @property
    def now(self) -> int | None:
        if self.latest is None:
            return None
        return self.latest - round(float((self.latest - self._clocks) @ self._shares))

    def completed(self, counts: Mapping[int, int]) -> dict[int, int]:
        """Events by bucket as they would be if every source were at `now`."""
        if (now := self.now) is None:
            return dict(counts)
        completed = {bucket: count for bucket, count in counts.items() if bucket <= now // BUCKET}
        for bucket in [bucket for bucket in completed if bucket >= self._clocks.min() // BUCKET]:
            covered = float(np.clip(self._clocks / BUCKET - bucket, 0, 1) @ self._shares)
            if covered > 0:
                completed[bucket] = max(
                    1, round(counts[bucket] * min(now / BUCKET - bucket, 1) / covered)
                )
        return completed
