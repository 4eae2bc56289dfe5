"""Between plans, move each price with its resource's distance from the planned curve.

A price depends only on the plan, the ledger and the event's time, so workers share nothing else.
The step is Newton's: if use must slow by a factor f to finish on the limit, the price rises by
slope × ln f. A `free` resource has the rest of its day to make up a difference. An `even` one
makes it up within `CATCH_UP`, and is closed while it is more than `HEADROOM` ahead. The headroom
grows as a plan ages, since an old curve says less about the traffic.
"""

import math
from typing import NamedTuple

import numpy as np

from adalloc.allocators.award import BatchState
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Flags
from adalloc.model.catalog import EVEN, NONE, Catalog
from adalloc.model.periods import BUCKET, MINUTE
from adalloc.model.plan import HORIZON, Plan

CATCH_UP = 30 * MINUTE
HEADROOM = 30 * MINUTE
LOOSENING = 0.25  # the least headroom, as a share of the plan's age
NOISE = 3.0  # a difference of this many wins is mostly chance


# All that a bid needs of one resource lies together: with many campaigns, memory sets the pace.
_PLAN_DAY = np.dtype(
    [("midnight", np.int64), ("even", np.bool_)]
    + [(name, np.float64) for name in ("price", "slope", "reserve", "grain", "goal")],
    align=True,
)


class PacingCurves(NamedTuple):
    """A plan, laid out for one catalog."""

    made_at: int
    resource: Array  # by account and counter: a row of the arrays below, or NONE
    plan_days: (
        Array  # of _PLAN_DAY, before and after midnight; `goal` is the curve at the plan day's end
    )
    curve: Array  # by knot first, since a batch reads many resources at one time


def pacing_curves(plan: Plan, catalog: Catalog) -> PacingCurves:
    resource = np.full(catalog.limit.shape, NONE, np.int32)
    resource[catalog.resources] = plan.resource_rows(catalog)
    last_knot = np.minimum(plan.midnight // BUCKET - plan.made_at // BUCKET, HORIZON)
    at_midnight = plan.curve[np.arange(len(plan.curve)), last_knot]
    plan_days = np.zeros((2, len(plan.curve)), _PLAN_DAY)
    plan_days["midnight"], plan_days["grain"] = plan.midnight, plan.grain
    plan_days["price"], plan_days["slope"], plan_days["reserve"] = (
        plan.price.T,
        plan.slope.T,
        plan.reserve.T,
    )
    plan_days["goal"] = at_midnight, plan.curve[:, -1]
    planned = resource != NONE
    plan_days["even"][:, resource[planned]] = evenly_paced(catalog)[planned.nonzero()[0]]
    return PacingCurves(plan.made_at, resource, plan_days, plan.curve.T.copy())


def evenly_paced(catalog: Catalog) -> Flags:
    """By account. An advertiser's budget is paced evenly if all of its campaigns are."""
    even = np.ones(len(catalog.accounts), np.bool_)
    even[: len(catalog.ids)] = catalog.pacing == EVEN
    even[catalog.advertiser[(catalog.pacing != EVEN) & (catalog.advertiser != NONE)]] = False
    return even


@compiled_in_place
def steered_price(
    curves: PacingCurves, state: BatchState, account: int, counter: int, time: int, pace: int
) -> float:
    """The price of one planned resource for an event at this time: inf while it is closed."""
    row = curves.resource[account, counter]
    midnight = curves.plan_days[0, row]["midnight"]
    plan_day = curves.plan_days[int(time >= midnight), row]
    # The rest of the stream may be on the other side of midnight, but this event is not.
    pace = max(pace, midnight) if time >= midnight else min(pace, midnight)

    left = state.limit[account, counter] - state.used[account, counter] - plan_day["reserve"]
    planned = _planned_after(curves, row, plan_day["goal"], pace)
    noise = NOISE * plan_day["grain"]
    headroom = max(HEADROOM, int(LOOSENING * (pace - curves.made_at)))
    if not plan_day["even"]:
        excess = math.log((planned + noise) / (max(left, 0.0) + noise))
    elif left + plan_day["grain"] <= _planned_after(curves, row, plan_day["goal"], pace + headroom):
        return math.inf
    else:
        soon = planned - _planned_after(curves, row, plan_day["goal"], pace + CATCH_UP)
        excess = math.asinh((planned - left) / (soon + noise))
    return max(0.0, float(plan_day["price"] + plan_day["slope"] * excess))


@compiled_in_place
def _planned_after(curves: PacingCurves, row: int, goal: float, time: int) -> float:
    """The use planned from this time to the end of the plan day."""
    time = max(time, curves.made_at)
    knot = time // BUCKET - curves.made_at // BUCKET
    if knot >= HORIZON:
        return 0.0
    start, end = max(time // BUCKET * BUCKET, curves.made_at), (time // BUCKET + 1) * BUCKET
    before, after = curves.curve[knot, row], curves.curve[knot + 1, row]
    reached = before + (after - before) * (time - start) / (end - start)
    return max(0.0, float(goal - reached))
