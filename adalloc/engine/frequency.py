"""Frequency caps: which counters each bid would draw on.

A counter is one user's wins under one cap, in one of `engine.intervals`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from adalloc.engine.intervals import grid_at
from adalloc.model.arrays import Ints, numbered, starts_of
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog

NOBODY = ""  # the user of an event that has none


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
