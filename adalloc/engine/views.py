"""Frequency counts as a ledger keeps them: one record for each user and period.

A record has an entry for each account that the user has seen, and under a rolling cap for each
interval in which they saw it. `ledger/redis/views.lua` reads it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from adalloc.engine.billing.viewers import ROW_BITS, entry_names, user_hashes
from adalloc.engine.frequency import Caps
from adalloc.model.arrays import Array, Ints, starts_of

ENTRY = np.dtype([("name", "<u4"), ("count", "<u4")])


@dataclass(frozen=True)
class FrequencyCounts:
    """What a ledger held for the users of one batch."""

    caps: Caps
    records: Sequence[bytes]  # in the order of `Caps.period`; empty where there is none
    counts: Ints  # by counter: the wins that count against it
    part_counts: Ints  # the same, by part
    # By entry.
    entries: Array
    record: Ints
    # What Redis found them by.
    hashes: Sequence[bytes] = ()  # by record
    single_keys: dict[int, str] = field(default_factory=dict)  # see `ledger.redis.single_counts`

    @classmethod
    def of(cls, caps: Caps, records: Sequence[bytes]) -> Self:
        parts, entries = caps.parts, np.frombuffer(b"".join(records), ENTRY)
        if not len(entries):
            counts, part_counts = np.zeros_like(caps.cap), np.zeros_like(parts.record)
            return cls(caps, records, counts, part_counts, entries, counts[:0])
        sizes = np.fromiter(map(len, records), np.int64, len(records)) // ENTRY.itemsize
        record = np.repeat(np.arange(len(records)), sizes)

        # In the order of record, row and position, each part's entries are side by side.
        position, row = np.divmod(entries["name"], 1 << ROW_BITS)
        stored = record << 32 | row << 8 | position
        order = np.argsort(stored, kind="stable")
        stored, before = stored[order], starts_of(entries["count"][order])
        wanted = parts.record << 32 | caps.catalog.row[caps.account[parts.counter]] << 8
        part_counts = before[stored.searchsorted(wanted | parts.last, "right")]
        part_counts -= before[stored.searchsorted(wanted | parts.first)]
        counts = part_counts[: len(caps.cap)].copy()
        counts[parts.counter[len(counts) :]] += part_counts[len(counts) :]
        return cls(caps, records, counts, part_counts, entries, record)

    def hashes_of(self, records: Ints) -> list[bytes]:
        """The users' hashes. A ledger in memory goes by their ids, and has made none."""
        if self.hashes:
            return [self.hashes[at] for at in records.tolist()]
        return user_hashes((self.caps.users[at] for at in records.tolist()), self.caps.secret)

    def names_of(self, counters: Ints) -> Ints:
        """The names of the entries that their wins go to."""
        caps = self.caps
        return entry_names(caps.catalog.row[caps.account[counters]], caps.position[counters])

    def conditions(self, added: Ints) -> tuple[Ints, Ints]:
        """The parts that these wins depend on, and the most that each may count at the commit.

        Another process may have taken the room that the wins leave. It is all allowed to a
        counter's own record, so that each record can be checked alone.
        """
        counter = self.caps.parts.counter
        parts = np.flatnonzero(added[counter])
        spare = self.caps.room_after(self.counts, added)[counter[parts]].clip(0)
        return parts, self.part_counts[parts] + spare * (parts < len(added))

    def after(self, added: Ints) -> tuple[Ints, list[bytes]]:
        """Which records these wins, by counter, would change, and what to."""
        won = np.flatnonzero(added)
        is_changed = np.bincount(self.caps.record[won], minlength=len(self.records)) > 0
        stays = np.flatnonzero(is_changed[self.record])
        old = self.record[stays] << 32 | self.entries["name"][stays]
        keys = np.append(old, self.caps.record[won] << 32 | self.names_of(won))
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        counts = np.append(self.entries["count"][stays], added[won])[order]

        keys, entries = keys[order[starts]], np.empty(len(starts), ENTRY)
        entries["name"], entries["count"] = keys & 0xFFFFFFFF, np.add.reduceat(counts, starts)
        changed, packed = np.flatnonzero(is_changed), entries.tobytes()
        ends = np.bincount(keys >> 32)[changed].cumsum() * ENTRY.itemsize
        return changed, [packed[first:end] for first, end in pairwise([0, *ends.tolist()])]


def recounted(record: bytes, name: int, change: int) -> bytes:
    """With one entry's count changed, whatever its cap. A count of nothing has no entry."""
    counts = dict(np.frombuffer(record, ENTRY).tolist())
    counts[name] = counts.get(name, 0) + change
    return np.array([each for each in counts.items() if each[1] > 0], ENTRY).tobytes()
