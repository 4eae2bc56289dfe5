"""How each account's eligible traffic is spread over today and tomorrow."""

import numpy as np

from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, local_time
from adalloc.trainer.forecasting.forecast import Forecast

_DAYS_BEFORE, _DAYS = 2, 5  # enough for any zone's today and tomorrow


class Supply:
    def __init__(self, catalog: Catalog, forecast: Forecast) -> None:
        now = forecast.now
        self._catalog, self._members = catalog, members_of(catalog)
        campaigns, first = len(catalog.ids), now // BUCKET - _DAYS_BEFORE * BUCKETS_A_DAY
        self._start = first * BUCKET
        buckets = range(first, first + _DAYS * BUCKETS_A_DAY)
        # A campaign with no traffic in the forecast follows the clock.
        events = forecast.bidders @ forecast.volumes(np.array(buckets)) + 1e-9
        events[catalog.paused] = 0
        scheduled = ~catalog.schedule.all(axis=1)
        for zone in np.unique(catalog.zone[:campaigns][scheduled]):
            moments = [local_time(bucket, catalog.zones[zone]) for bucket in buckets]
            hours = [moment.weekday() * 24 + moment.hour for moment in moments]
            there = np.flatnonzero(scheduled & (catalog.zone[:campaigns] == zone))
            events[there] *= catalog.schedule[there][:, hours]
        self._reach = cumulative(events)
        dawn, midnight = (self.until(at[:campaigns, None]) for at in catalog.day_bounds(now))
        self._at_dawn = dawn
        self.today: Floats = (midnight - dawn)[:, 0]  # by account, for the whole of its local day

    def until(self, times: Ints | int) -> Floats:
        """By account: eligible traffic before each time, from an arbitrary origin.

        `times` is one time, a row of times, or a column with a time for each campaign.
        """
        within = np.clip(times, self._catalog.flight[:, :1], self._catalog.flight[:, 1:])
        position = np.clip((within - self._start) / BUCKET, 0, _DAYS * BUCKETS_A_DAY - 1)
        bucket = position.astype(np.int64)
        before, after = (np.take_along_axis(self._reach, bucket + step, axis=1) for step in (0, 1))
        return np.asarray(self._members @ (before + (after - before) * (position - bucket)))

    def elapsed(self, times: Ints) -> Floats:
        """By account: the share of today's eligible traffic that comes before each time."""
        return share_of(self.until(times) - self._at_dawn, self.today[:, None])


def share_of(part: Floats, whole: Floats) -> Floats:
    return np.clip(
        np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 1e-15),
        0,
        1,
    )


def cumulative(by_bucket: Floats) -> Floats:
    """Along each row, the sum before each bucket and after the last."""
    sums = np.zeros((len(by_bucket), by_bucket.shape[1] + 1))
    np.cumsum(by_bucket, axis=1, out=sums[:, 1:])
    return sums
