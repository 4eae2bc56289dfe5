"""The intervals of time in which wins are counted for frequency caps, and their numbers.

A calendar cap has one interval for each local hour, date, week or month. A rolling cap has twelve
to its window, and a win counts against every event within twelve intervals of its own, before or
after. So no window ever holds too many wins, in whatever order events come, and a win is
remembered for at most a twelfth too long.

A user has one record for each *period*, which is a calendar interval, or 24 rolling ones.
Redis's keys and tokens hold these numbers, so they must not change:

    hour, date, week    place * 4 + 0, 1 or 2
    month, rolling      (place * 2**17 + minutes) * 4 + 3, where a month has 0 minutes
"""

from datetime import timedelta
from functools import lru_cache
from math import gcd
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Ints, distinct
from adalloc.model.caps import CapWindow
from adalloc.model.periods import BUCKET, DAY, HOUR, MINUTE, local_time

_IN_A_WINDOW, _IN_A_PERIOD = 12, 24
BY_HOUR, BY_DATE, BY_WEEK, _OTHER, KINDS = range(5)
STEP = KINDS << 17  # from one rolling interval or period to the next

_LATENESS = 2 * DAY  # a count outlives its window by as long as an event may be late
_LONGEST = np.array([HOUR, DAY + HOUR, 7 * DAY + HOUR, 31 * DAY + HOUR])  # by kind


class Grid(NamedTuple):
    """The intervals that some moments fall in, under some windows."""

    place: Ints  # by moment and window: which of the intervals
    # By interval.
    intervals: Ints  # in order
    is_rolling: Flags
    position: Ints  # in its period
    near: Ints  # the first and the end of the places that its window reaches
    # By interval, for its own period; and then again for the other that a rolling window reaches.
    period: Ints  # its place in `periods`
    first: Ints  # the positions there that count, with both ends included
    last: Ints

    periods: Ints


def grid_at(time: Ints, windows: tuple[CapWindow, ...]) -> tuple[Grid, Ints]:
    """The grid for some events, and each one's moment in it."""
    tick = gcd(BUCKET, *(_length(each.rolling_minutes) for each in windows))
    ticks, moment = distinct(time // tick)
    return _grid(tuple(each * tick for each in ticks), windows), moment


@lru_cache(maxsize=8)  # live batches have the same few moments, one after another
def _grid(moments: tuple[int, ...], windows: tuple[CapWindow, ...]) -> Grid:
    time = np.array(moments, np.int64)
    buckets, bucket = distinct(time // BUCKET)
    columns = [
        time // _length(minutes) * STEP + minutes * KINDS + _OTHER
        if minutes
        else np.array([_calendar_interval(at, unit, zone) for at in buckets], np.int64)[bucket]
        for minutes, unit, zone in windows
    ]
    intervals = np.unique(columns)
    neighbours, (period, position) = neighbours_of(intervals), period_of(intervals)
    bounds = intervals - neighbours * STEP, intervals + neighbours * STEP + 1
    side = np.where(position < neighbours, -1, 1)
    periods, period = np.unique(np.append(period, period + side * STEP), return_inverse=True)
    middle, reach = np.append(position, position - side * _IN_A_PERIOD), np.tile(neighbours, 2)
    return Grid(
        place=intervals.searchsorted(np.column_stack(columns)),
        intervals=intervals,
        is_rolling=neighbours > 0,
        position=position,
        near=intervals.searchsorted(np.column_stack(bounds)),
        period=period,
        first=np.maximum(middle - reach, 0),
        last=np.minimum(middle + reach, _IN_A_PERIOD - 1),
        periods=periods,
    )


def neighbours_of(interval: Ints) -> Ints:
    """How many intervals on either side count along with it."""
    return np.where(_rolling_minutes(interval) > 0, _IN_A_WINDOW, 0)


def period_of(interval: Ints) -> tuple[Ints, Ints]:
    """The period that it is in, and its position there."""
    is_rolling = _rolling_minutes(interval) > 0
    period, position = np.divmod(interval // STEP, _IN_A_PERIOD)
    return np.where(is_rolling, period * STEP + interval % STEP, interval), position * is_rolling


def lifetime_of(period: Ints) -> Ints:
    """How long its counts must be kept after a win."""
    rolling = _rolling_minutes(period) * MINUTE // _IN_A_WINDOW * (_IN_A_WINDOW + 1)
    return np.where(rolling > 0, rolling, _LONGEST[period % KINDS]) + _LATENESS


def _rolling_minutes(number: Ints) -> Ints:
    return np.where(number % KINDS == _OTHER, number % STEP // KINDS, 0)


def _length(rolling_minutes: int) -> int:
    return rolling_minutes * MINUTE // _IN_A_WINDOW


@lru_cache(maxsize=1 << 12)
def _calendar_interval(bucket: int, unit: str, zone: str) -> int:
    moment = local_time(bucket, zone)
    if unit == "hour":  # by its first bucket, since a clock may show the same hour twice
        first = bucket - timedelta(minutes=moment.minute) // timedelta(milliseconds=BUCKET)
        return first * KINDS + BY_HOUR
    if unit == "week":
        return (moment.toordinal() - 1) // 7 * KINDS + BY_WEEK
    if unit == "month":
        return (moment.year * 12 + moment.month) * STEP + _OTHER
    return moment.toordinal() * KINDS + BY_DATE
