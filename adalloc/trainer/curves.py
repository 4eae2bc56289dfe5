"""Each resource's planned use over the next 25 hours: the curve that steering follows.

A goal that is due today finishes on the traffic that it can count on. And any limit takes its share
of traffic beyond the forecast as it comes, as far as that may be traffic that was expected later.
"""

import numpy as np

from adalloc.allocators.adaptive.notes import BIDS
from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.adaptive.steering import CATCH_UP, NOISE
from adalloc.allocators.adaptive.tiers import is_upper
from adalloc.model.arrays import Floats, Ints
from adalloc.model.columns import EVEN
from adalloc.model.counters import UNIT_OF, UNITS
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.ledger import Ledger, notes_table
from adalloc.model.periods import BUCKET, FOREVER
from adalloc.model.plan import Plan, knots_from, positions
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.forecasting.chance import SIGMAS
from adalloc.trainer.forecasting.week import AN_HOUR, BURST_HOURS
from adalloc.trainer.plan_input import Supply
from adalloc.trainer.traffic import cumulative, progress, share_of

_SLOWEST_PACE = 0.01  # so that what is left over is still spread where the flight plan has nothing
_SPARE_EVENTS = 20  # a goal that is due today aims to finish with so many still to come, by chance


class Curves:
    """`takings` is the solution's use, by account, bucket and unit, and `price` is by plan day.

    `at_risk` is by resource, and so are the attributes, which are as in `Plan`.
    """

    def __init__(
        self,
        plan_input: PlanInput,
        ledger: Ledger,
        supply: Supply,
        flights: FlightPlan,
        takings: Floats,
        price: Floats,
        at_risk: Floats,
    ) -> None:
        self._plan_input, catalog = plan_input, plan_input.catalog
        account, counter = catalog.resources
        allowance, knots = plan_input.allowance[account, counter], knots_from(plan_input.now)
        self._today = today = knots[1:] <= plan_input.midnight[account, None]
        eligible = np.maximum(np.diff(supply.until(knots)), 0)[account]

        # An even resource spreads all that it may use over the traffic that it can win. A free one
        # follows the solution, cut back where the solver stopped a little over the limit.
        self._even = even = pacing_of(catalog)[account] == EVEN
        pace = np.maximum(flights.pace_at(knots[:-1]), _SLOWEST_PACE)
        winnable = eligible * pace
        shape = np.where(even[:, None], winnable, takings[account, :, UNIT_OF[counter]])
        by_day = np.stack([shape * today, shape * ~today])
        goal = np.minimum(allowance.T, np.where(even | (price.T > 0), np.inf, by_day.sum(axis=2)))
        first, second = map(progress, by_day)

        to_come = (eligible * today).sum(axis=1)
        fastest = pace.max(axis=1, where=today, initial=_SLOWEST_PACE)
        open_to_it = (winnable * today).sum(axis=1) / fastest
        # A higher tier lends traffic to those below, and must be sure to get it back.
        lends = np.pad(is_upper(catalog), (0, len(catalog.advertisers)))
        margin = np.maximum(at_risk * open_to_it, lends[account] * SIGMAS * np.sqrt(open_to_it))
        spare = share_of(_SPARE_EVENTS + margin, open_to_it) * plan_input.due_today
        self.finish = np.where(spare > 0, _time_reached(plan_input, first, 1 - spare), FOREVER)
        early = np.minimum(first / np.maximum(1 - spare, 1e-9)[:, None], 1)
        self.curve = goal[0][:, None] * early + goal[1][:, None] * second

        tables = [notes_table(day, BIDS // UNITS) for day in catalog.dates(plan_input.now)]
        self._bids = ledger.by_account(catalog, tables)[account, BIDS % UNITS]
        expected = cumulative(eligible)
        self.surge_from = self._bids[:, None] + expected + SIGMAS * np.sqrt(expected + 1)
        self.surge_share = allowance[:, 0] / np.maximum(to_come * (1 - at_risk), 1)
        # What can wait takes a surge only as far as that may be its usual rush, come early.
        rush = np.sort(eligible, axis=1)[:, -BURST_HOURS * AN_HOUR :].sum(axis=1)
        self.surge_share *= np.where(
            plan_input.reserve[:, 0] > 0, share_of(rush, expected[:, -1]), 1
        )
        if len(flights.surge_share):  # today's allowance is not all that a flight may take
            self.surge_share = np.maximum(self.surge_share, flights.surge_share)

    def add_arrears(self, previous: Plan, mean_use_per_win: Floats) -> None:
        """What an even resource is behind by stays owed, or each plan would forgive it. What
        cannot be made up soon is spread over the day."""
        due_today = (self.curve[:, 1:] * self._today).max(axis=1)
        soon = np.minimum(self.curve[:, CATCH_UP // BUCKET], due_today)
        # A lead may be a few wins longer, or a small budget would get a free win from every plan.
        arrears = _arrears(previous, self._plan_input, self._bids)
        owed = self._even * np.clip(arrears, -soon - NOISE * mean_use_per_win, soon)
        self.curve += owed[:, None] * (1 - share_of(self.curve, due_today[:, None]))


def _time_reached(plan_input: PlanInput, passed: Floats, share: Floats) -> Ints:
    """When each row of progress at the knots reaches its share, within the flight."""
    knots, rows = knots_from(plan_input.now), np.arange(len(share))
    knot = np.minimum((passed[:, 1:] < share[:, None]).sum(axis=1), len(knots) - 2)
    flight = plan_input.catalog.account_flight[plan_input.catalog.resources[0]].T
    start, end = np.clip(knots[knot], *flight), np.clip(knots[knot + 1], *flight)
    before, after = passed[rows, knot], passed[rows, knot + 1]
    within = share_of(share - before, after - before)
    finish = start + ((end - start) * within).astype(np.int64)
    return np.where(passed[:, -1] > 0, finish, FOREVER)


def _arrears(previous: Plan, plan_input: PlanInput, bids: Ints) -> Floats:
    """By resource: how far use is behind the old plan's curve, if that was for the same day.

    `bids` has how many its account has made today.
    """
    catalog, now = plan_input.catalog, plan_input.now
    account, counter = catalog.resources
    rows, accounts = previous.resource_rows(catalog), positions(catalog.accounts, previous.accounts)
    arrears, knots = np.zeros(len(rows)), previous.knots
    if not knots[0] <= now < knots[-1]:
        return arrears
    known = np.flatnonzero(np.append(previous.midnight, 0)[rows] == plan_input.midnight[account])
    account, unit = account[known], UNIT_OF[counter[known]]
    knot = int(np.searchsorted(knots, now, "right")) - 1
    passed = (now - knots[knot]) / (knots[knot + 1] - knots[knot])
    between = np.array([1 - passed, passed])
    due = previous.curve[rows[known], knot : knot + 2] @ between
    if len(previous.surge_share):
        usual = previous.surge_from[rows[known], knot : knot + 2] @ between
        due += np.maximum(bids[known] - usual, 0) * previous.surge_share[rows[known]]
    used = plan_input.used[account, unit] - previous.delivered[accounts[account], unit]
    arrears[known] = due - used
    return arrears
