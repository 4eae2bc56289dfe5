"""A source of events: anything with a name, a position that only advances, and an outbox.

A Kafka partition is one (`daemon.partition`), and a log is another (`replay.stream`). To add a
kind, give each of its records a rising offset, hand them to `Source.take`, and the batches to
`engine.merge` and `engine.loop`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from adalloc.engine.commit import Advance
from adalloc.engine.duplicates import RecentIds
from adalloc.engine.outbox import DeadLetter
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.progress import Position, SourceName


@dataclass(frozen=True)
class SourceBatch:
    """A source's next records, as events. It does not depend on the ledger or the campaigns."""

    source: "Source"
    arrivals: Arrivals  # without repeats
    offsets: Sequence[int]  # of all the records, whether or not they gave an event
    checksum: int | None = None  # of the last record
    items: Ints | None = None  # where a record holds several events, each one's place in it
    dead: list[DeadLetter] = field(default_factory=list)
    duplicates: int = 0
    later: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # next events' times


class Source:
    def __init__(
        self,
        name: SourceName,
        position: Position,
        duplicate_window: int,
        recent_ids: Sequence[list[str]] = (),
    ) -> None:
        self.name, self.position = name, position
        self.recent = RecentIds(duplicate_window)
        for ids in recent_ids:
            self.recent.remember(ids)

    def take(
        self,
        arrivals: Arrivals,
        offsets: Sequence[int],
        checksum: int | None = None,
        dead: Sequence[DeadLetter] = (),
    ) -> SourceBatch:
        """Drop the repeats among decoded records. The source does not move until `advance`."""
        fresh, items = self.recent.fresh(arrivals), None
        if np.count_nonzero(arrivals.record[1:] == arrivals.record[:-1]):
            places = np.arange(len(arrivals)) - arrivals.record.searchsorted(arrivals.record)
            first = dict(zip(reversed(arrivals.ids), places[::-1].tolist(), strict=True))
            items = np.array([first[name] for name in fresh.ids], np.int64)
        repeats = len(arrivals) - len(fresh)
        return SourceBatch(self, fresh, offsets, checksum, items, list(dead), repeats)

    def advance(self, committed: Advance) -> None:
        self.position = committed.position
        self.recent.remember(committed.ids)
