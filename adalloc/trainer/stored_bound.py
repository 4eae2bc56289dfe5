"""Keep each day's bound prices in Redis, and in step with the limits."""

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.ledger.redis import plans
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.expected import spend_tables
from adalloc.ledger.redis.ledger import read_tally
from adalloc.model.bound import BoundPrices, DayLimits, day_limits
from adalloc.model.catalog import Catalog
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan import Plan
from adalloc.trainer.bound import bound_prices
from adalloc.trainer.forecasting.forecast import Forecast

_MOST_MOVED = 0.02  # of the worth of all limits


def update_bound_prices(
    store: Store, candidates: Candidates, forecast: Forecast, plan: Plan | None
) -> None:
    """For the present UTC day, and in its last hour for the next."""
    catalog, now, expected = candidates.catalog, forecast.now, forecast.history.expected
    for day in sorted({now // DAY, (now + HOUR) // DAY}):
        stored = plans.read_bound(store, day)
        tally, opening, ledger = read_tally(store, day, spend_tables(catalog, now))
        if expected:
            opening, ledger = expected.ledger(opening), expected.ledger(ledger)
        limits = day_limits(catalog, plan, ledger, opening if tally.events else None, now, day)
        if stored and _still_fits(stored, catalog, limits):
            continue
        # A worker may be counting at the stored prices just now, unless the day is still to come.
        before = stored if tally.events or day == now // DAY else None
        if (prices := bound_prices(candidates, forecast, limits, day, before)) is None:
            continue
        if stored:
            plans.revise_bound(store, stored, prices)
        else:
            plans.pin_bound(store, prices)


def _still_fits(stored: BoundPrices, catalog: Catalog, limits: DayLimits) -> bool:
    """With no edit, a new plan may still move part of a flight to this day or from it."""
    if stored.campaigns_version != catalog.version:
        return False
    own = slice(len(limits.allowance))
    price, allowance = np.array(stored.price[own]), np.array(stored.allowance[own])
    return bool(price @ abs(np.maximum(*limits) - allowance) <= _MOST_MOVED * price @ allowance)
