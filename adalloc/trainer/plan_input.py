"""Put the forecast and the ledger together: what will come, and what may be used on it."""

from functools import partial

import numpy as np

from adalloc.allocators.adaptive.steering import CATCH_UP
from adalloc.allocators.base import Allocator
from adalloc.allocators.solver.incidence import members_of
from adalloc.engine.candidates import Candidates
from adalloc.engine.floors import with_floors
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.due import due_between
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, DAY
from adalloc.model.plan import HORIZON, knots_from
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.forecasting.forecast import COARSE, Forecast
from adalloc.trainer.forecasting.week import is_running
from adalloc.trainer.reach import reach_of, within_reach
from adalloc.trainer.traffic import Traffic, concatenate, cumulative, share_of

_SEEN_EVENTS = 32_768
_SUPPLY_BUCKETS = np.arange(-2 * BUCKETS_A_DAY, 3 * BUCKETS_A_DAY)  # any zone's today and tomorrow


class Supply:
    """How each account's eligible traffic is spread over today and tomorrow."""

    def __init__(self, catalog: Catalog, forecast: Forecast) -> None:
        buckets = forecast.now // BUCKET + _SUPPLY_BUCKETS
        self._catalog, self._start = catalog, int(buckets[0]) * BUCKET
        # A campaign with no traffic in the forecast follows the clock.
        events = forecast.bidders @ forecast.volumes(buckets) + 1e-9
        self._reach = cumulative(events * is_running(catalog, buckets))
        bounds = catalog.day_bounds(forecast.now)
        self._at_dawn, self._at_midnight = (self.until(at[: len(events), None]) for at in bounds)

    def until(self, times: Ints | int) -> Floats:
        """By account: eligible traffic before each time, from an arbitrary origin.

        `times` is one time, a row of times, or a column with a time for each campaign.
        """
        within = np.clip(times, self._catalog.flight[:, :1], self._catalog.flight[:, 1:])
        position = np.clip((within - self._start) / BUCKET, 0, len(_SUPPLY_BUCKETS) - 1)
        bucket = position.astype(np.int64)
        before, after = (np.take_along_axis(self._reach, bucket + step, axis=1) for step in (0, 1))
        by_campaign = before + (after - before) * (position - bucket)
        return np.asarray(members_of(self._catalog) @ by_campaign)

    def elapsed(self, times: Ints) -> Floats:
        """By account: the share of today's eligible traffic that comes before each time."""
        return share_of(self.until(times) - self._at_dawn, self._at_midnight - self._at_dawn)


def look_ahead(
    candidates: Candidates,
    forecast: Forecast,
    ledger: Ledger,
    flights: FlightPlan,
    allocator: Allocator | None = None,
) -> tuple[PlanInput, Supply]:
    catalog, now = candidates.catalog, forecast.now
    midnight = catalog.day_bounds(now)[1]
    first, last = now // BUCKET, now // BUCKET + HORIZON
    tomorrow = min(last, int(midnight.max(initial=now + BUCKET)) // BUCKET)
    # The buckets that a plan will be served in get a sample to themselves, since an even budget
    # follows them closely. Tomorrow needs little: that plan day only bridges midnight.
    near = min(first + CATCH_UP // BUCKET, tomorrow)
    batch, weight = concatenate(
        [
            forecast.traffic(range(first, near), COARSE),
            forecast.traffic(range(near, tomorrow)),
            forecast.traffic(range(tomorrow, last), COARSE * (last - tomorrow) / HORIZON),
        ]
    )
    supply = Supply(catalog, forecast)
    under_way = batch.time // BUCKET == first
    weight = np.where(under_way, weight * (first + 1 - now / BUCKET), weight)
    batch = batch._replace(time=np.maximum(batch.time, now))
    used = ledger.used(catalog, now)
    allowance = _allowances(catalog, supply, flights, used, now, midnight)
    batch = candidates.eligible(with_floors(batch, catalog, allocator))
    batch = within_reach(Traffic(batch, weight), reach_of(catalog, ledger, now)).batch
    seen = partial(_seen_since, candidates, forecast)
    return PlanInput(catalog, now, batch, weight, midnight, used, allowance, seen), supply


def _seen_since(candidates: Candidates, forecast: Forecast, since: int) -> tuple[Batch, Floats]:
    history, buckets = forecast.history, np.arange(since // BUCKET, -(-forecast.now // BUCKET))
    batch, weight = history.as_billed(history.seen(buckets, _SEEN_EVENTS * history.bids_an_event))
    return candidates.eligible(batch), weight


def _allowances(
    catalog: Catalog, supply: Supply, flights: FlightPlan, used: Ints, now: int, midnight: Ints
) -> Floats:
    """The second plan day ends with the horizon, and gets that part of what tomorrow may use."""
    account, counter = catalog.resources
    limit, used = catalog.limit[account, counter], used[account, counter]
    left = np.maximum(limit - used, 0)
    by_tonight, by_tomorrow = (
        due_between(catalog, used, now, midnight + days * DAY, flights) for days in (0, 1)
    )
    # With no end there is nothing to spread a total over, so each day may use all that is left.
    today = np.where(flights.is_flight, by_tonight, left)
    tomorrow = np.where(flights.is_flight, by_tomorrow - by_tonight, left)
    opens, closes = np.array(catalog.window_bounds(now), np.float64)
    afresh = limit / np.rint((closes - opens) / DAY)
    tomorrow = np.where(closes <= midnight[account], afresh, tomorrow)

    own_midnight = midnight[: len(catalog.ids), None]
    day_end, horizon, next_day_end = (
        supply.until(time)[account, 0]
        for time in (own_midnight, int(knots_from(now)[-1]), own_midnight + DAY)
    )
    bridge = tomorrow * share_of(horizon - day_end, next_day_end - day_end)
    allowance = np.full((*catalog.limit.shape, 2), np.inf)
    allowance[account, counter] = np.stack([today, bridge], axis=1)
    return allowance
