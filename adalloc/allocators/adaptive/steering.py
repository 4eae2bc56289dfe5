"""Between plans, move each price with its resource's distance from the planned curve.

A price depends only on the plan, the ledger and the event's time, so workers share nothing else.
The step is Newton's: if use must slow by a factor f to finish on the limit, the price rises by
slope × ln f. A `free` resource has the rest of its day to make up a difference. An `even` one
makes it up within `CATCH_UP`, and is closed while it is more than `HEADROOM` ahead. The headroom
grows as a plan ages, since an old curve says less about the traffic.

The curve goes by the clock, and a surge adds to it: each bid beyond the forecast brings the
resource's share of an event.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from adalloc.allocators.adaptive.notes import BIDS
from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.adaptive.tiers import by_account, of_campaigns, softened
from adalloc.allocators.award import BatchState
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Array, Floats
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import EVEN
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.periods import BUCKET, FOREVER, MINUTE
from adalloc.model.plan import HORIZON, Plan

CATCH_UP = 30 * MINUTE
HEADROOM = 30 * MINUTE
LOOSENING = 0.25  # the least headroom, as a share of the plan's age
NOISE = 3.0  # a difference of this many wins is mostly chance
_SECOND = 1000
_KEPT_PRICE = 0.5  # of what a unit is worth on a flight's later days


# All that a bid needs of one resource lies together: with many campaigns, memory sets the pace.
_PLAN_DAY = np.dtype(
    [(name, np.int64) for name in ("midnight", "opens", "closes", "finish")]
    + [
        (name, np.float64)
        for name in ("price", "lowest", "slope", "reserve", "mean_use_per_win", "goal")
    ]
    + [(name, np.float64) for name in ("surge_share", "relative")]
    # The curves as of one second, which many bids share: see `_read_curves`.
    + [("second", np.int64)]
    + [(name, np.float64) for name in ("planned", "past_headroom", "soon", "surge_from")]
    # The price in that second, and how much was left when it was worked out.
    + [(name, np.float64) for name in ("steered", "left")]
    + [("even", np.bool_)],
    align=True,
)


class PacingCurves(NamedTuple):
    """A plan, laid out for one catalog."""

    made_at: int
    resource: Array  # by account and counter: a row of the arrays below, or NONE
    plan_days: Array  # of _PLAN_DAY, before and after midnight; `goal` is the curve at its end
    curve: Array  # by knot first, since a batch reads many resources at one time
    surge_from: Array  # in the same way


def pacing_curves(plan: Plan | None, catalog: Catalog) -> PacingCurves:
    resource = np.full(catalog.limit.shape, NONE, np.int32)
    if plan is None:
        days, curve = np.zeros((2, 0), _PLAN_DAY), np.zeros((0, 0), np.float32)
        return PacingCurves(0, resource, days, curve, np.zeros((0, 0)))
    resource[catalog.resources] = plan.resource_rows(catalog)
    days = np.zeros((2, len(plan.curve)), _PLAN_DAY)
    days["midnight"], days["mean_use_per_win"] = plan.midnight, plan.mean_use_per_win
    days["price"], days["slope"], days["reserve"] = plan.price.T, plan.slope.T, plan.reserve.T
    last_knot = np.minimum(plan.midnight // BUCKET - plan.made_at // BUCKET, HORIZON)
    days["goal"] = plan.curve[np.arange(len(plan.curve)), last_knot], plan.curve[:, -1]
    days["finish"], days["second"] = FOREVER, NONE
    if plan.flights is not None:
        days["finish"][0] = plan.finish
        days["lowest"] = lowest_prices(plan.flights, plan.reserve).T
        days["lowest"][:, resource[catalog.only_bids][resource[catalog.only_bids] != NONE]] = 0
    if len(plan.surge_share):  # bids are counted by the day, so only the first plan day has any
        days["surge_share"][0] = plan.surge_share

    account, row = (resource != NONE).nonzero()[0], resource[resource != NONE]
    days["even"][:, row] = pacing_of(catalog)[account] == EVEN
    importance, _, base = of_campaigns(plan.ranking, catalog)
    days["relative"][:, row] = 1 / by_account(catalog, importance / base)[account]
    days["opens"][:, row], days["closes"][:, row] = catalog.account_flight[account].T
    days["closes"] = np.minimum(days["closes"], days["finish"])
    return PacingCurves(plan.made_at, resource, days, plan.curve.T.copy(), plan.surge_from.T.copy())


def lowest_prices(flights: FlightPlan, reserve: Floats) -> Floats:
    """By resource and plan day. A flight that can catch up later gives way to one that cannot."""
    return np.asarray(_KEPT_PRICE * flights.later_price[:, None] * (reserve > 0))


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

    if plan_day["second"] != pace // _SECOND:
        _read_curves(curves, row, plan_day, pace // _SECOND)

    left = state.limit[account, counter] - state.used[account, counter] - plan_day["reserve"]
    left += plan_day["surge_share"] * max(state.notes[account, BIDS] - plan_day["surge_from"], 0.0)
    if pace >= plan_day["finish"] and left > 0:
        return 0.0
    if plan_day["left"] != left:
        plan_day["left"], plan_day["steered"] = left, _price_with(plan_day, left)
    return float(plan_day["steered"])


@compiled_in_place
def _price_with(plan_day: Any, left: float) -> float:
    """The price while this much of the resource is left for the plan day."""
    planned, noise = plan_day["planned"], NOISE * plan_day["mean_use_per_win"]
    if not plan_day["even"]:
        if left <= -noise:  # well into what is kept for later days
            return math.inf
        excess = math.log((planned + noise) / (max(left, 0.0) + noise))
    elif left + plan_day["mean_use_per_win"] <= plan_day["past_headroom"]:
        return math.inf
    else:
        excess = _asinh((planned - left) / (plan_day["soon"] + noise))
    step = plan_day["slope"] * softened(excess, plan_day["relative"])
    return max(float(plan_day["lowest"]), float(plan_day["price"] + step))


@compiled_in_place
def _read_curves(curves: PacingCurves, row: int, plan_day: Any, second: int) -> None:
    """Note the use that is planned after this second, after its headroom, and soon."""
    time = second * _SECOND
    headroom = max(HEADROOM, int(LOOSENING * (time - curves.made_at)))
    plan_day["second"], plan_day["left"] = second, math.nan  # so that it is priced anew
    plan_day["planned"] = planned = _planned_after(curves, row, plan_day, time)
    if plan_day["even"]:
        plan_day["past_headroom"] = _planned_after(curves, row, plan_day, time + headroom)
        plan_day["soon"] = planned - _planned_after(curves, row, plan_day, time + CATCH_UP)
    if plan_day["surge_share"] > 0:
        plan_day["surge_from"] = _surge_from(curves, row, time)


@compiled_in_place
def _surge_from(curves: PacingCurves, row: int, time: int) -> float:
    time = max(time, curves.made_at)
    knot = min(time // BUCKET - curves.made_at // BUCKET, HORIZON - 1)
    start, end = max(time // BUCKET * BUCKET, curves.made_at), (time // BUCKET + 1) * BUCKET
    before, after = curves.surge_from[knot, row], curves.surge_from[knot + 1, row]
    return float(before + (after - before) * (time - start) / (end - start))


@compiled_in_place
def _asinh(number: float) -> float:
    """The C library's takes three times as long, for digits that no price needs."""
    return math.copysign(math.log(abs(number) + math.sqrt(number * number + 1)), number)


@compiled_in_place
def _planned_after(curves: PacingCurves, row: int, plan_day: Any, time: int) -> float:
    """The use planned from this time to the end of the plan day."""
    time = max(time, curves.made_at)
    knot = time // BUCKET - curves.made_at // BUCKET
    if knot >= HORIZON or time >= plan_day["closes"]:
        return 0.0
    # A flight may start or end within the bucket.
    start = max(time // BUCKET * BUCKET, curves.made_at, plan_day["opens"])
    end = min((time // BUCKET + 1) * BUCKET, plan_day["closes"])
    before, after = curves.curve[knot, row], curves.curve[knot + 1, row]
    reached = before + (after - before) * max(time - start, 0) / max(end - start, 1)
    return max(0.0, float(plan_day["goal"] - reached))
