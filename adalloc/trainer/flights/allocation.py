"""The LP of whole flights: deliver what is owed, highest priority first, and then earn most.

Priorities are in the one LP. A higher tier's wins carry a bonus that exceeds any difference in
value, so it gets all that strict priority would give it, and among the ways to get that takes the
one that costs the lower tiers least. The bonus is written as a price that may fall below zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.dual import Problem, shares, solve, surpluses
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.counters import IMPRESSIONS, IS_TOTAL, MONEY, UNIT_OF
from adalloc.model.money import NO_LIMIT
from adalloc.trainer.flights.forecast import FlightForecast
from adalloc.trainer.flights.limits import Limits, booked_limits, limits_on

_SMOOTHINGS = (0.1, 0.025, 0.006)  # a warm start leaves out the first
_STEPS = 60


@dataclass(frozen=True)
class Allocation:
    use: Floats  # by campaign, period and unit
    price: Floats  # by resource: a total's, or a daily limit's for today
    every_price: Floats  # by limit, for another solution to start from
    surcharge: Floats  # by soft limit: the price of passing it
    share: Floats  # by bid, of its event
    could_win: Flags  # by bid: whether it would win by paying no price, while the others pay


class FlightProblem:
    """`left` is by resource."""

    def __init__(self, forecast: FlightForecast, left: Floats) -> None:
        self.forecast, self.left, self._catalog = forecast, left, forecast.catalog
        self.booked = booked_limits(forecast, left)
        offered = forecast.eligible.sum(axis=1)
        self._offered = np.asarray(members_of(self._catalog) @ offered)
        self._value = offered[:, MONEY] + offered[:, IMPRESSIONS] * self._catalog.penalty

    @cached_property
    def worth(self) -> Floats:
        """By account and unit: the mean value that comes with one."""
        value = members_of(self._catalog) @ self._value
        return np.asarray(np.maximum(value, 1)[:, None] / np.maximum(self._offered, 1))

    def solve(
        self,
        start: Allocation | Floats | None = None,
        soft: tuple[Limits, Floats] | None = None,
        deviations: Floats | float | None = None,
        steps: int = _STEPS,
    ) -> Allocation:
        """`start` may be a price for each resource. `soft` has limits that may be passed, each at a
        price, and `deviations` moves the traffic as `FlightForecast.moved` does."""
        forecast = self.forecast if deviations is None else self.forecast.moved(deviations)
        problem = self._problem(forecast, soft)
        booked, prices = self.booked, None
        if isinstance(start, Allocation):
            prices = np.pad(start.every_price, (0, len(problem.limit) - len(start.every_price)))
        elif start is not None:
            prices = np.zeros(len(problem.limit))
            prices[: len(booked.owner)] = start[booked.owner]
        price = solve(problem, _SMOOTHINGS[start is not None :], prices, steps).price

        bids = forecast.bids
        unpriced = problem.terms(self._lowest(len(price)))[bids.column]
        best = np.repeat(surpluses(problem, bids, price), np.diff(bids.starts))
        share = shares(problem, bids, price, _SMOOTHINGS[-1])
        return Allocation(
            use=forecast.use(share),
            price=price[: len(booked.owner)][booked.period == 0],
            every_price=price,
            surcharge=price[len(price) - len(soft[1]) :] if soft else np.zeros(0),
            share=share,
            could_win=bids.price * unpriced[:, 0] + unpriced[:, 1] >= best - 1e-6,
        )

    def is_binding(self, price: Floats) -> Flags:
        """By resource: whether at this price it turns away bids that it could win."""
        return np.asarray(price > self._precedence[0] + 1e-9)

    def _problem(self, forecast: FlightForecast, soft: tuple[Limits, Floats] | None) -> Problem:
        _, unlimited, bonus = self._precedence
        limits = [self.booked, unlimited, *(soft[:1] if soft else [])]
        account, counter = self._catalog.resources
        # High enough to shut out any bid, whatever its bonus.
        most = 4 * (self._tier_bonus.max(initial=0) + self.forecast.bids.price.max(initial=1))
        most += 4 * self._catalog.penalty.max(initial=0)
        per_win = self._offered / np.maximum(self._offered[:, IMPRESSIONS, None], 1e-9)
        shut = most / np.maximum(per_win[account, UNIT_OF[counter]], 1)
        highest = [shut[self.booked.owner], -bonus]
        limit = np.concatenate([each.amount for each in limits])
        problem = Problem(
            parts=[forecast.bids],
            bonus=np.repeat(self._catalog.penalty, forecast.periods).astype(np.float64),
            uses=sparse.vstack([each.uses for each in limits], format="csr"),
            limit=limit,
        )
        highest += [soft[1]] if soft else []
        return replace(problem, lowest=self._lowest(len(limit)), highest=np.concatenate(highest))

    def _lowest(self, limits: int) -> Floats:
        by_resource, _, bonus = self._precedence
        lowest = np.concatenate([by_resource[self.booked.owner], -bonus])
        return np.pad(lowest, (0, limits - len(lowest)))

    @cached_property
    def _tier_bonus(self) -> Floats:
        """By campaign, for each win. A share of voice ranks just above the rest of its tier."""
        catalog = self._catalog
        standing = 2 * catalog.priority + (catalog.share_of_voice > 0)
        rank = np.unique(standing, return_inverse=True)[1]
        return np.asarray(2.0 * rank * self.worth[: len(rank), IMPRESSIONS].max(initial=0))

    @cached_property
    def _precedence(self) -> tuple[Floats, Limits, Floats]:
        """Where the bonus goes: on one limit of each campaign, as its lowest price by resource.

        A campaign with no limit of its own gets one that is only there to carry a fixed bonus.
        """
        catalog, bonus = self._catalog, self._tier_bonus
        campaigns = len(catalog.ids)
        money = self._offered[:campaigns, MONEY]
        per_micro = bonus * self._offered[:campaigns, IMPRESSIONS] / np.maximum(money, 1)
        account, counter = catalog.resources
        carrier = _carriers(account, counter, money > 0)
        carried = np.flatnonzero(carrier != NONE)
        lowest = np.zeros(len(account))
        in_money = UNIT_OF[counter[carrier[carried]]] == MONEY
        lowest[carrier[carried]] = -np.where(in_money, per_micro[carried], bonus[carried])

        rest = np.flatnonzero((carrier == NONE) & (bonus > 0))
        shared = catalog.advertiser[rest]
        in_money = (shared != NONE) & (catalog.limit[shared] != NO_LIMIT).any(1) & (money[rest] > 0)
        opens = np.tile(np.arange(self.forecast.periods) == 0, (len(rest), 1))
        unit = np.where(in_money, MONEY, IMPRESSIONS)
        unlimited = limits_on(self.forecast, rest, unit, np.zeros(opens.shape), opens)
        return lowest, unlimited, np.where(in_money, per_micro[rest], bonus[rest])


def _carriers(account: Ints, counter: Ints, pays: Flags) -> Ints:
    """By campaign: a resource of its own or NONE, impressions before money and totals first."""
    counts = UNIT_OF[counter] == IMPRESSIONS
    own = np.flatnonzero(account < len(pays))
    own = own[counts[own] | pays[account[own]]]
    own = own[np.lexsort((IS_TOTAL[counter[own]], counts[own]))]
    carrier = np.full(len(pays), NONE)
    carrier[account[own]] = own  # the last one listed for a campaign stays
    return carrier
