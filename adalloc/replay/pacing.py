"""How closely delivery followed each campaign's own eligible traffic.

A campaign's error for a local day is the largest gap, over the hours, between its cumulative share
of the day's delivery and its cumulative share of what it was offered. Both are in impressions for
a campaign with only impression limits or a rate by the day, and in money otherwise.
"""

from datetime import date

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.engine.decide import Outcome
from adalloc.engine.tally import was_on_offer
from adalloc.model.arrays import Codes, Flags, Floats, Ints, distinct
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.periods import BUCKET, HOUR, day_start

_HOURS = 25
_OFFERED, _DELIVERED, _SPENT = range(3)


class PacingMeter:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._counted = catalog.counts_impressions[: len(catalog.ids)] | (catalog.day_rate > 0)
        self._open: dict[date, Floats] = {}
        self._error = np.zeros(len(catalog.ids))  # summed over days, times the day's spend
        self._weight = np.zeros(len(catalog.ids))

    def add(self, batch: Batch, outcome: Outcome) -> None:
        catalog = self._catalog
        buckets, bucket = distinct(batch.time // BUCKET)
        dates = np.array([catalog.dates(at * BUCKET) for at in buckets], object)
        for day in sorted(set(dates.ravel())):
            starts = np.array([day_start(day, zone) for zone in catalog.zones])
            hours = np.where(
                dates == day, (np.array(buckets)[:, None] * BUCKET - starts) // HOUR, NONE
            )
            if day not in self._open:
                self._open[day] = np.zeros((len(catalog.ids), _HOURS, 3))
            won = outcome.obstacle, outcome.bid, outcome.charge
            _add(batch, *won, bucket, hours, catalog.zone, self._counted, self._open[day])

    def close_before(self, first_open: date) -> None:
        for day in [day for day in self._open if day < first_open]:
            reached = self._open.pop(day).cumsum(axis=1)
            share = reached / np.maximum(reached[:, -1:], 1)
            gap = np.abs(share[..., _DELIVERED] - share[..., _OFFERED]).max(axis=1)
            self._error += gap * reached[:, -1, _SPENT]
            self._weight += reached[:, -1, _SPENT]

    def errors(self) -> tuple[Floats, float]:
        """By campaign and overall, as means weighted by spend."""
        self.close_before(date.max)
        overall = self._error.sum() / max(self._weight.sum(), 1)
        return self._error / np.maximum(self._weight, 1), float(overall)


@compiled_in_place
def _add(
    batch: Batch,
    obstacle: Codes,
    winner: Ints,
    charged: Ints,
    bucket: Ints,
    hours: Ints,
    zone: Ints,
    counted: Flags,
    sums: Floats,
) -> None:
    for event in range(len(batch.time)):
        share = 1 / max(1, batch.slots[event]) if len(batch.slots) else 1.0  # it may win only one
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            campaign = batch.campaign[bid]
            hour = min(hours[bucket[event], zone[campaign]], _HOURS - 1)
            if hour != NONE and was_on_offer(batch, obstacle, event, bid):
                sums[campaign, hour, _OFFERED] += share * (
                    1 if counted[campaign] else batch.use[bid]
                )
                if winner[event] == bid:
                    sums[campaign, hour, _DELIVERED] += 1 if counted[campaign] else charged[event]
                    sums[campaign, hour, _SPENT] += charged[event]
