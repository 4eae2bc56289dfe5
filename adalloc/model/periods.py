"""Event time, in Unix milliseconds, the local days that it falls in, and the windows of limits.

A bucket is a quarter of an hour of UTC. Every time zone's offset is a whole number of buckets, so
within one bucket the local date, weekday and hour are the same everywhere. A window is a period for
which a limit holds, on its account's own calendar.
"""

from calendar import monthrange
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from adalloc.model.arrays import Ints

MINUTE = 60_000
HOUR = 60 * MINUTE
DAY = 24 * HOUR
BUCKET = 15 * MINUTE
BUCKETS_A_DAY = DAY // BUCKET

BEGINNING = -(2**62)
FOREVER = 2**62

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def to_millis(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND


def to_datetime(millis: int) -> datetime:
    return _EPOCH + int(millis) * _MILLISECOND


def rfc3339(millis: int) -> str:
    return to_datetime(millis).isoformat(timespec="milliseconds").replace("+00:00", "Z")


@lru_cache(maxsize=1 << 16)
def local_time(bucket: int, zone: str) -> datetime:
    """The start of a bucket on the clocks of a zone."""
    return to_datetime(bucket * BUCKET).astimezone(ZoneInfo(zone))


def local_date(millis: int, zone: str) -> date:
    return local_time(millis // BUCKET, zone).date()


@lru_cache(maxsize=1 << 12)
def local_dates(bucket: int, *zones: str) -> tuple[date, ...]:
    """The date of a bucket in each of these zones. Every batch asks a dozen times."""
    return tuple(local_time(bucket, zone).date() for zone in zones)


@lru_cache(maxsize=1 << 12)
def day_start(day: date, zone: str) -> int:
    """The first instant of a local date. Where clocks skip midnight, it is when they jump."""
    return to_millis(datetime.combine(day, time(), ZoneInfo(zone)))


def day_end(day: date, zone: str) -> int:
    """The first instant after a local date."""
    return day_start(day + timedelta(days=1), zone)


def span_of(start: date | None, end: date | None, zone: str) -> tuple[int, int]:
    """The first instant and the first after it. An end that is a date includes that day, and a
    time without an offset is in the zone."""

    def instant(moment: datetime) -> int:
        return to_millis(moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)))

    first, last = BEGINNING, FOREVER
    if start:
        first = instant(start) if isinstance(start, datetime) else day_start(start, zone)
    if isinstance(end, datetime):
        last = instant(end)
    elif end and end < date.max:
        last = day_end(end, zone)
    return first, last


DAY_WINDOW, FOR_EVER = "day", "total"


def _week(day: date) -> tuple[date, date]:
    monday = day - timedelta(day.weekday())
    return monday, monday + timedelta(6)


def _month(day: date) -> tuple[date, date]:
    return day.replace(day=1), day.replace(day=monthrange(day.year, day.month)[1])


# A span is a window of several whole days. Each function gives the first and the last of them. The
# ledger must keep as many dates as the longest has: see `DAYS_KEPT`.
SPANS: dict[str, Callable[[date], tuple[date, date]]] = {"week": _week, "month": _month}


def dates_of(window: str, day: date) -> tuple[date, date]:
    """The first and the last date of the day or the span that this date is in."""
    return (day, day) if window == DAY_WINDOW else SPANS[window](day)


def bounds_by_zone(window: str, time: int, zones: Sequence[str]) -> Ints:
    """Of the window that holds this time: a row of starts and a row of ends."""
    bounds = [(BEGINNING, FOREVER)] * len(zones)
    if window != FOR_EVER:
        bounds = [span_of(*dates_of(window, local_date(time, zone)), zone) for zone in zones]
    return np.array(bounds, np.int64).reshape(-1, 2).T
