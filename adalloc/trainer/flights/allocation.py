"""The LP of whole flights: deliver what is owed, highest priority first, and then earn most.

Priorities are in the one LP. A higher tier's wins carry a bonus that exceeds any difference in
value, so it gets all that strict priority would give it, and among the ways to get that takes the
one that costs the lower tiers least. The bonus is written as a price that may fall below zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.solver.dual import Problem, amounts, shares, solve, surpluses
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, IS_DAILY, IS_TOTAL, MONEY, UNIT_OF, UNITS
from adalloc.model.periods import DAY
from adalloc.trainer.flights.forecast import FlightForecast
from adalloc.trainer.pricing import SMOOTHINGS
from adalloc.trainer.traffic import sums_by

_STEPS = 60


class Limits(NamedTuple):
    """Each is on one unit of one account, over some of the periods."""

    uses: Any  # these four are as in `allocators.solver.dual.Problem`
    amount: Floats
    lowest: Floats
    highest: Floats
    owner: Ints  # which of those given to `FlightProblem.limits` it belongs to
    period: Ints  # its first


@dataclass(frozen=True)
class Allocation:
    problem: "FlightProblem"
    use: Floats  # by campaign, period and unit
    price: Floats  # by resource: a total's, or a daily limit's for today
    every_price: Floats  # by limit, the soft ones last
    share: Floats  # by bid, of its event
    could_win: Flags  # by bid: whether it would win by paying no price, while the others pay


class FlightProblem:
    """`left` is by resource: what remains of it in its present window."""

    def __init__(self, forecast: FlightForecast, left: Floats) -> None:
        self.forecast, self.left, catalog = forecast, left, forecast.catalog
        (account, counter), members = catalog.resources, members_of(catalog)
        own = forecast.eligible.sum(axis=1)
        offered = members @ own
        value = members @ (own[:, MONEY] + own[:, IMPRESSIONS] * catalog.penalty)
        worth = np.maximum(value, 1)[:, None] / np.maximum(offered, 1)
        self.worth: Floats = worth[account, UNIT_OF[counter]]  # the mean value of a unit of it
        per_win = np.maximum(offered / np.maximum(offered[:, IMPRESSIONS, None], 1e-9), 1)

        # The bonus goes on one limit of each campaign, as its lowest price. A campaign with no
        # limit of its own gets one that is only there to carry it.
        bonus = 2.0 * tiers_of(catalog) * worth[: len(own), IMPRESSIONS].max(initial=0)
        carrier = _carriers(account, counter, own[:, MONEY] > 0)
        shares_limit = np.isin(catalog.advertiser, account)
        unit = np.where(shares_limit & (own[:, MONEY] > 0), MONEY, IMPRESSIONS)
        carried, rest = carrier != NONE, np.flatnonzero((carrier == NONE) & (bonus > 0))
        unit[carried] = UNIT_OF[counter[carrier[carried]]]
        lowest = -bonus / per_win[np.arange(len(own)), unit]
        self._lowest = sums_by(carrier[carried], lowest[carried], len(account))
        opens = np.tile(np.arange(forecast.periods) == 0, (len(rest), 1))
        fixed = lowest[rest], lowest[rest]
        self._carrying = self.limits(rest, unit[rest], np.zeros(opens.shape), opens, fixed)

        # High enough to shut out any bid, whatever its bonus.
        most = 4 * sum(x.max(initial=1) for x in (bonus, forecast.bids.price, catalog.penalty))
        prices = self._lowest, most / per_win[account, UNIT_OF[counter]]
        self.booked = self.limits(account, UNIT_OF[counter], *_windows(forecast, left), prices)

    def limits(
        self, account: Ints, unit: Ints, amount: Floats, opens: Flags, prices: tuple[Floats, Floats]
    ) -> Limits:
        """For each account and unit given, a limit starts in every period that `opens` one.

        It has that period's amount, and lasts until the next. An infinite amount is no limit.
        `prices` are the lowest and the highest.
        """
        periods, eligible = self.forecast.periods, self.forecast.eligible.ravel()
        number = (opens.cumsum() - 1).reshape(opens.shape)
        finite = np.isfinite(amount[opens])
        owner, first = (each[finite] for each in np.nonzero(opens))
        members = members_of(self.forecast.catalog)[account].tocoo()
        rows = np.where(finite, finite.cumsum() - 1, NONE)[number][members.row]
        columns = (members.col[:, None] * periods + np.arange(periods)) * UNITS
        columns += unit[members.row, None]
        counts = (rows != NONE) & (eligible[columns] > 0)
        entries = np.ones(counts.sum()), (rows[counts], columns[counts])
        uses = sparse.csr_array(entries, shape=(len(owner), len(eligible)))
        return Limits(uses, amount[owner, first], prices[0][owner], prices[1][owner], owner, first)

    def solve(
        self,
        start: Allocation | Floats | None = None,
        soft: Sequence[Limits] = (),
        change: Floats | None = None,
        steps: int = _STEPS,
    ) -> Allocation:
        """`start` may be a price for each resource. A `soft` limit may be passed at its highest
        price, and `change` moves the traffic as `FlightForecast.moved` does."""
        forecast, booked = self.forecast, self.booked
        bids = forecast.bids if change is None else forecast.moved(change)
        uses, *columns = zip(booked, self._carrying, *soft, strict=True)
        limit, lowest, highest, _, _ = map(np.concatenate, columns)
        penalty = np.repeat(forecast.catalog.penalty, forecast.periods).astype(np.float64)
        problem = Problem([bids], penalty, sparse.vstack(uses, "csr"), limit, lowest, highest)
        if start is not None:
            start = start.every_price if isinstance(start, Allocation) else start[booked.owner]
            start = np.pad(start, (0, len(limit) - len(start)))
        price = solve(problem, SMOOTHINGS[start is not None :], start, steps).price

        share = shares(problem, bids, price, SMOOTHINGS[-1])
        unpriced = problem.terms(lowest)[bids.column]
        best = surpluses(problem, bids, price)[forecast.event]
        return Allocation(
            problem=self,
            use=amounts(bids, share, len(penalty)).reshape(forecast.eligible.shape),
            price=price[: len(booked.owner)][booked.period == 0],
            every_price=price,
            share=share,
            could_win=bids.price * unpriced[:, 0] + unpriced[:, 1] >= best - 1e-6,
        )

    def is_binding(self, price: Floats) -> Flags:
        """By resource: whether at this price it turns away bids that it could win."""
        return np.asarray(price > self._lowest + 1e-9)


def tiers_of(catalog: Catalog) -> Ints:
    """By campaign, from 0. A share of voice ranks just above the rest of its priority."""
    return np.unique(2 * catalog.priority + (catalog.share_of_voice > 0), return_inverse=True)[1]


def _carriers(account: Ints, counter: Ints, pays: Flags) -> Ints:
    """By campaign: a resource of its own or NONE, impressions before money and totals first."""
    counts = UNIT_OF[counter] == IMPRESSIONS
    own = np.flatnonzero(account < len(pays))
    own = own[counts[own] | pays[account[own]]]
    own = own[np.lexsort((IS_TOTAL[counter[own]], counts[own]))]
    carrier = np.full(len(pays), NONE)
    carrier[account[own]] = own  # the last one listed for a campaign stays
    return carrier


def _windows(forecast: FlightForecast, left: Floats) -> tuple[Floats, Flags]:
    """By resource and period: the amount of the window that it is in, and whether it opens that."""
    catalog, edges = forecast.catalog, forecast.edges
    account, counter = catalog.resources
    start, end = (each[:, None] * 1.0 for each in catalog.window_bounds(int(edges[0])))
    length = np.rint((end - start) / DAY) * DAY
    # A period belongs to the window of its middle. The present one is −1.
    window = np.maximum(((edges[:-1] + edges[1:]) / 2 - end) // length, -1)
    # A long period holds several windows, of which a daily limit has those that it runs in.
    weekdays = members_of(catalog) @ catalog.schedule.reshape(-1, 7, 24).any(axis=2).astype(float)
    in_flight = np.diff(np.clip(edges, *catalog.account_flight.T[:, :, None]))
    days = (in_flight / DAY * (weekdays > 0).mean(1)[:, None])[account]
    windows = np.rint(np.where(IS_DAILY[counter, None], days, np.diff(edges) / length)).clip(1)
    amount = np.where(window < 0, left[:, None], catalog.limit[account, counter, None] * windows)
    return amount, np.diff(window, prepend=-2) > 0
