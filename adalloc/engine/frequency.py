"""Frequency caps: which counter, per user, campaign and period, each bid would draw on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import lru_cache

import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Events
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.periods import BUCKET, DAY, HOUR, local_time

NOBODY = ""  # the user of an event that has none

_LATENESS = 2 * DAY  # a count outlives its period by as long as an event may be late
_HOUR, _DAY, _WEEK, _KINDS = 0, 1, 2, 4  # a period's number is its place * _KINDS + its kind
_LIFETIME = np.array([HOUR, DAY + HOUR, 7 * DAY + HOUR]) + _LATENESS


@dataclass(frozen=True)
class Caps:
    """The frequency counters that one batch may touch, in the order of record and row."""

    of_bid: Ints  # a counter, or NONE
    # By record, which is one user's counts for one period.
    users: list[str]
    period: Ints
    # By counter.
    record: Ints
    row: Ints  # the campaign's, in the ledger
    cap: Ints
    bid: Ints  # one of those that draw on it

    batch: Batch
    catalog: Catalog
    secret: bytes = field(repr=False)  # for a ledger to hash the users' ids with

    def find(self, record: Ints, row: Ints) -> Ints:
        """The counter of each of these, or NONE."""
        ours, theirs = self.record << 32 | self.row, record << 32 | row
        found = np.minimum(ours.searchsorted(theirs), len(ours) - 1)
        return np.where(ours[found] == theirs, found, NONE)


def caps_of(batch: Batch, events: Events, catalog: Catalog, secret: bytes) -> Caps:
    """An event without a `user` is not capped, as there is nobody to count it against.

    A cap of zero needs no counting, so it holds for those events too.
    """
    of_bid, bids = np.full(len(batch.campaign), NONE), np.zeros(0, np.int64)
    if catalog.capped.any():
        bids = np.flatnonzero(catalog.capped[batch.campaign])
    if not len(bids):
        return Caps(of_bid, [], bids, bids, bids, bids, bids, batch, catalog, secret)

    event = batch.event[bids]
    ids, user = _numbered(events.each("user"))
    counts = (user[event] != 0) | (catalog.frequency_cap[batch.campaign[bids]] == 0)
    bids, event = bids[counts], event[counts]
    campaign = batch.campaign[bids]

    buckets, bucket = np.unique(batch.time // BUCKET, return_inverse=True)
    calendars, calendar = catalog.frequency_calendars
    table = np.array([[_period(at, *each) for each in calendars] for at in buckets.tolist()])
    periods = np.unique(table)
    place = periods.searchsorted(table)[bucket[event], calendar[campaign]]

    of_record, row = place * len(ids) + user[event], catalog.row[campaign]
    counters, counter = np.unique(of_record * catalog.ledger_rows + row, return_inverse=True)
    of_bid[bids], one = counter, np.empty_like(counters)
    one[counter] = np.arange(len(bids))
    is_first = np.diff(of_record[one], prepend=NONE) != 0
    first = one[is_first]
    by_record = [ids[at] for at in user[event[first]].tolist()], periods[place[first]]
    by_counter = is_first.cumsum() - 1, row[one], catalog.frequency_cap[campaign[one]], bids[one]
    return Caps(of_bid, *by_record, *by_counter, batch, catalog, secret)


def lifetime_of(period: Ints) -> Ints:
    """How long its counts must be kept after a win."""
    return np.asarray(_LIFETIME[period % _KINDS])


def _numbered(users: Sequence[str | None]) -> tuple[list[str], Ints]:
    """The distinct users, with NOBODY first, and each event's place among them."""
    places: dict[str | None, int] = {None: 0}
    user = [places.setdefault(each, len(places)) for each in users]
    return [NOBODY, *list(places)[1:]], np.array(user, np.int64)  # type: ignore[list-item]


@lru_cache(maxsize=1 << 12)
def _period(bucket: int, kind: str, zone: str) -> int:
    """The number of the local hour, date or Monday-to-Sunday week. Redis's keys hold it."""
    moment = local_time(bucket, zone)
    if kind == "hour":  # by its first bucket, since a clock may show the same hour twice
        first = bucket - timedelta(minutes=moment.minute) // timedelta(milliseconds=BUCKET)
        return first * _KINDS + _HOUR
    if kind == "week":
        return (moment.toordinal() - 1) // 7 * _KINDS + _WEEK
    return moment.toordinal() * _KINDS + _DAY
