"""Pace by the clock a limit that no plan covers: there is none, it is stale, or the limit is newer.

A limit is spread over the hours that its campaign runs in the rest of its day, week, month or
flight. The spreading starts when serving did, so a deployment that starts at noon does
not spend the morning's share at once.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.notes import FIRST_BID_COUNT, FIRST_BID_SUM
from adalloc.allocators.adaptive.pace import leads, pacing_of
from adalloc.allocators.award import BatchState, use_of
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.columns import EVEN
from adalloc.model.counters import IMPRESSIONS, UNIT_OF
from adalloc.model.draws import uniform
from adalloc.model.due import later_in_window
from adalloc.model.periods import FOREVER, HOUR, MINUTE, day_start

_HEADROOM, _FREE_HEADROOM = 30 * MINUTE, 4 * HOUR  # how far ahead of the clock use may be
_CONTRACT_LEAD = 0.3  # since the clock knows nothing of the traffic
_HOURS = 25  # in the longest day


class ClockDay(NamedTuple):
    """By account, for one local day. Running time leaves out what a schedule or flight does."""

    dawn: Ints
    opens: Ints  # when its flight begins today, from dawn
    closes: Ints
    running: Codes  # by hour from dawn: the scheduled hours before it
    later: Floats  # by counter: `due.later_in_window`
    headroom: Ints
    lead: Floats
    since: int  # when the last plan was made, or FOREVER if there is none


def clock_day(catalog: Catalog, time: int, since: int) -> ClockDay:
    days = zip(catalog.dates(time), catalog.zones, strict=True)
    latest_dawn = max((day_start(*day) for day in days), default=time)
    return _clock_day(catalog, latest_dawn)._replace(since=since)


@lru_cache(maxsize=4)
def _clock_day(catalog: Catalog, time: int) -> ClockDay:
    dawn, midnight = catalog.day_bounds(time)
    start, end = catalog.account_flight.T
    runs = np.zeros((len(catalog.accounts), 7 * 24), np.bool_)
    runs[: len(catalog.ids)] = catalog.schedule
    starts, members = catalog.members
    if len(members):
        hours = np.packbits(catalog.schedule[members], axis=1)
        shared = np.bitwise_or.reduceat(hours, starts[len(catalog.ids) : -1])
        runs[len(catalog.ids) :] = np.unpackbits(shared, axis=1)
    weekday = np.array([day.weekday() for day in catalog.dates(time)], np.int64)[catalog.zone]
    from_dawn = runs.reshape(-1, 7, 24)[np.arange(len(runs)), weekday]
    today = np.pad(from_dawn, ((0, 0), (1, 0)))
    running = np.pad(today, ((0, 0), (0, _HOURS - 24 + 1)), "edge").cumsum(axis=1, dtype=np.uint8)
    later = np.zeros(catalog.limit.shape)
    later[catalog.resources] = later_in_window(catalog, time, midnight)
    return ClockDay(
        dawn=dawn,
        opens=np.clip(start, dawn, midnight) - dawn,
        closes=np.clip(end, dawn, midnight) - dawn,
        running=running,
        later=later,
        headroom=np.where(pacing_of(catalog) == EVEN, _HEADROOM, _FREE_HEADROOM),
        lead=leads(catalog, _CONTRACT_LEAD),
        since=FOREVER,
    )


@compiled_in_place
def is_ahead(
    day: ClockDay, state: BatchState, account: int, counter: int, money: int, time: int
) -> bool:
    """Whether a limit has used its share of the time gone by, so that its bids must wait."""
    unit = UNIT_OF[counter]
    used_today = state.used[account, unit]
    left_at_dawn = state.limit[account, counter] - state.used[account, counter] + used_today
    start = _running(day, account, _start(day, state, account, time))
    today = _running(day, account, day.closes[account]) - start
    whole = max(today + day.later[account, counter], 1.0)
    if used_today == 0:
        # A total that comes to less than a win a day gets one on that share of its days.
        chance = uniform(day.dawn[account], 0, account) if whole > max(today, 1.0) else 0.0
        return bool(chance * use_of(unit, money) > left_at_dawn * today / whole)
    gone = _running(day, account, time - day.dawn[account]) - start
    allowed = min(gone + day.headroom[account], today) * (1 + day.lead[account])
    return bool(used_today >= left_at_dawn * max(allowed, 1.0) / whole)


@compiled_in_place
def _start(day: ClockDay, state: BatchState, account: int, time: int) -> int:
    """From dawn: when the account began to be paced by the clock."""
    if day.since != FOREVER:
        return int(day.since - day.dawn[account])
    notes = state.notes[account]
    if notes[FIRST_BID_COUNT] == 0 and state.used[account, IMPRESSIONS] == 0:
        notes[FIRST_BID_SUM] += time - day.dawn[account]
        notes[FIRST_BID_COUNT] += 1
    return int(notes[FIRST_BID_SUM] // max(notes[FIRST_BID_COUNT], 1))


@compiled_in_place
def _running(day: ClockDay, account: int, after_dawn: int) -> float:
    hour, within = divmod(min(max(after_dawn, day.opens[account]), day.closes[account]), HOUR)
    before, after = day.running[account, hour], day.running[account, hour + 1]
    return float(before) * HOUR + float(after - before) * within
