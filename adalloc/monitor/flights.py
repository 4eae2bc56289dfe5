"""Each flight's progress and projected finish. A flight is a total limit with an end."""

from typing import NamedTuple

import numpy as np

from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, TOTAL_COUNTERS, UNIT_OF, UNITS
from adalloc.model.due import is_house_ad
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BEGINNING, DAY, FOREVER
from adalloc.model.plan import Plan
from adalloc.monitor.evidence import current_flights
from adalloc.monitor.pace import CHANCE_WINS, CONTRACT_TOLERANCE, TOLERANCE

_BUDGET_TOLERANCE = 0.02
_LEAST_SEEN = 0.2  # of a flight, before its rate so far says where it will end


class Flights(NamedTuple):
    """One element for each campaign. Shares are of its total in `unit`, or NaN with no flight."""

    unit: Ints
    row: Ints  # in the plan's resources, or NONE if the projection goes by the rate so far
    delivered: Floats
    projected: Floats  # NaN too while nothing tells
    shortfall: Floats  # projected; 0 unless the flight can still be helped and it is past chance
    low: Floats  # the range of `projected`; NaN, like the next two, unless the plan gives one
    high: Floats
    chance: Floats  # of finishing


def flights_at(
    catalog: Catalog, used: Ints, plan: Plan | None, now: int, serving_since: int | None
) -> Flights:
    count, (start, end) = len(catalog.ids), catalog.flight.T
    limit, done = catalog.limit[:count, TOTAL_COUNTERS], used[:count, TOTAL_COUNTERS]
    is_booked = (limit != NO_LIMIT) & (limit > 0) & (end < FOREVER)[:, None]
    rows = _plan_rows(catalog, plan, now)

    seen = now - np.clip(now if serving_since is None else serving_since, start, now)
    left = np.where(end < FOREVER, np.maximum(end - now, 0), 0)
    is_clear = (seen >= DAY) & (seen >= _LEAST_SEEN * (seen + left)) & (start > BEGINNING)
    projected = done * np.where(is_clear, 1 + left / np.maximum(seen, 1), np.nan)[:, None]
    if plan and plan.flights:
        projected[rows != NONE] = plan.flights.projected[rows[rows != NONE]]
    projected = np.where((left == 0)[:, None], done, np.maximum(projected, done))
    # Once one of its totals is reached, it wins no more.
    is_over = (is_booked & (done >= limit)).any(axis=1)
    projected = np.where(is_over[:, None], done, projected)

    delivered, ends_at = (
        np.where(is_booked, np.minimum(each / np.maximum(limit, 1), 1), np.nan)
        for each in (done, projected)
    )
    # Either limit ends a flight, but a penalty is owed on the impressions whatever was spent.
    has_penalty: Flags = (catalog.penalty > 0) & is_booked[:, IMPRESSIONS]
    nearest = np.nan_to_num(np.fmax(delivered, ends_at), nan=-1).argmax(axis=1)
    unit = np.where(has_penalty, IMPRESSIONS, nearest)
    own = np.arange(count), unit

    by_plan = np.where(has_penalty, CONTRACT_TOLERANCE, _BUDGET_TOLERANCE)
    a_win = np.maximum(done[own] / np.maximum(done[:, IMPRESSIONS], 1), 1)
    by_chance = np.minimum(CHANCE_WINS * a_win / np.maximum(limit[own], 1), 0.5)
    allowed = np.maximum(np.where(rows[own] != NONE, by_plan, TOLERANCE), by_chance)
    short = 1 - ends_at[own]
    is_short = (short > allowed) & (left > 0) & ~catalog.paused & ~is_house_ad(catalog)

    row, delivered, ends_at = rows[own], delivered[own], ends_at[own]
    low, high, chance = np.full((3, count), np.nan)
    if plan and plan.flights and len(plan.flights.chance):
        is_open = (row != NONE) & (left > 0) & ~catalog.paused & ~is_over
        # Until a day has been served, the plan cannot know how much a frequency cap will stop.
        is_guess = catalog.capped & (seen - (now - plan.flights.made_at) < DAY)
        is_open &= ~is_guess | is_short
        given = plan.flights.low, plan.flights.high, plan.flights.chance
        low, high, chance = (np.where(is_open, each[row], np.nan) for each in given)
    low, high = np.clip(low, delivered, ends_at), np.clip(high, ends_at, 1)
    return Flights(unit, row, delivered, ends_at, np.where(is_short, short, 0), low, high, chance)


def _plan_rows(catalog: Catalog, plan: Plan | None, now: int) -> Ints:
    """Return the plan's row for each campaign's total in each unit, or NONE where it has none."""
    rows = np.full((len(catalog.accounts), UNITS), NONE)
    if plan and (flights := current_flights(catalog, plan, now)):
        (account, counter), row = catalog.resources, plan.resource_rows(catalog)
        planned = IS_TOTAL[counter] & np.append(flights.is_flight, False)[row]
        rows[account[planned], UNIT_OF[counter[planned]]] = row[planned]
    return rows[: len(catalog.ids)]
