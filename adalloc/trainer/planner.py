"""One round of training: forecast, solve, and lay out the plan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.base import Allocator
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.columns import EVEN
from adalloc.model.counters import MONEY, UNIT_OF
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY
from adalloc.model.plan import HORIZON, Plan
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.drift import Drift, measure_drift
from adalloc.trainer.flights.planning import plan_flights
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.hedge import bids_today, share_at_risk
from adalloc.trainer.layout import lay_out
from adalloc.trainer.plan_input import look_ahead
from adalloc.trainer.pricing import Pricing

_SMOOTHINGS = (0.1, 0.02, 0.004)  # a warm start needs only the last
_STEPS = 10  # of the solver at each smoothing; the next round carries on from where it stops
_INERTIA = 0.7  # the old prices' share in the new, which averages out the error of each sample

# The weight on Weighted-Balance with a whole day ahead, which insures against a slump: this share
# of the forecast's error, up to a limit.
_INSURANCE, _MOST_INSURANCE = 1 / 3, 0.05
_TOLERATED_DRIFT, _HOPELESS_DRIFT = 0.15, 0.5


@dataclass(frozen=True)
class Training:
    """A new plan, or why the old one stays."""

    plan: Plan | None
    verdict: str = "published"


def train(
    candidates: Candidates,
    allocator: Allocator,
    forecast: Forecast,
    ledger: Ledger,
    previous: Plan | None,
    *,
    for_status: bool = False,
) -> Training:
    catalog, now = candidates.catalog, forecast.now
    if not (catalog.ids and forecast.volumes(now // BUCKET + np.arange(HORIZON)).any()):
        return Training(None, "no_traffic")
    flights = plan_flights(catalog, forecast, ledger, previous, for_status=for_status)
    plan_input, supply = look_ahead(candidates, forecast, ledger, flights, allocator)
    if not plan_input.weight.any():
        return Training(None, "no_traffic")
    trust = _trust(measure_drift(forecast), forecast, plan_input)

    pricing = Pricing(
        plan_input, flights, share_at_risk(plan_input, forecast), allocator.passback_priority
    )
    start = None if previous is None else _carried_over(previous, plan_input)
    rival = previous if previous and _still_serves(previous, plan_input, allocator) else None
    smoothings = _SMOOTHINGS if start is None else _SMOOTHINGS[-1:]
    priced = pricing.solve(smoothings, start, _STEPS, _inertia(plan_input) if rival else 0.0)
    if rival and start is not None and pricing.is_worse(priced, start):
        return Training(replace(rival, **trust), "worse")

    bids = bids_today(catalog, ledger, now)
    plan = lay_out(plan_input, supply, flights, pricing, priced, previous, forecast, bids)
    plan = replace(plan, **trust)
    plan = replace(plan, allocator=allocator.name, learned=allocator.learn(plan_input, plan))
    return Training(plan) if plan.is_finite() else Training(None, "not_finite")


def _still_serves(previous: Plan, plan_input: PlanInput, allocator: Allocator) -> bool:
    """Whether the old plan is fit to be kept."""
    return (
        0 <= plan_input.now - previous.made_at < FRESH_FOR
        and previous.allocator == allocator.name
        and previous.is_for(plan_input.catalog)
    )


def _inertia(plan_input: PlanInput) -> float:
    """None where the sample is all of the traffic, since the next would then be the same."""
    today = plan_input.weight[plan_input.traffic.time < plan_input.midnight.max()]
    return _INERTIA * max(0.0, 1 - len(today) / max(float(today.sum()), 1))


def _trust(drift: Drift, forecast: Forecast, plan_input: PlanInput) -> dict[str, Any]:
    """The fields of a plan that say how far to fall back on Weighted-Balance."""
    buckets = range(plan_input.now // BUCKET, int(plan_input.midnight.max()) // BUCKET)
    parted = np.interp(drift.mix, [_TOLERATED_DRIFT, _HOPELESS_DRIFT], [0, 1])
    insurance = min(_INSURANCE * forecast.week.error.of_a_day, _MOST_INSURANCE)
    # Weighted-Balance is made for money that may be spent at any time: there it insures cheaply.
    account, counter = plan_input.catalog.resources
    suited = (pacing_of(plan_input.catalog)[account] != EVEN) & (UNIT_OF[counter] == MONEY)
    distant = insurance * (1 + suited.sum() / max(len(suited), 1)) * len(buckets) / BUCKETS_A_DAY
    return {"drift": drift.distance, "fallback": float(1 - (1 - parted) * (1 - distant))}


def _carried_over(previous: Plan, plan_input: PlanInput) -> Floats:
    """The old plan's prices for today's resources and plan days."""
    rows = previous.resource_rows(plan_input.catalog)
    price = np.concatenate([previous.price, np.zeros((1, 2))])[rows]
    past_midnight = np.append(previous.midnight, 0)[rows] <= plan_input.now
    return np.concatenate([np.where(past_midnight, price[:, 1], price[:, 0]), price[:, 1]])
