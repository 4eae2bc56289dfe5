"""One day as the papers' instance: its capacities, the traffic left in it, and a plan for it.

The papers have one run with fixed capacities. Here the run is the day, which with campaigns in
several time zones means the time between one account's midnight and the next of any account.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from adalloc.allocators.award import BatchState
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import COUNTERS, DAILY_COUNTERS, UNIT_OF, by_unit
from adalloc.model.money import NO_LIMIT
from adalloc.model.plan import Plan
from adalloc.model.plan_input import PlanInput

# The two measures of a win. They are also the daily counters.
MONEY, WINS = range(2)

TICKS = 2.0**32  # notes are whole numbers, so a fraction is kept in this many parts


@dataclass(frozen=True)
class RestOfDay:
    """The traffic expected before the next midnight, and what may be used on it."""

    catalog: Catalog
    traffic: Batch
    weight: Floats
    # By account and measure.
    used: Ints  # so far today
    left: Floats  # under its tightest limit, or inf

    @classmethod
    def of(cls, plan_input: PlanInput) -> Self:
        batch, allowance = plan_input.traffic, plan_input.allowance[:, :, 0]
        left = by_unit(np.minimum, allowance)
        whole = cls(
            plan_input.catalog, batch, plan_input.weight, plan_input.used[:, DAILY_COUNTERS], left
        )
        # An account whose own day goes on keeps a share for the traffic that it will still see.
        ends, end_of = np.unique(plan_input.midnight, return_inverse=True)
        offered = np.stack([whole.offered(batch.time < end)[:, WINS] for end in ends])
        own = offered[end_of, np.arange(len(left))]
        share = np.divide(offered[0], own, out=np.ones(len(own)), where=offered[0] > 0)
        return replace(whole.take(np.flatnonzero(batch.time < ends[0])), left=left * share[:, None])

    @property
    def requests(self) -> float:
        return float(self.weight.sum())

    @property
    def value(self) -> Ints:
        """By bid: its price, and the penalty that it avoids."""
        return self.traffic.use + self.catalog.penalty[self.traffic.campaign]

    def take(self, events: Array) -> Self:
        return replace(self, traffic=self.traffic.take(events), weight=self.weight[events])

    def thinned(self, most: int) -> Self:
        """At most so many events, evenly spaced and reweighted to stand for all."""
        part = self.take(np.arange(0, self.traffic.size, max(1, -(-self.traffic.size // most))))
        return replace(part, weight=part.weight * self.requests / (part.requests or 1.0))

    def offered(self, share: Array | float = 1.0) -> Floats:
        """By account and measure: the use of every bid, each winning this share of its event."""
        return self.use((self.weight * share)[self.traffic.event])

    def use(self, wins: Floats) -> Floats:
        """By account and measure: the use if each bid won this many times."""
        campaign, shared = self.traffic.campaign, self.catalog.advertiser
        amounts = (wins * self.traffic.use, wins)
        sums = [np.bincount(campaign, amount, len(self.left)) for amount in amounts]
        use = np.stack(sums, axis=1).astype(np.float64)
        members = np.flatnonzero(shared != NONE)
        np.add.at(use, shared[members], use[members])
        return use


def span_of(plan: Plan | None, catalog: Catalog) -> range:
    """The times at which every account is in the day that a plan was made for."""
    if plan is None or not catalog.ids:
        return range(0)
    starts, ends = catalog.day_bounds(plan.made_at)
    return range(starts.max(), ends.min())


def starts_within(batch: Batch, span: range) -> bool:
    """A batch never crosses a midnight, so its first event speaks for all."""
    return batch.size > 0 and int(batch.time[0]) in span


@compiled_in_place
def capacity(state: BatchState, account: int, measure: int) -> int:
    """What the tightest limit left of a measure when the account's day began."""
    least = NO_LIMIT
    for counter in range(COUNTERS):
        if UNIT_OF[counter] == measure and state.limit[account, counter] < NO_LIMIT:
            before_today = state.used[account, counter] - state.used[account, measure]
            least = min(least, state.limit[account, counter] - before_today)
    return least


@compiled_in_place
def bid_size(state: BatchState, account: int, price: int) -> float:
    """The largest fraction of one of an account's capacities that a win at this price takes."""
    fraction = 0.0
    for measure in (MONEY, WINS):
        room, use = capacity(state, account, measure), price if measure == MONEY else 1
        if use > 0 and room < NO_LIMIT:
            fraction = max(fraction, use / room if room > 0 else math.inf)
    return fraction
