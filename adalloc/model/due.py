"""What each limit is due: on a date, over several, or between two times.

A limit is spread over the time that its account runs within its window, unless a flight plan knows
better. So a daily limit is due whole on each local date that its account runs. A total with no end
has nothing to be spread over, so any day may use all that is left of it.
"""

from collections.abc import Iterable
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IS_DAILY, IS_TOTAL
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import (
    BEGINNING,
    BUCKET,
    DAY,
    FOREVER,
    HOUR,
    day_end,
    day_start,
    local_time,
)

_WEEK, _FIRST_MONDAY = 7 * DAY, 4 * DAY
_LAST_DATED = day_start(date(9999, 1, 1), "UTC")


class Days(NamedTuple):
    """By account, for some local dates."""

    days: Ints  # on which it runs
    time: Ints  # for which it runs on them
    later: Ints  # for which it runs after the last of them; 0 if it has no end

    def due(self, account: int, daily: int | None, total: int | None) -> int | None:
        """The smaller of a daily limit's sum and the part of what is left of a total."""
        days, time, later = (int(each[account]) for each in self)
        amounts = [] if daily is None else [daily * days]
        if total is not None:
            amounts.append(total * time // max(time + later, 1))
        return min(amounts, default=None)


def running_days(catalog: Catalog, dates: Iterable[tuple[date, Flags | bool]]) -> Days:
    """The dates are in order, each with the accounts that it counts for.

    A schedule that leaves a campaign no time in its whole flight does not free it from its goal.
    """
    is_shut = (running_time(catalog, *catalog.account_flight.T) == 0)[: len(catalog.ids)]
    if (is_shut := is_shut & (catalog.flight != [BEGINNING, FOREVER]).all(axis=1)).any():
        catalog = catalog.also_scheduled(is_shut[:, None])
    days, time, after = np.zeros((3, len(catalog.accounts)), np.int64)
    active = np.pad(~catalog.paused, (0, len(catalog.advertisers)), constant_values=True)
    for day, counts in dates:
        dawn, midnight = date_bounds(catalog, day)
        running = running_time(catalog, dawn, midnight) * active * counts
        days, time = days + (running > 0), time + running
        after = np.where(running > 0, midnight, after)
    return Days(days, time, time_left(catalog, after))


def due_between(
    catalog: Catalog,
    used: Floats | Ints,
    start: Ints | int,
    end: Ints | int,
    flights: FlightPlan | None = None,
    rows: Ints | None = None,
) -> Floats:
    """By resource: what is due up to `end`, of a limit that had `used` so much at `start`.

    A daily limit has all that is left of it. The times may be by account. If the flight plan was
    made for other campaigns, `rows` has each resource's row in it, or NONE.
    """
    account, counter = catalog.resources
    left = np.maximum(catalog.limit[account, counter] - used, 0)
    time, later = running_time(catalog, start, end)[account], later_in_window(catalog, start, end)
    due = left * np.where(IS_DAILY[counter], 1.0, time / np.maximum(time + later, 1))
    if flights is None:
        return np.asarray(due)
    rows = np.arange(len(account)) if rows is None else rows
    is_planned = np.append(flights.is_flight, False)[rows] & (later > 0)
    until = np.zeros(len(flights.is_flight), np.int64)
    until[rows[is_planned]] = np.broadcast_to(end, len(catalog.accounts))[account[is_planned]]
    planned = np.append(flights.planned_by(until), 0)[rows]
    return np.where(is_planned, np.clip(planned - used, 0, left), due)


def due_in_spans(catalog: Catalog, dates: Iterable[tuple[date, Flags]]) -> Floats:
    """By account and counter: what is due of a week's or a month's limit on these dates, if none
    of it was used before them. It is inf for any other counter."""
    account, counter = catalog.resources
    (due, used), opened = np.zeros((2, len(account))), None
    active = np.pad(~catalog.paused, (0, len(catalog.advertisers)), constant_values=True)
    for day, counts in dates if catalog.spans else ():
        dawn, midnight = date_bounds(catalog, day)
        opens = catalog.window_bounds(int(dawn.max()))[0]
        used, opened = used * (opens == opened), opens
        today = due_between(catalog, used, dawn, midnight) * (counts & active)[account]
        due, used = due + today, used + today
    found = np.full(catalog.limit.shape, np.inf)
    found[account, counter] = np.where((IS_DAILY | IS_TOTAL)[counter], np.inf, due)
    return found


def later_in_window(catalog: Catalog, start: Ints | int, end: Ints | int) -> Ints:
    """By resource: its running time after `end`, in the window that it is in at `start`.

    It is 0 for a daily limit, and for one that never ends.
    """
    account, counter = catalog.resources
    ends, later = catalog.resource_flight(int(np.max(start, initial=0)))[1], np.zeros_like(account)
    spread = ~IS_DAILY[counter] & (ends != FOREVER)
    for each in np.unique(counter[spread]).tolist():
        own, until = spread & (counter == each), np.zeros(len(catalog.accounts), np.int64)
        until[account[own]] = ends[own]
        later[own] = running_time(catalog, end, until)[account[own]]
    return np.asarray(later)


def useful_hours(catalog: Catalog) -> Flags:
    """By campaign and hour of the week: those off its schedule in which it could make up its goal.

    Running on another day would not make up a daily goal.
    """
    is_daily = (catalog.limit[: len(catalog.ids), IS_DAILY] != NO_LIMIT).any(axis=1, keepdims=True)
    days = catalog.schedule.reshape(-1, 7, 24).any(axis=2) | ~is_daily
    return np.asarray(days.repeat(24, axis=1) & ~catalog.schedule)


def is_house_ad(catalog: Catalog) -> Flags:
    """By campaign: whether it is there for what others leave, so that it is never short."""
    priority, is_unpaid = catalog.priority, [each.cpm_micros == 0 for each in catalog.campaigns]
    is_below = priority < min(priority.max(initial=-1000), 0)
    is_last = priority == priority.min(initial=1000)
    return np.asarray((catalog.penalty == 0) & (is_below | (is_last & np.array(is_unpaid, bool))))


def date_bounds(catalog: Catalog, day: date) -> tuple[Ints, Ints]:
    """By account: when this date starts and ends on its clocks."""
    bounds = [(day_start(day, zone), day_end(day, zone)) for zone in catalog.zones]
    dawn, midnight = np.array(bounds, np.int64).reshape(-1, 2)[catalog.zone].T
    return dawn, midnight


def running_time(catalog: Catalog, start: Ints | int, end: Ints | int) -> Ints:
    """By account: the time between these two that is in its flight and on its schedule."""
    first, last = (np.clip(edge, *catalog.account_flight.T) for edge in (start, end))
    return np.asarray(scheduled_before(catalog, last) - scheduled_before(catalog, first)).clip(0)


def time_left(catalog: Catalog, start: Ints | int) -> Ints:
    """By account: the running time from then to the end of its flight; 0 if it has no end."""
    end = catalog.account_flight[:, 1]
    return running_time(catalog, start, np.where(end == FOREVER, start, end))


def scheduled_before(catalog: Catalog, time: Ints) -> Ints:
    """By account: a clock that runs only in its scheduled hours. Only differences mean anything."""
    accounts, before = _schedules(catalog)
    if not len(accounts):
        return time
    bucket, zones = np.clip(time[accounts], 0, _LAST_DATED) // BUCKET, catalog.zones
    places, place = np.unique(bucket * len(zones) + catalog.zone[accounts], return_inverse=True)
    offsets = [_utc_offset(at // len(zones), zones[at % len(zones)]) for at in places.tolist()]
    weeks, in_week = np.divmod(time[accounts] + np.array(offsets)[place] - _FIRST_MONDAY, _WEEK)
    hour, in_hour = np.divmod(in_week, HOUR)
    hours, next_hours = (before[np.arange(len(accounts)), at] for at in (hour, hour + 1))
    clock = time.copy()
    clock[accounts] = (weeks * before[:, -1] + hours) * HOUR + (next_hours - hours) * in_hour
    return clock


@lru_cache(maxsize=4)
def _schedules(catalog: Catalog) -> tuple[Ints, Ints]:
    """The accounts that have a schedule, and for each its hours before every hour of the week.

    An advertiser runs whenever one of its campaigns does.
    """
    runs = np.pad(catalog.schedule, ((0, len(catalog.advertisers)), (0, 0)))
    members = catalog.advertiser != NONE
    np.logical_or.at(runs, catalog.advertiser[members], catalog.schedule[members])
    accounts = np.flatnonzero(~runs.all(axis=1))
    return accounts, np.pad(runs[accounts].cumsum(axis=1), ((0, 0), (1, 0)))


def _utc_offset(bucket: int, zone: str) -> int:
    offset = local_time(bucket, zone).utcoffset() or timedelta()
    return offset // timedelta(milliseconds=1)
