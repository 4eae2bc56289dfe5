"""Each resource's planned use over the next 25 hours: the curve that steering follows."""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.adaptive.steering import NOISE
from adalloc.model.arrays import Floats, Ints
from adalloc.model.columns import EVEN
from adalloc.model.counters import UNIT_OF
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.periods import FOREVER
from adalloc.model.plan import Plan, knots_from, positions
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.supply import Supply, cumulative, share_of

_OWED_BUCKETS = 2  # arrears beyond the use planned for this many buckets are spread over the day
_SLOWEST_PACE = 0.01  # so that what is left over is still spread where the flight plan has nothing
_SPARE_EVENTS = 20  # a goal that is due today aims to finish with so many still to come, by chance


class Curves(NamedTuple):
    """By resource, as in `Plan`."""

    curve: Floats
    finish: Ints


def plan_curves(
    plan_input: PlanInput,
    supply: Supply,
    takings: Floats,
    price: Floats,
    flights: FlightPlan,
    at_risk: Floats,
) -> Curves:
    """`takings` is the solution's, by account, unit and bucket. `price` is by plan day."""
    account, counter = plan_input.catalog.resources
    allowance, knots = plan_input.allowance[account, counter], knots_from(plan_input.now)
    today = knots[1:] <= plan_input.midnight[account, None]
    eligible = np.maximum(np.diff(supply.until(knots)), 0)[account]

    # An even resource spreads all that it may use over the traffic that it can win. A free one
    # follows the solution, cut back where the solver stopped a little over the limit.
    even = pacing_of(plan_input.catalog)[account] == EVEN
    winnable = eligible * np.maximum(flights.pace_at(knots[:-1]), _SLOWEST_PACE)
    shape = np.where(even[:, None], winnable, takings[account, UNIT_OF[counter]])
    progress, goal = [], []
    for plan_day, buckets in enumerate([today, ~today]):
        reached = cumulative(shape * buckets)
        progress.append(share_of(reached, reached[:, -1:]))
        in_full = even | (price[:, plan_day] > 0)
        goal.append(np.minimum(allowance[:, plan_day], np.where(in_full, np.inf, reached[:, -1])))

    to_come = (eligible * today).sum(axis=1)
    spare = share_of(_SPARE_EVENTS + at_risk * to_come, to_come) * plan_input.due_today
    finish = _time_reached(plan_input, progress[0], 1 - spare)
    early = np.minimum(progress[0] / np.maximum(1 - spare, 1e-9)[:, None], 1)
    curve = goal[0][:, None] * early + goal[1][:, None] * progress[1]
    return Curves(curve, np.where(spare > 0, finish, FOREVER))


def with_arrears(
    curve: Floats, mean_use_per_win: Floats, previous: Plan, plan_input: PlanInput, bids: Floats
) -> Floats:
    """What an even resource is behind by stays owed, or each plan would forgive it.

    `bids` is by resource: how many its account has made today.
    """
    account = plan_input.catalog.resources[0]
    today = knots_from(plan_input.now) <= plan_input.midnight[account, None]
    due_today = (curve * today).max(axis=1, keepdims=True)
    soon = np.minimum(curve[:, _OWED_BUCKETS, None], due_today)
    # A lead may be a few wins longer, or a small budget would get a free win from every plan.
    lead = soon + NOISE * mean_use_per_win[:, None]
    even = pacing_of(plan_input.catalog)[account, None] == EVEN
    owed = even * np.clip(_arrears(previous, plan_input, bids)[:, None], -lead, soon)
    return np.asarray(curve + owed * (1 - share_of(curve, due_today)))


def _time_reached(plan_input: PlanInput, progress: Floats, share: Floats) -> Ints:
    """When each row of progress at the knots reaches its share, within the flight."""
    knots, rows = knots_from(plan_input.now), np.arange(len(share))
    knot = np.minimum((progress[:, 1:] < share[:, None]).sum(axis=1), len(knots) - 2)
    flight = plan_input.catalog.account_flight[plan_input.catalog.resources[0]].T
    start, end = np.clip(knots[knot], *flight), np.clip(knots[knot + 1], *flight)
    before, after = progress[rows, knot], progress[rows, knot + 1]
    within = share_of(share - before, after - before)
    finish = start + ((end - start) * within).astype(np.int64)
    return np.where(progress[:, -1] > 0, finish, FOREVER)


def _arrears(previous: Plan, plan_input: PlanInput, bids: Floats) -> Floats:
    """By resource: how far use is behind the old plan's curve, if that was for the same day."""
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
    arrears[known] = (
        due - plan_input.used[account, unit] + previous.delivered[accounts[account], unit]
    )
    return arrears
