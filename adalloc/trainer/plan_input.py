"""Put the forecast and the ledger together: what will come, and what may be used on it."""

import numpy as np

from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, TOTAL_COUNTERS
from adalloc.model.ledger import Ledger
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET, DAY, FOREVER
from adalloc.model.plan import HORIZON, knots_from
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.supply import Supply, share_of
from adalloc.trainer.traffic import concatenate

# The buckets that a plan will be served in get a share of the sample to themselves, since an even
# budget follows them closely. Tomorrow needs little: that plan day only bridges midnight.
_NEAR_BUCKETS = 2
_NEAR_DETAIL = 0.15
_TOMORROW_DETAIL = 0.25


def look_ahead(
    candidates: Candidates, forecast: Forecast, ledger: Ledger, now: int
) -> tuple[PlanInput, Supply]:
    catalog = candidates.catalog
    midnight = catalog.day_bounds(now)[1]
    first, last = now // BUCKET, now // BUCKET + HORIZON
    tomorrow = min(last, int(midnight.max(initial=now + BUCKET)) // BUCKET)
    near = min(first + _NEAR_BUCKETS, tomorrow)
    traffic = concatenate(
        [
            forecast.traffic(range(first, near), _NEAR_DETAIL),
            forecast.traffic(range(near, tomorrow)),
            forecast.traffic(range(tomorrow, last), _TOMORROW_DETAIL * (last - tomorrow) / HORIZON),
        ]
    )
    supply = Supply(catalog, forecast, traffic, first)

    batch, weight = traffic
    gone = now / BUCKET - first
    under_way = batch.time // BUCKET == first
    batch = batch._replace(time=np.maximum(batch.time, now))
    weight = np.where(under_way, weight * (1 - gone), weight)
    used = ledger.used(catalog, now)
    allowance = _allowances(catalog, supply, used, now, midnight)
    return PlanInput(
        catalog, now, candidates.eligible(batch), weight, midnight, used, allowance
    ), supply


def _allowances(catalog: Catalog, supply: Supply, used: Ints, now: int, midnight: Ints) -> Floats:
    own_midnight = midnight[: len(catalog.ids), None]
    start, day_end, horizon, next_day_end, flight_end = (
        supply.until(time)[:, 0]
        for time in (now, own_midnight, int(knots_from(now)[-1]), own_midnight + DAY, FOREVER)
    )
    today, bridge = day_end - start, horizon - day_end
    daily = np.stack([np.ones(len(start)), share_of(bridge, next_day_end - day_end)], axis=1)
    total = share_of(np.stack([today, bridge], axis=1), (flight_end - start)[:, None])
    # With no end there is nothing to spread a total over, so each day may use all that is left.
    total = np.where(supply.open_ended[:, None], daily, total)

    left = np.maximum(catalog.limit - used, 0)
    allowance = np.empty((*catalog.limit.shape, 2))
    allowance[:, DAILY_COUNTERS, 0] = left[:, DAILY_COUNTERS]
    allowance[:, DAILY_COUNTERS, 1] = catalog.limit[:, DAILY_COUNTERS] * daily[:, 1:]
    allowance[:, TOTAL_COUNTERS] = left[:, TOTAL_COUNTERS, None] * total[:, None, :]
    allowance[catalog.limit == NO_LIMIT] = np.inf
    return allowance
