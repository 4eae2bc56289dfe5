"""The LP of whole flights: deliver what is owed, highest priority first, and then earn most."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from adalloc.allocators.adaptive.tiers import by_account, rank_tiers, standing_of, tiers_of
from adalloc.allocators.solver.dual import SMOOTHINGS, Problem, amounts, shares, solve, surpluses
from adalloc.allocators.solver.incidence import members_of
from adalloc.model.arrays import Flags, Floats, Ints
from adalloc.model.catalog import NONE
from adalloc.model.counters import IMPRESSIONS, IS_DAILY, MONEY, UNIT_OF, UNITS
from adalloc.model.periods import DAY
from adalloc.trainer.flights.forecast import FlightForecast

_STEPS = 60
_MOST_IMPORTANT = 256  # an LP with a wider range of values is slow to solve


class Limits(NamedTuple):
    """Each is on one unit of one account, over some of the periods."""

    uses: Any  # these three are as in `allocators.solver.dual.Problem`
    amount: Floats
    highest: Floats
    owner: Ints  # its resource
    period: Ints  # its first


@dataclass(frozen=True)
class Allocation:
    problem: "FlightProblem"
    use: Floats  # by campaign, period and unit
    price: Floats  # by resource: a total's, or a daily limit's for today
    every_price: Floats  # by limit, the soft ones last
    share: Floats  # by bid, of its event
    could_win: Flags  # by bid: whether it would win by paying no price, while the others pay

    @property
    def is_binding(self) -> Flags:
        """By resource: whether it turns away bids that it could win."""
        return self.price > 1e-9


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

        ranking = rank_tiers(catalog, own, _MOST_IMPORTANT)
        importance, lift, _ = standing_of(ranking, tiers_of(catalog))
        self.importance = by_account(catalog, importance)[account]  # by resource
        bonus = catalog.penalty + lift
        self._by_column = [np.repeat(each, forecast.periods) for each in (bonus, importance)]
        # High enough to shut out any bid.
        most = 4 * sum(x.max(initial=1) for x in (bonus, forecast.bids.price))
        most *= self.importance / per_win[account, UNIT_OF[counter]]
        # With no better start, prices begin where they cancel the ranking.
        lifted = (members @ (own[:, IMPRESSIONS] * lift))[:, None] / np.maximum(offered, 1)
        self._start = self.importance * (worth + lifted)[account, UNIT_OF[counter]] - self.worth
        self.booked = self.limits(*_windows(forecast, left), most)

    def limits(self, amount: Floats, opens: Flags, highest: Floats) -> Limits:
        """For each resource, a limit starts in every period that `opens` one.

        It has that period's amount, and lasts until the next. An infinite amount is no limit.
        """
        account, counter = self.forecast.catalog.resources
        periods, eligible = self.forecast.periods, self.forecast.eligible.ravel()
        number = (opens.cumsum() - 1).reshape(opens.shape)
        finite = np.isfinite(amount[opens])
        owner, first = (each[finite] for each in np.nonzero(opens))
        members = members_of(self.forecast.catalog)[account].tocoo()
        rows = np.where(finite, finite.cumsum() - 1, NONE)[number][members.row]
        columns = (members.col[:, None] * periods + np.arange(periods)) * UNITS
        columns += UNIT_OF[counter][members.row, None]
        counts = (rows != NONE) & (eligible[columns] > 0)
        entries = np.ones(counts.sum()), (rows[counts], columns[counts])
        uses = sparse.csr_array(entries, shape=(len(owner), len(eligible)))
        return Limits(uses, amount[owner, first], highest[owner], owner, first)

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
        uses, *columns = zip(booked, *soft, strict=True)
        limit, highest, _, _ = map(np.concatenate, columns)
        bonus, importance = self._by_column
        uses = sparse.vstack(uses, "csr")
        problem = Problem([bids], bonus, uses, limit, highest=highest, importance=importance)
        smoothings = SMOOTHINGS[start is not None :]
        if isinstance(start, Allocation):
            start = start.every_price
        else:
            start = (self._start if start is None else start * self.importance)[booked.owner]
        start = np.pad(start, (0, len(limit) - len(start)))
        price = solve(problem, smoothings, start, steps).price

        share = shares(problem, bids, price, SMOOTHINGS[-1])
        unpriced = problem.terms(0 * price)[bids.column]
        best = surpluses(problem, bids, price)[forecast.event]
        return Allocation(
            problem=self,
            use=amounts(bids, share, len(bonus)).reshape(forecast.eligible.shape),
            price=price[: len(booked.owner)][booked.period == 0] / self.importance,
            every_price=price,
            share=share,
            could_win=bids.price * unpriced[:, 0] + unpriced[:, 1] >= best - 1e-6,
        )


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
