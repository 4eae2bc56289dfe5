"""Frequency caps: which counters each bid would draw on.

A counter is one user's wins under one cap, in one of `engine.intervals`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from adalloc.engine.intervals import IN_A_PERIOD, STEP, intervals_at, neighbours_of, period_of
from adalloc.model.arrays import Ints, starts_of
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog

NOBODY = ""  # the user of an event that has none

_EMPTY, _NO_PAIRS = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)


class Parts(NamedTuple):
    """Where a ledger keeps the wins that count against each counter.

    Part c is in the record that counter c's own wins go to. After those come the second parts of
    rolling counters, whose windows always reach into the period before or after.
    """

    counter: Ints = _EMPTY
    record: Ints = _EMPTY
    # The positions in that record that count, with both ends included.
    first: Ints = _EMPTY
    last: Ints = _EMPTY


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
    near: Ints  # a win on it counts against the counters near[0]:near[1], itself among them

    parts: Parts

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
        return _no_caps(batch, catalog, secret)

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
    by_window, moment = intervals_at(batch.time, table.windows)
    intervals = np.unique(by_window)
    place = intervals.searchsorted(by_window)[moment[event], table.window[cap]]
    key = (user[event] * len(table.amount) + cap) * len(intervals) + place
    keys, counter = np.unique(key, return_inverse=True)
    of_bid, one = np.full((len(batch.campaign), width), NONE), np.empty_like(keys)
    of_bid.ravel()[cell[draws]], one[counter] = counter, np.arange(len(draws))
    user, cap, place = user[event[one]], cap[one], place[one]

    # 3. Find the records that hold their counts.
    parts, record_user, period = _parts(user, place, intervals)
    return Caps(
        catalog=catalog,
        secret=secret,
        of_bid=of_bid,
        users=[ids[at] for at in record_user.tolist()],
        period=period,
        cap=table.amount[cap],
        account=table.account[cap],
        interval=intervals[place],
        near=_near(keys, place, intervals),
        parts=parts,
    )


def _no_caps(batch: Batch, catalog: Catalog, secret: bytes) -> Caps:
    of_bid = np.zeros((len(batch.campaign), 0), np.int64)
    return Caps(catalog, secret, of_bid, [], _EMPTY, _EMPTY, _EMPTY, _EMPTY, _NO_PAIRS, Parts())


def _near(keys: Ints, place: Ints, intervals: Ints) -> Ints:
    """`Caps.near`. By counter, `place` is among the intervals, and is the last term of the key."""
    own, reach = np.arange(len(keys)), neighbours_of(intervals) * STEP
    near, rolling = np.column_stack([own, own + 1]), np.flatnonzero(reach[place])
    bounds = intervals.searchsorted(np.column_stack([intervals - reach, intervals + reach + 1]))
    near[rolling] = keys.searchsorted((keys - place)[rolling, None] + bounds[place[rolling]])
    return near


def _parts(user: Ints, place: Ints, intervals: Ints) -> tuple[Parts, Ints, Ints]:
    """For some counters' users and intervals. Each record's user and period come with them."""
    # A row for each interval as its own period sees it, then as the nearer other period does.
    neighbours, (period, position) = neighbours_of(intervals), period_of(intervals)
    side = np.where(position < neighbours, -1, 1)
    periods, period = np.unique(np.append(period, period + side * STEP), return_inverse=True)
    position, reach = np.append(position, position - side * IN_A_PERIOD), np.tile(neighbours, 2)
    first, last = np.clip([position - reach, position + reach], 0, IN_A_PERIOD - 1)

    rolling, users = np.flatnonzero(neighbours[place]), int(user.max(initial=0)) + 1
    counter = np.append(np.arange(len(place)), rolling)
    row = np.append(place, place[rolling] + len(intervals))
    records, record = _distinct_in_runs(period[row] * users + user[counter])
    parts = Parts(counter=counter, record=record, first=first[row], last=last[row])
    return parts, records % users, periods[records // users]


def _numbered(users: Sequence[str | None]) -> tuple[list[str], Ints]:
    """The distinct users, with NOBODY first, and each event's place among them."""
    places: dict[str | None, int] = {None: 0}
    user = [places.setdefault(each, len(places)) for each in users]
    return [NOBODY, *list(places)[1:]], np.array(user, np.int64)  # type: ignore[list-item]


def _distinct_in_runs(values: Ints) -> tuple[Ints, Ints]:
    """As `np.unique` with the inverse, but it sorts only the first of each run of equal values."""
    is_first = np.diff(values, prepend=NONE) != 0
    found, place = np.unique(values[is_first], return_inverse=True)
    return found, place[is_first.cumsum() - 1]
