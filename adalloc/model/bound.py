"""The prices at which one UTC day's optimum is bounded from above.

For any prices p ≥ 0, no allocation earns more than Σ limit × p plus the sum, over impressions, of
the best surplus max(0, value − p × use). Workers add up that surplus over all traffic. The prices
are pinned once a day; before that they count as zero, which can only raise the sum.
"""

import msgspec
import numpy as np

from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import DAILY_COUNTERS, IS_TOTAL, TOTAL_COUNTERS, UNIT_OF
from adalloc.model.periods import DAY, HOUR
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
    due: bytes  # by resource, as float32: the share of it that is due by each hour from 0 to 24

    def by_campaign(self, catalog: Catalog) -> Floats:
        """What a micro and what an impression cost each campaign."""
        rows = positions(catalog.resource_names, self.resources)
        return campaign_prices(catalog, np.array([*self.price, 0.0])[rows])

    def limits_worth(self, catalog: Catalog, used: Ints, time: int) -> float:
        """Σ limit × p, with the limits prorated to this time of the day.

        A limit counts at the share that the best allocation of the day's forecast has used by
        now; or at what has really been used if that is more, so that what was served is among the
        allocations that are bounded.
        """
        account, counter = catalog.resources
        rows = positions(catalog.resource_names, self.resources)
        priced = rows >= 0
        # A limit that has since been removed still priced the earlier traffic, so it still counts.
        allowance, taken = np.array(self.allowance), np.zeros(len(self.resources))
        daily = priced & (~IS_TOTAL[counter])
        allowance[rows[daily]] = catalog.limit[account[daily], counter[daily]]
        taken[rows[priced]] = used[account[priced], UNIT_OF[counter[priced]]]
        hour, part = divmod(min(max(time - self.day * DAY, 0), DAY - 1), HOUR)
        due = np.frombuffer(self.due, "<f4").reshape(-1, 25).astype(np.float64)
        share = due[:, hour] + (due[:, hour + 1] - due[:, hour]) * part / HOUR
        return float(np.maximum(allowance * share, taken) @ np.array(self.price))


def campaign_prices(catalog: Catalog, price: Floats) -> Floats:
    """Add up resource prices into what a micro and what an impression cost each campaign."""
    by_counter = np.zeros(catalog.limit.shape)
    by_counter[catalog.resources] = price
    by_unit = by_counter[:, DAILY_COUNTERS] + by_counter[:, TOTAL_COUNTERS]
    shared = np.where((catalog.advertiser != NONE)[:, None], by_unit[catalog.advertiser], 0)
    return by_unit[: len(catalog.ids)] + shared
