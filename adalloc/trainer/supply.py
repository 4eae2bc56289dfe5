"""How each account's eligible traffic is spread over the weeks ahead.

This is what an `even` budget follows, and what a total limit is shared out by over its flight.
"""

import numpy as np

from adalloc.compiled import compiled
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY, DAY, FOREVER, local_time
from adalloc.solver.incidence import members_of
from adalloc.trainer.forecast import Forecast
from adalloc.trainer.history import WEEK
from adalloc.trainer.traffic import Traffic

_LONGEST_FLIGHT = 3650 * DAY
_PRIOR_BIDS = 20  # a campaign with few sampled bids is taken to follow traffic as a whole


class Supply:
    """A week from `first_bucket`, repeating. `traffic` must cover the first day of it."""

    def __init__(self, catalog: Catalog, forecast: Forecast, traffic: Traffic, first_bucket: int):
        self._catalog = catalog
        self._members = members_of(catalog)
        self._start = first_bucket * BUCKET
        campaigns = len(catalog.ids)
        buckets = range(first_bucket, first_bucket + WEEK)
        volume = forecast.volumes(buckets).reshape(7, -1) + 1e-9

        offered = _offered(*traffic, first_bucket, campaigns)
        offered += _PRIOR_BIDS * volume[0] / max(traffic.batch.size, 1) + 1e-12
        weekly = (offered[:, None, :] * (volume / volume[0])).reshape(campaigns, WEEK)
        weekly[catalog.paused] = 0
        scheduled = ~catalog.schedule.all(axis=1)
        for zone in np.unique(catalog.zone[:campaigns][scheduled]):
            moments = [local_time(bucket, catalog.zones[zone]) for bucket in buckets]
            hours = [moment.weekday() * 24 + moment.hour for moment in moments]
            there = np.flatnonzero(scheduled & (catalog.zone[:campaigns] == zone))
            weekly[there] *= catalog.schedule[there][:, hours]
        self._reach = cumulative(weekly)

    @property
    def open_ended(self) -> Flags:
        """By account: whether some campaign of it has no end."""
        return np.asarray(self._members @ (self._catalog.flight[:, 1] == FOREVER) > 0)

    def until(self, times: Ints | int) -> Floats:
        """By account: eligible traffic before each time, from an arbitrary origin.

        `times` is one time, a row of times, or a column with a time for each campaign.
        """
        flight = self._catalog.flight
        latest = self._start + _LONGEST_FLIGHT
        within = np.minimum(np.clip(times, flight[:, :1], flight[:, 1:]), latest)
        weeks, position = np.divmod(np.maximum(within - self._start, -DAY) / BUCKET, WEEK)
        bucket = position.astype(np.int64)
        before, after = (np.take_along_axis(self._reach, bucket + step, axis=1) for step in (0, 1))
        reach = weeks * self._reach[:, -1:] + before + (after - before) * (position - bucket)
        return np.asarray(self._members @ reach)


def share_of(part: Floats, whole: Floats) -> Floats:
    return np.clip(np.divide(part, whole, out=np.zeros(part.shape), where=whole > 1e-15), 0, 1)


def cumulative(by_bucket: Floats) -> Floats:
    """Along each row, the sum before each bucket and after the last."""
    sums = np.zeros((len(by_bucket), by_bucket.shape[1] + 1))
    np.cumsum(by_bucket, axis=1, out=sums[:, 1:])
    return sums


@compiled
def _offered(batch: Batch, weight: Floats, first_bucket: int, campaigns: int) -> Floats:
    """By campaign and bucket of the first day: how many events it bids for."""
    offered = np.zeros((campaigns, BUCKETS_A_DAY))
    for event, time in enumerate(batch.time):
        bucket = time // BUCKET - first_bucket
        if bucket < BUCKETS_A_DAY:
            for bid in range(batch.starts[event], batch.starts[event + 1]):
                offered[batch.campaign[bid], bucket] += weight[event]
    return offered
