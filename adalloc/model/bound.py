"""The prices at which one UTC day's optimum is bounded from above.

For any prices p ≥ 0, no allocation earns more than Σ limit × p plus the sum, over impressions, of
the best surplus max(0, value − p × use). Workers add up that surplus over all traffic, and count a
limit that has no price yet at zero, which can only raise the sum.

A sum cannot be priced again once the day turns out otherwise than forecast. So workers keep one
for each of a few sets of prices, and the least of those bounds counts. A set changes only when the
limits do, and hindsight may then use a limit at the dearest price that it has had.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from adalloc.model.arrays import Floats
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import DAILY_COUNTERS, IS_DAILY, TOTAL_COUNTERS, UNIT_OF, by_unit
from adalloc.model.due import due_between
from adalloc.model.ledger import TOTAL, Ledger
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan import Plan, positions

HOURS = DAY // HOUR
# Each set of prices is the dual of the day's forecast with all limits scaled by one of these.
LIMIT_SCALES = (1.0, 0.8, 1.1, 1.25, 1.6)
PRICE_SETS = len(LIMIT_SCALES)


class DayLimits(NamedTuple):
    """By resource of a catalog, for one UTC day."""

    allowance: Floats  # a daily limit, or the day's part of a total
    taken: Floats


def day_limits(
    catalog: Catalog, plan: Plan | None, ledger: Ledger, opening: Ledger | None, now: int, day: int
) -> DayLimits:
    """`opening` has the totals from before the day's first event; None if that is still to come."""
    account, counter = catalog.resources
    used = ledger.used(catalog, now)
    taken = np.zeros_like(used[:, TOTAL_COUNTERS])
    if opening is not None:
        taken = used[:, TOTAL_COUNTERS] - opening.table(TOTAL, catalog.ledger_rows)[catalog.row]
    if day == now // DAY:  # the date's own table is exact, and survives a rebuild
        in_utc = np.array([zone == "UTC" for zone in catalog.zones], np.bool_)[catalog.zone]
        taken = np.where(in_utc[:, None], used[:, DAILY_COUNTERS], taken)
    taken = taken[account, UNIT_OF[counter]]
    before = np.where(IS_DAILY[counter], 0, np.maximum(used[account, counter] - taken, 0))
    planned = (plan.flights, plan.resource_rows(catalog)) if plan else ()
    allowance = due_between(catalog, before, day * DAY, (day + 1) * DAY, *planned)
    return DayLimits(allowance=allowance, taken=taken.astype(np.float64))


class Tally(msgspec.Struct):
    """Sums over every event of one UTC day."""

    events: int = 0
    value: int = 0
    surplus: int = 0  # at the first set of prices
    surplus_1: int = 0
    surplus_2: int = 0
    surplus_3: int = 0
    surplus_4: int = 0
    events_in_all_sets: int = 0  # on the day of an upgrade, the first release's are in one set
    revenue: int = 0  # what has been billed
    unshown: int = 0  # wins that were held, and have not been billed as impressions

    @property
    def surpluses(self) -> list[int]:
        """At those sets of prices that every event was counted at."""
        others = [self.surplus_1, self.surplus_2, self.surplus_3, self.surplus_4]
        return [self.surplus, *others] if self.events_in_all_sets == self.events else [self.surplus]


class EarlierPrice(msgspec.Struct, array_like=True, frozen=True):
    row: int  # in `BoundPrices.resources`
    price: float
    allowance: float  # while that price stood


class PriceSet(msgspec.Struct):
    price: list[float]  # by row
    earlier: list[EarlierPrice] = []

    def worth(self, limit: Floats) -> float:
        uses = earlier_uses(self.earlier, limit)
        dearer = sum(amount * max(0, price - self.price[row]) for row, price, amount in uses)
        return float(limit @ np.array(self.price) + dearer)


class BoundPrices(msgspec.Struct, tag_field="format", tag=1):
    """One day's prices. A limit that has been removed stays, since it priced earlier traffic."""

    day: int  # days since 1970
    resources: list[str]
    price: list[float]  # of the first set
    allowance: list[float]  # when the prices were chosen
    due: bytes  # by resource, as float32: the share of it that is due by each hour from 0 to 24
    campaigns_version: int = 0  # that they were chosen for
    sets: list[PriceSet] = []  # none from the first release
    revision: int = 0

    @property
    def all_sets(self) -> list[PriceSet]:
        return self.sets or PRICE_SETS * [PriceSet(self.price)]

    def by_campaign(self, catalog: Catalog) -> Floats:
        """By campaign, unit and set: what a micro or an impression costs it."""
        rows = positions(catalog.resource_names, self.resources)
        prices = (np.append(each.price, 0.0)[rows] for each in self.all_sets)
        return np.stack([campaign_prices(catalog, price) for price in prices], axis=-1)

    @property
    def due_shares(self) -> Floats:
        return np.frombuffer(self.due, "<f4").reshape(-1, HOURS + 1).astype(np.float64)

    def due_by(self, time: int) -> Floats:
        """By resource, the share of its allowance."""
        hour, part = divmod(min(max(time - self.day * DAY, 0), DAY - 1), HOUR)
        due = self.due_shares
        return np.asarray(due[:, hour] + (due[:, hour + 1] - due[:, hour]) * part / HOUR)

    def optimum_at_most(self, tally: Tally, catalog: Catalog, limits: DayLimits, time: int) -> int:
        """The bound, with the limits prorated to this time of the day.

        A limit counts at the share that the best allocation of the day's forecast has used by
        now; or at what has really been used if that is more, so that what was served is among the
        allocations that are bounded.
        """
        rows = positions(catalog.resource_names, self.resources)
        priced = rows != NONE
        allowance, taken = np.array(self.allowance), np.zeros(len(self.resources))
        allowance[rows[priced]], taken[rows[priced]] = (each[priced] for each in limits)
        prorated = np.maximum(allowance * self.due_by(time), taken)
        sums = zip(tally.surpluses, self.all_sets, strict=False)
        return min(surplus + math.ceil(prices.worth(prorated)) for surplus, prices in sums)


def earlier_uses(earlier: list[EarlierPrice], limit: Floats) -> list[tuple[int, float, float]]:
    """The dearest way to have used the limits at earlier prices: rows, prices and amounts."""
    used, uses = np.zeros(len(limit)), []
    for each in sorted(earlier, key=lambda each: -each.price):
        if (amount := min(each.allowance, limit[each.row]) - used[each.row]) > 0:
            uses.append((each.row, each.price, float(amount)))
            used[each.row] += amount
    return uses


def campaign_prices(catalog: Catalog, price: Floats) -> Floats:
    """Add up resource prices into what a micro and what an impression cost each campaign."""
    by_counter = np.zeros(catalog.limit.shape)
    by_counter[catalog.resources] = price
    own = by_unit(np.add, by_counter)
    shared = np.where((catalog.advertiser != NONE)[:, None], own[catalog.advertiser], 0)
    return np.asarray(own[: len(catalog.ids)] + shared)
