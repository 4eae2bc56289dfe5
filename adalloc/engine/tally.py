"""Add up a batch's share of the live competitive ratio: its value, and its term of the bound."""

import math
from collections.abc import Mapping

import numpy as np

from adalloc.allocators.award import OPEN
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Codes, Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.bound import PRICE_SETS, Tally
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.decision import Reason
from adalloc.model.periods import DAY

_BELOW_FLOOR, _LATE = int(Reason.BELOW_FLOOR), int(Reason.LATE)


def tally(
    batch: Batch, outcome: Outcome, catalog: Catalog, prices: Mapping[int, Floats]
) -> dict[int, Tally]:
    """By UTC day. `prices` holds `BoundPrices.by_campaign` for the days that have them."""
    days, timely = batch.time // DAY, outcome.reason < Reason.LATE
    tallies = {}
    for day in np.unique(days[timely]).tolist():
        counted = timely & (days == day)
        winners = outcome.campaign[counted & (outcome.campaign != NONE)]
        held = counted & (False if outcome.held is None else outcome.held.is_held)
        revenue = int(outcome.charge[counted & ~held].sum())
        # A hold is worth what it is expected to bill, as it is in the bound.
        value = revenue + int(batch.use[outcome.bid[held]].sum() + catalog.penalty[winners].sum())
        price = prices[day] if day in prices else np.zeros((len(catalog.ids), UNITS, PRICE_SETS))
        surplus = _surplus(batch, counted, outcome.obstacle, catalog.penalty, price)
        events = int(counted.sum())
        tallies[day] = Tally(*[events, value, *map(math.ceil, surplus), events, revenue])
        tallies[day].unshown = int(held.sum())
    return tallies


@compiled_in_place
def was_on_offer(batch: Batch, obstacle: Codes, event: int, bid: int) -> bool:
    """Whether hindsight could have taken a bid: nothing but earlier choices stood in its way."""
    by_choice = obstacle[bid] == OPEN or _BELOW_FLOOR <= obstacle[bid] < _LATE
    return bool(by_choice and batch.charge[bid] >= batch.floor[event])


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
            total[at] += best[at]
            best[at] = 0
    return total
