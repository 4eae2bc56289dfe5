"""Frequency counts as a ledger keeps them: one record for each user and period.

A record has an entry for each campaign that the user has seen. `store/views.lua` reads it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from adalloc.billing.viewers import user_hashes
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Array, Ints
from adalloc.model.catalog import NONE

ENTRY = np.dtype([("row", "<u4"), ("count", "<u4")])


@dataclass(frozen=True)
class Views:
    """What a ledger held for the users of one batch."""

    caps: Caps
    counts: Ints  # by counter
    records: Sequence[bytes]  # in the order of `Caps.period`; empty where there is none
    # By entry.
    entries: Array
    record: Ints
    counter: Ints  # or NONE
    # What Redis found them by.
    hashes: Sequence[bytes] = ()  # by record
    single_keys: dict[int, str] = field(default_factory=dict)  # see `store.single_counts`

    @classmethod
    def of(cls, caps: Caps, records: Sequence[bytes]) -> Self:
        counts, entries = np.zeros_like(caps.cap), np.frombuffer(b"".join(records), ENTRY)
        if not len(entries):
            return cls(caps, counts, records, entries, counts[:0], counts[:0])
        sizes = np.fromiter(map(len, records), np.int64, len(records)) // ENTRY.itemsize
        record = np.repeat(np.arange(len(records)), sizes)
        counter = caps.find(record, entries["row"])
        counts[counter[counter != NONE]] = entries["count"][counter != NONE]
        return cls(caps, counts, records, entries, record, counter)

    def hashes_of(self, records: Ints) -> list[bytes]:
        """The users' hashes. A ledger in memory goes by their ids, and has made none."""
        if self.hashes:
            return [self.hashes[at] for at in records.tolist()]
        return user_hashes((self.caps.users[at] for at in records.tolist()), self.caps.secret)

    def have_room_for(self, added: Ints) -> bool:
        return not ((added > 0) & (self.counts + added > self.caps.cap)).any()

    def after(self, added: Ints) -> tuple[Ints, list[bytes]]:
        """Which records these wins, by counter, would change, and what to."""
        caps, won = self.caps, np.flatnonzero(added)
        is_changed = np.bincount(caps.record[won], minlength=len(self.records)) > 0
        stays = is_changed[self.record] & (np.append(added, 0)[self.counter] == 0)
        new = np.empty(len(won), ENTRY)
        new["row"], new["count"] = caps.row[won], self.counts[won] + added[won]

        record = np.concatenate([self.record[stays], caps.record[won]])
        # NumPy moves whole numbers many times faster than it moves fields.
        entries = np.concatenate([self.entries.view(np.uint64)[stays], new.view(np.uint64)])
        packed = entries[np.argsort(record, kind="stable")].tobytes()
        changed = np.flatnonzero(is_changed)
        ends = np.bincount(record)[changed].cumsum() * ENTRY.itemsize
        return changed, [packed[first:end] for first, end in pairwise([0, *ends.tolist()])]


def recounted(record: bytes, row: int, change: int) -> bytes:
    """With one campaign's count changed, whatever its cap. A count of nothing has no entry."""
    counts = dict(np.frombuffer(record, ENTRY).tolist())
    counts[row] = counts.get(row, 0) + change
    return np.array([each for each in counts.items() if each[1] > 0], ENTRY).tobytes()
