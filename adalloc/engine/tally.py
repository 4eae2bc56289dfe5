"""Add up a batch's share of the live competitive ratio: its value, and its term of the bound."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from adalloc.allocators.award import OPEN, is_below_floor
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.engine.slots import rivalries
from adalloc.model.arrays import Codes, Flags, Floats, Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.bound import PRICE_SETS, Tally
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.decision import Reason
from adalloc.model.periods import DAY

_BELOW_FLOOR, _LATE = int(Reason.BELOW_FLOOR), int(Reason.LATE)
_NONE_HELD = np.zeros(0, np.bool_)


def tally(
    batch: Batch, outcome: Outcome, catalog: Catalog, prices: Mapping[int, Floats]
) -> dict[int, Tally]:
    """By UTC day. `prices` holds `BoundPrices.by_campaign` for the days that have them."""
    days, timely = batch.time // DAY, outcome.reason < _LATE
    tallies = {}
    for day in distinct(days[timely])[0]:
        counted = timely & (days == day)
        is_held = _NONE_HELD if outcome.held is None else outcome.held.is_held
        wins = outcome.bid, outcome.charge, outcome.market.share, is_held
        events, revenue, value, unshown = _sums(batch, counted, *wins, catalog.penalty)
        if len(batch.passback):  # it is no revenue, but hindsight would choose it too
            value += int(batch.passback[counted & (outcome.reason == Reason.PASSBACK)].sum())
        price = prices[day] if day in prices else _no_prices(len(catalog.ids))
        bids = outcome.obstacle, catalog.penalty, price
        if np.count_nonzero(batch.follows):
            rivals = rivalries(batch, catalog), catalog.has_exclusion
            surplus = _surplus_of_requests(batch, counted, *bids, *rivals)
        else:
            surplus = _surplus(batch, counted, *bids)
        if catalog.has_day_rates:  # which hindsight would bill as well
            surplus += outcome.charge[counted & (catalog.day_rate[outcome.campaign] > 0)].sum()
        tallies[day] = sums = Tally(events, value, *map(math.ceil, surplus.tolist()))
        sums.events_in_all_sets, sums.revenue, sums.unshown = events, revenue, unshown
    return tallies


@lru_cache(maxsize=1)
def _no_prices(campaigns: int) -> Floats:
    return np.zeros((campaigns, UNITS, PRICE_SETS))


@compiled_in_place
def _sums(
    batch: Batch,
    counted: Flags,
    winner: Ints,
    charge: Ints,
    share: Floats,
    is_held: Flags,
    penalty: Ints,
) -> tuple[int, int, int, int]:
    """Of the counted events: their number, their revenue and value in micros, and their holds."""
    events = revenue = penalties = holds = 0
    expected = 0.0  # a hold is worth what it is expected to bill, as it is in the bound
    for event, bid in enumerate(winner):
        events += counted[event]
        if counted[event] and bid != NONE:
            penalties += penalty[batch.campaign[bid]]
            if len(is_held) and is_held[event]:
                expected += batch.use[bid] * (share[event] if len(share) else 1.0)
                holds += 1
            else:
                revenue += charge[event]
    return events, revenue, revenue + int(expected) + penalties, holds


@compiled_in_place
def was_on_offer(batch: Batch, obstacle: Codes, event: int, bid: int) -> bool:
    """Whether hindsight could have taken a bid: nothing but earlier choices stood in its way."""
    by_choice = obstacle[bid] == OPEN or _BELOW_FLOOR <= obstacle[bid] < _LATE
    return bool(by_choice and not is_below_floor(batch, event, bid))


@compiled
def _surplus(batch: Batch, counted: Flags, obstacle: Codes, penalty: Ints, price: Floats) -> Floats:
    """By set of prices."""
    total, best = np.zeros(PRICE_SETS), np.zeros(PRICE_SETS)
    for event in range(len(counted)):
        if not counted[event]:
            continue
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            if was_on_offer(batch, obstacle, event, bid):
                campaign, use = batch.campaign[bid], batch.use[bid]
                for at in range(PRICE_SETS):
                    cost = use * price[campaign, MONEY, at] + price[campaign, IMPRESSIONS, at]
                    best[at] = max(best[at], use + penalty[campaign] - cost)
        for at in range(PRICE_SETS):
            total[at] += max(best[at], batch.passback[event] if len(batch.passback) else 0)
            best[at] = 0
    return total


@compiled
def _surplus_of_requests(
    batch: Batch,
    counted: Flags,
    obstacle: Codes,
    penalty: Ints,
    price: Floats,
    rivalry: Ints,
    has_exclusion: Flags,
) -> Floats:
    """As `_surplus`, with the lesser of two bounds for each request.

    One takes each event's best bid. The other takes, as many times as there are events, the best
    that is left among the rivalries' best bids and each event's best that is free to win again.
    The second is exact for equal slots.
    """
    total, best = np.zeros(PRICE_SETS), np.zeros((len(rivalry), PRICE_SETS))
    each_alone, any_bid, free_bid = total.copy(), total.copy(), total.copy()
    highest, first, slots = np.zeros((PRICE_SETS, len(counted))), 0, 0
    for event in range(len(counted)):
        if event == first + slots:
            first, slots = event, 1
            while first + slots < len(counted) and batch.follows[first + slots]:
                slots += 1
        for at in range(PRICE_SETS):
            passback = batch.passback[event] * counted[event] if len(batch.passback) else 0
            any_bid[at] = free_bid[at] = passback
        is_slot = batch.slots[event] > 0 and batch.pod[event] <= 1  # a later pod is free
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            if counted[event] and was_on_offer(batch, obstacle, event, bid):
                campaign, use, rival = batch.campaign[bid], batch.use[bid], rivalry[bid]
                value, wins_once = use + penalty[campaign], is_slot or has_exclusion[campaign]
                for at in range(PRICE_SETS):
                    cost = use * price[campaign, MONEY, at] + price[campaign, IMPRESSIONS, at]
                    any_bid[at] = max(any_bid[at], value - cost)
                    if wins_once:
                        best[rival, at] = max(best[rival, at], value - cost)
                    else:
                        free_bid[at] = max(free_bid[at], value - cost)
        for at in range(PRICE_SETS):
            each_alone[at] += any_bid[at]
            _keep_if_high(highest, at, slots, free_bid[at])
        if event == first + slots - 1:
            for rival in rivalry[batch.starts[first] : batch.starts[event + 1]]:
                for at in range(PRICE_SETS):
                    _keep_if_high(highest, at, slots, best[rival, at])
                    best[rival, at] = 0
            for at in range(PRICE_SETS):
                together = 0.0
                for rank in range(slots):
                    together, highest[at, rank] = together + highest[at, rank], 0
                total[at] += min(each_alone[at], together)
                each_alone[at] = 0
    return total


@compiled_in_place
def _keep_if_high(highest: Floats, row: int, count: int, value: float) -> None:
    """The row starts with the `count` highest values so far, in rising order."""
    if value > highest[row, 0]:
        rank = 0
        while rank + 1 < count and highest[row, rank + 1] < value:
            highest[row, rank], rank = highest[row, rank + 1], rank + 1
        highest[row, rank] = value
