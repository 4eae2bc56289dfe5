"""Correct wrong weights while serving: divide by 1 + ε the weight of a campaign that is ahead.

Source: Lavastida, Moseley, Ravi and Xu, Algorithm 8.

Departure. The paper cuts a weight once its campaign's load has passed the capacity, which bounds
how far it is overfilled. Here no campaign is ever overfilled, and a full one is out of the draw, so
such a cut comes too late to matter. Instead a weight is cut once for each ε² of a capacity by which
its use is ahead of what the forecast's split would have used by this time, and the cuts are lifted
as it falls back. They depend only on the plan and the ledger, so workers share nothing more.

Guarantee, for equal small bids and traffic as forecast. If the weights are off by a factor η, none
needs cutting below its right value / η (the argument of Claim 55). So no campaign gets further
ahead than about 2ε ln η of its capacity, where Theorem 54 allows 3ε + 4 ln η.
"""

from typing import NamedTuple

import numpy as np

from adalloc.allocators.award import BatchState
from adalloc.allocators.day import RestOfDay, capacity
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Floats, Ints
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import IMPRESSIONS, MONEY, UNITS
from adalloc.model.money import NO_LIMIT
from adalloc.model.periods import BUCKET
from adalloc.model.plan import Plan


class Schedule(NamedTuple):
    knots: Ints
    due: Floats  # by account, knot and unit: the day's use by then; empty if nothing is corrected
    epsilon: float


def due_by_knot(day: RestOfDay, wins: Floats, knots: Ints) -> Floats:
    """Each limit's `left`, spread over time as these wins of the forecast's bids are."""
    knot = np.searchsorted(knots, day.traffic.time, "right")[day.traffic.event]
    by_knot = [day.use(wins * (knot == each)) for each in range(knot.max(initial=0) + 1)]
    use = np.cumsum(by_knot, axis=0)[np.minimum(np.arange(len(knots)), len(by_knot) - 1)]
    share = np.divide(use, use[-1], out=np.ones(use.shape), where=use[-1] > 0)
    limited = np.isfinite(day.left)
    due = np.where(limited, day.used + share * np.where(limited, day.left, 0), NO_LIMIT)
    return due.swapaxes(0, 1)


def schedule_of(plan: Plan, catalog: Catalog, epsilon: float, correct: bool) -> Schedule:
    due = np.zeros((0, 0, UNITS))
    if correct and "due" in plan.learned:
        due = np.ascontiguousarray(plan.learned_by_account("due", catalog, NO_LIMIT))
    return Schedule(plan.knots, due, epsilon)


@compiled_in_place
def cuts(schedule: Schedule, state: BatchState, campaign: int, money: int, event: int) -> float:
    """How many times the campaign's weight is divided: at most once for each win ahead."""
    knots, count = schedule.knots, 0.0
    time = min(max(state.pace[event], knots[0]), knots[-1] - 1)
    knot = time // BUCKET - knots[0] // BUCKET
    part = (time - knots[knot]) / (knots[knot + 1] - knots[knot])
    for account in (campaign, state.advertiser[campaign]):
        for unit, use in ((MONEY, money), (IMPRESSIONS, 1)):
            if account != NONE and use > 0:
                before, after = (
                    schedule.due[account, knot, unit],
                    schedule.due[account, knot + 1, unit],
                )
                ahead = state.used[account, unit] - (before + part * (after - before))
                step = max(schedule.epsilon**2 * capacity(state, account, unit), use)
                count = max(count, ahead // step)
    return count
