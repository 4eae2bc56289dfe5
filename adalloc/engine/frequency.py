"""Frequency caps: which counters each bid would draw on, and what a ledger holds for them.

A counter is one user's wins under one cap, in one of `engine.intervals`. A ledger keeps a record
for each user and period. That has an entry for each account that the user has seen, and under a
rolling cap for each interval in which they saw it. `ledger/redis/frequency.lua` reads records too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from adalloc.engine.billing.viewers import ROW_BITS, entry_names, user_hashes
from adalloc.engine.intervals import grid_at
from adalloc.model.arrays import Array, Ints, numbered, starts_of
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog

NOBODY = ""  # the user of an event that has none

ENTRY = np.dtype([("name", "<u4"), ("count", "<u4")])


class Parts(NamedTuple):
    """Where a ledger keeps the wins that count against each counter.

    Part c is in the record that counter c's own wins go to. After those come the second parts of
    rolling counters, whose windows always reach into the period before or after.
    """

    counter: Ints
    record: Ints
    # The positions in that record that count, with both ends included.
    first: Ints
    last: Ints


_EMPTY, _NO_PAIRS = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
_NO_PARTS = Parts(_EMPTY, _EMPTY, _EMPTY, _EMPTY)


@dataclass(frozen=True)
class Caps:
    """The frequency counters that one batch may touch."""

    catalog: Catalog
    secret: bytes = field(repr=False)  # for a ledger to hash the users' ids with
    of_bid: Ints  # a row of counters for each, in the order of its caps, filled up with NONE
    # By record, which is one user's counts for one period.
    users: Sequence[str]
    period: Ints
    # By counter.
    cap: Ints  # the amount
    account: Ints  # whose cap it is
    interval: Ints
    position: Ints  # of the interval, in its record
    near: Ints  # a win on it counts against the counters near[0]:near[1], itself among them

    parts: Parts

    @classmethod
    def none(cls, catalog: Catalog, secret: bytes, bids: int) -> Self:
        of_bid, by_counter = np.zeros((bids, 0), np.int64), (_EMPTY, _EMPTY, _EMPTY, _EMPTY)
        return cls(catalog, secret, of_bid, (), _EMPTY, *by_counter, _NO_PAIRS, _NO_PARTS)

    @property
    def record(self) -> Ints:
        """By counter."""
        return self.parts.record[: len(self.cap)]

    def use_by(self, winning_bids: Ints) -> Ints:
        """By counter: how many of these wins are counted there."""
        counters = self.of_bid[winning_bids].ravel()
        return np.bincount(counters[counters != NONE], minlength=len(self.cap))

    def room_after(self, counts: Ints, added: Ints) -> Ints:
        """By counter. `counts` are as a ledger gave them, and `added` is from `use_by`."""
        added_before = starts_of(added)
        own = added_before[self.near[:, 1]] - added_before[self.near[:, 0]]
        return np.asarray(self.cap - counts - own)


def caps_of(batch: Batch, events: Events, catalog: Catalog, secret: bytes) -> Caps:
    """An event without a `user` is not capped, as there is nobody to count it against.

    A cap of zero needs no counting, so it holds for those events too.
    """
    bids = np.flatnonzero(catalog.capped[batch.campaign]) if catalog.capped.any() else _EMPTY
    if not len(bids):
        return Caps.none(catalog, secret, len(batch.campaign))

    # 1. A draw is one bid's use of one cap.
    table, (ids, user) = catalog.caps, _numbered(events.each("user"))
    cap, width = table.of_campaign.take(batch.campaign[bids], axis=0), table.of_campaign.shape[1]
    event, cell = (
        batch.event[bids].repeat(width),
        (bids[:, None] * width + np.arange(width)).ravel(),
    )
    cap = cap.ravel()
    draws = np.flatnonzero((cap != NONE) & ((user[event] != 0) | (table.amount[cap] == 0)))
    cap, event = cap[draws], event[draws]

    # 2. Number the counters by user, cap and time, so that a rolling cap's are side by side.
    grid, moment = grid_at(batch.time, table.windows)
    place = grid.place[moment[event], table.window[cap]]
    key = (user[event] * len(table.amount) + cap) * len(grid.intervals) + place
    keys, counter = np.unique(key, return_inverse=True)
    of_bid, one = np.full((len(batch.campaign), width), NONE), np.empty_like(keys)
    of_bid.ravel()[cell[draws]], one[counter] = counter, np.arange(len(draws))
    user, cap, place = user[event[one]], cap[one], place[one]

    # 3. A rolling counter has neighbours in this batch, and a second part in another record.
    counter, row = np.arange(len(keys)), place
    near = np.empty((len(keys), 2), np.int64)
    near[:, 0], near[:, 1] = counter, counter + 1
    if len(rolling := np.flatnonzero(grid.is_rolling[place])):
        near[rolling] = keys.searchsorted((keys - place)[rolling, None] + grid.near[place[rolling]])
        counter = np.append(counter, rolling)
        row = np.append(place, place[rolling] + len(grid.intervals))
    records, record = _distinct_in_runs(grid.period[row] * len(ids) + user[counter])
    return Caps(
        catalog=catalog,
        secret=secret,
        of_bid=of_bid,
        users=[ids[at] for at in (records % len(ids)).tolist()],
        period=grid.periods[records // len(ids)],
        cap=table.amount[cap],
        account=table.account[cap],
        interval=grid.intervals[place],
        position=grid.position[place],
        near=near,
        parts=Parts(counter=counter, record=record, first=grid.first[row], last=grid.last[row]),
    )


def _numbered(users: Sequence[str | None]) -> tuple[list[str], Ints]:
    """The distinct users, with NOBODY first, and each event's place among them."""
    ids, user = numbered([None, *users])
    return [NOBODY, *ids[1:]], user[1:]  # type: ignore[list-item]


def _distinct_in_runs(values: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with the inverse, but it sorts only the first of each run of equal values."""
    is_first = np.ones(len(values), np.bool_)
    is_first[1:] = values[1:] != values[:-1]
    found, place = np.unique(values[is_first], return_inverse=True)
    return found, place[is_first.cumsum() - 1]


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
