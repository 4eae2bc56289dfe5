"""One round of training: forecast, solve, and lay out the plan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adalloc.allocators.adaptive import FRESH_FOR
from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.base import Allocator
from adalloc.allocators.solver.dual import SMOOTHINGS, amounts
from adalloc.allocators.solver.incidence import members_of
from adalloc.engine.billing.expected import Expected
from adalloc.engine.candidates import Candidates
from adalloc.model.arrays import Floats
from adalloc.model.catalog import Catalog
from adalloc.model.columns import EVEN
from adalloc.model.counters import DAILY_COUNTERS, MONEY, UNIT_OF, UNITS
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BUCKET, BUCKETS_A_DAY
from adalloc.model.plan import HORIZON, Plan, knots_from
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.curves import Curves
from adalloc.trainer.drift import Drift, measure_drift
from adalloc.trainer.flights.planning import plan_flights
from adalloc.trainer.forecasting.error import UNTESTED_ERROR
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.plan_input import look_ahead
from adalloc.trainer.pricing import Priced, Pricing

_INERTIA = 0.7  # the old prices' share in the new, which averages out the error of each sample
_SERVING_SMOOTHING = 0.3  # of the solver's: steering splits ties too, and noise costs value
# The weight on Weighted-Balance with a whole day ahead, which insures against a slump, as a share
# of the forecast's error.
_INSURANCE = 1 / 3
_TOLERATED_DRIFT, _HOPELESS_DRIFT = 0.15, 0.5


class Training(NamedTuple):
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
    drift = measure_drift(forecast)
    fallback = _fallback(drift, forecast, plan_input)

    pricing = Pricing(plan_input, flights, forecast, allocator.passback_priority)
    start = None if previous is None else _carried_over(previous, plan_input)
    priced = pricing.solve(start)
    if start is not None and previous and _still_serves(previous, plan_input, allocator):
        if pricing.is_worse(priced, start):
            return Training(replace(previous, drift=drift.distance, fallback=fallback), "worse")
        # Where the sample is all of the traffic, the next would be the same.
        inertia = _INERTIA * max(0, 1 - plan_input.traffic.size / plan_input.weight.sum())
        priced.price[:] += inertia * (start - priced.price) * (priced.tiers[-1].problem.limit > 0)

    price, takings = priced.price.reshape(2, -1).T.copy(), _takings(plan_input, pricing, priced)
    slope, mean_use_per_win = pricing.sensitivity(priced)
    mean_use_per_win *= _wins_a_bill(catalog, forecast.history.expected)
    curves = Curves(plan_input, ledger, supply, flights, takings, price, pricing.at_risk)
    if previous is not None:
        curves.add_arrears(previous, mean_use_per_win)
    delivered = plan_input.used[:, DAILY_COUNTERS].astype(np.float64)
    plan = Plan(
        made_at=now,
        resources=catalog.resource_names,
        midnight=plan_input.midnight[catalog.resources[0]],
        price=price,
        slope=slope,
        reserve=plan_input.reserve,
        mean_use_per_win=mean_use_per_win,
        curve=curves.curve.astype(np.float32),
        finish=curves.finish,
        surge_from=curves.surge_from,
        surge_share=curves.surge_share,
        forecast_error=forecast.week.error.measured,
        accounts=catalog.accounts,
        delivered=delivered,
        projected=delivered + _to_come_today(plan_input, takings),
        elapsed=supply.elapsed(knots_from(now)).astype(np.float32),
        ranking=pricing.ranking,
        smoothing=SMOOTHINGS[-1] * _SERVING_SMOOTHING,
        drift=drift.distance,
        fallback=fallback,
        gap=priced.gap,
        sampled=plan_input.traffic.size,
        campaigns_version=catalog.version,
        flights=flights,
        allocator=allocator.name,
    )
    plan = replace(plan, learned=allocator.learn(plan_input, plan))
    return Training(plan) if plan.is_finite() else Training(None, "not_finite")


def _still_serves(previous: Plan, plan_input: PlanInput, allocator: Allocator) -> bool:
    """Whether the old plan is fit to be kept."""
    is_fresh = 0 <= plan_input.now - previous.made_at < FRESH_FOR
    return is_fresh and previous.allocator == allocator.name and previous.is_for(plan_input.catalog)


def _fallback(drift: Drift, forecast: Forecast, plan_input: PlanInput) -> float:
    """The weight on Weighted-Balance."""
    buckets = range(plan_input.now // BUCKET, int(plan_input.midnight.max()) // BUCKET)
    parted = np.interp(drift.mix, [_TOLERATED_DRIFT, _HOPELESS_DRIFT], [0, 1])
    insurance = _INSURANCE * min(forecast.week.error.of_a_day, UNTESTED_ERROR)
    # Weighted-Balance is made for money that may be spent at any time: there it insures cheaply.
    account, counter = plan_input.catalog.resources
    suited = (pacing_of(plan_input.catalog)[account] != EVEN) & (UNIT_OF[counter] == MONEY)
    distant = insurance * (1 + suited.sum() / max(len(suited), 1)) * len(buckets) / BUCKETS_A_DAY
    return float(1 - (1 - parted) * (1 - distant))


def _carried_over(previous: Plan, plan_input: PlanInput) -> Floats:
    """The old plan's prices for today's resources and plan days."""
    rows = previous.resource_rows(plan_input.catalog)
    price = np.concatenate([previous.price, np.zeros((1, 2))])[rows]
    past_midnight = np.append(previous.midnight, 0)[rows] <= plan_input.now
    return np.concatenate([np.where(past_midnight, price[:, 1], price[:, 0]), price[:, 1]])


def _wins_a_bill(catalog: Catalog, expected: Expected | None) -> Floats | float:
    """By resource. What is counted on the click moves once in many wins, by that much more."""
    if expected is None:
        return 1.0
    clicked = np.column_stack([catalog.per_click, expected.goes_by_clicks.any(axis=1)])
    wins = np.where(clicked, 1 / expected.rates.click[:, None], 1.0)
    by_account, members = np.ones((len(catalog.accounts), UNITS)), members_of(catalog).tocoo()
    np.maximum.at(by_account, members.row, wins[members.col])
    account, counter = catalog.resources
    return np.asarray(by_account[account, UNIT_OF[counter]])


def _takings(plan_input: PlanInput, pricing: Pricing, priced: Priced) -> Floats:
    """By account, bucket and unit: what the solution uses."""
    batch, campaigns = plan_input.traffic, len(plan_input.catalog.ids)
    bucket = batch.time // BUCKET - plan_input.now // BUCKET
    bids = pricing.bids._replace(column=batch.campaign * HORIZON + bucket[batch.event])
    taken = amounts(bids, priced.share, campaigns * HORIZON).reshape(campaigns, -1)
    return np.asarray((members_of(plan_input.catalog) @ taken).reshape(-1, HORIZON, UNITS))


def _to_come_today(plan_input: PlanInput, takings: Floats) -> Floats:
    """By account and unit: today's takings, cut in proportion until its allowances cover them."""
    today = knots_from(plan_input.now)[1:] <= plan_input.midnight[:, None]
    to_come = (takings * today[..., None]).sum(axis=1)
    wanted, allowance = to_come[:, UNIT_OF], plan_input.allowance[:, :, 0]
    fits = np.divide(allowance, wanted, out=np.ones(wanted.shape), where=wanted > 0)
    return np.asarray(to_come * fits.min(axis=1, keepdims=True, initial=1.0))
