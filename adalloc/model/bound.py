"""The prices at which one UTC day's optimum is bounded from above.

For any prices p ≥ 0, no allocation earns more than Σ limit × p plus the sum, over impressions, of
the best surplus max(0, value − p × use). Workers add up that surplus over all traffic. The prices
are pinned once a day; before that they count as zero, which can only raise the sum.
"""

import msgspec
import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import NONE, TOTAL_MONEY, Catalog
from adalloc.model.periods import DAY, SLOT
from adalloc.model.plan import positions


class Tally(msgspec.Struct):
    """Sums over every event of one UTC day."""

    events: int = 0
    value: int = 0
    surplus: int = 0


class BoundPrices(msgspec.Struct, tag_field="format", tag=1):
    """One day's pinned prices."""

    day: int  # days since 1970
    resources: list[str]
    price: list[float]
    allowance: list[float]  # the day's share of each limit, used for total limits
    elapsed: list[float]  # the share of the day's forecast traffic gone by at each slot's edge

    def by_campaign(self, catalog: Catalog) -> Floats:
        """What a micro and what an impression cost each campaign."""
        return campaign_prices(catalog, self._aligned(self.price, catalog))

    def limits_worth(self, catalog: Catalog, used: Ints, time: int) -> float:
        """Σ limit × p, with the limits prorated to this time of the day.

        A limit counts in proportion to the traffic gone by, or at what has been used of it today
        if that is more, so that what was served is among the allocations that are bounded.
        """
        account, counter = catalog.resources
        allowance = np.where(
            counter < TOTAL_MONEY,
            catalog.limit[account, counter],
            self._aligned(self.allowance, catalog),
        )
        share = np.interp((time - self.day * DAY) / SLOT, range(len(self.elapsed)), self.elapsed)
        limit = np.maximum(allowance * share, used[account, counter % 2])
        return float(limit @ self._aligned(self.price, catalog))

    def _aligned(self, values: list[float], catalog: Catalog) -> Floats:
        return np.array([*values, 0.0])[positions(catalog.resource_names, self.resources)]


def campaign_prices(catalog: Catalog, price: Floats) -> Floats:
    """Add up resource prices into what a micro and what an impression cost each campaign."""
    by_counter = np.zeros(catalog.limit.shape)
    by_counter[catalog.resources] = price
    by_unit = by_counter[:, :2] + by_counter[:, 2:]
    shared = np.where((catalog.advertiser != NONE)[:, None], by_unit[catalog.advertiser], 0)
    return by_unit[: len(catalog.ids)] + shared
