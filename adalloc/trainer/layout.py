"""From prices to a plan: the curves, what steers by them, and what the day should come to."""

import numpy as np

from adalloc.allocators.solver.incidence import members_of
from adalloc.compiled import compiled, compiled_in_place
from adalloc.engine.billing.expected import Expected
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, IMPRESSIONS, MONEY, UNIT_OF, UNITS
from adalloc.model.flight_plan import FlightPlan
from adalloc.model.periods import BUCKET
from adalloc.model.plan import HORIZON, Plan, knots_from
from adalloc.model.plan_input import PlanInput
from adalloc.trainer.curves import plan_curves, with_arrears
from adalloc.trainer.forecasting.forecast import Forecast
from adalloc.trainer.hedge import surges
from adalloc.trainer.pricing import Priced, Pricing
from adalloc.trainer.supply import Supply

_WIDE_SMOOTHING = 0.05
_ELASTICITY = 6  # a bid that is 1% higher is taken to spend so many percent more
_LEAST_MULTIPLIER = 0.001
_SERVING_SMOOTHING = 0.3  # of the solver's: steering splits ties too, and noise costs value


def lay_out(
    plan_input: PlanInput,
    supply: Supply,
    flights: FlightPlan,
    pricing: Pricing,
    priced: Priced,
    previous: Plan | None,
    forecast: Forecast,
    bids: Floats,
) -> Plan:
    catalog = plan_input.catalog
    price = np.ascontiguousarray(priced.price.reshape(2, -1).T)
    takings = _takings(plan_input, priced, pricing.money)
    slope, mean_use_per_win = sensitivity(plan_input, pricing, priced)
    mean_use_per_win = mean_use_per_win * _wins_a_bill(catalog, forecast.history.expected)
    curve, finish = plan_curves(plan_input, supply, takings, price, flights, pricing.at_risk)
    surge_from, surge_share = surges(plan_input, supply, bids, curve, pricing.at_risk)
    if previous is not None:
        curve = with_arrears(curve, mean_use_per_win, previous, plan_input, bids)
    delivered = plan_input.used[:, DAILY_COUNTERS].astype(np.float64)
    return Plan(
        made_at=plan_input.now,
        resources=catalog.resource_names,
        midnight=plan_input.midnight[catalog.resources[0]],
        price=price,
        slope=slope,
        reserve=plan_input.reserve,
        mean_use_per_win=mean_use_per_win,
        curve=curve.astype(np.float32),
        finish=finish,
        surge_from=surge_from,
        surge_share=surge_share,
        forecast_error=forecast.week.error.measured,
        accounts=catalog.accounts,
        delivered=delivered,
        projected=delivered + _to_come_today(plan_input, takings),
        elapsed=supply.elapsed(knots_from(plan_input.now)).astype(np.float32),
        need=pricing.need,
        smoothing=priced.smoothing * _SERVING_SMOOTHING,
        gap=priced.gap,
        sampled=plan_input.traffic.size,
        campaigns_version=catalog.version,
        flights=flights,
    )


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


def _takings(plan_input: PlanInput, priced: Priced, money: Ints) -> Floats:
    """By account, unit and bucket: what the solution uses."""
    campaigns = len(plan_input.catalog.ids)
    traffic = plan_input.traffic._replace(use=money), plan_input.weight
    by_campaign = np.zeros((campaigns, UNITS, HORIZON))
    _by_bucket(*traffic, priced.share, plan_input.now, by_campaign)
    by_account = members_of(plan_input.catalog) @ by_campaign.reshape(campaigns, -1)
    return np.asarray(by_account.reshape(-1, UNITS, HORIZON))


def _to_come_today(plan_input: PlanInput, takings: Floats) -> Floats:
    """By account and unit: today's takings, cut in proportion until its allowances cover them."""
    today = knots_from(plan_input.now)[1:] <= plan_input.midnight[:, None]
    to_come = (takings * today[:, None]).sum(axis=2)
    wanted, allowance = to_come[:, UNIT_OF], plan_input.allowance[:, :, 0]
    fits = np.divide(allowance, wanted, out=np.ones(wanted.shape), where=wanted > 0)
    return np.asarray(to_come * fits.min(axis=1, keepdims=True, initial=1.0))


@compiled_in_place
def _by_bucket(batch: Batch, weight: Floats, share: Floats, now: int, takings: Floats) -> None:
    for event in range(len(weight)):
        bucket = batch.time[event] // BUCKET - now // BUCKET
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            wins = weight[event] * share[bid]
            takings[batch.campaign[bid], MONEY, bucket] += wins * batch.use[bid]
            takings[batch.campaign[bid], IMPRESSIONS, bucket] += wins


def sensitivity(plan_input: PlanInput, pricing: Pricing, priced: Priced) -> tuple[Floats, Floats]:
    """Each resource's `slope` and `mean_use_per_win`, from a softmax that sees past exact ties."""
    batch, catalog = plan_input.traffic, plan_input.catalog
    share = np.zeros(len(batch.use))
    for tier in priced.tiers:
        share[tier.chosen] = pricing.shares(tier, priced.price, _WIDE_SMOOTHING)
    wins, yielded = _margins(batch, plan_input.weight, share, catalog.penalty)
    use, spread = pricing.use(wins), pricing.use(wins, power=2)
    give = pricing.use(yielded, power=2) / _WIDE_SMOOTHING

    # A resource with no forecast traffic gets the values of a typical bid.
    typical = float(batch.use.mean()) + 1 if len(batch.use) else 1.0
    money = UNIT_OF[catalog.resources[1]] == MONEY
    default = np.tile(np.where(money, 1.0, typical) * 0.25, 2)
    slope = np.divide(use, give, out=default, where=give > 0).reshape(2, -1).T
    if catalog.has_auctions:
        multiplier = np.maximum(1 - priced.price.reshape(2, -1).T, _LEAST_MULTIPLIER)
        is_bidder = money & catalog.only_bids[catalog.resources[0]]
        slope = np.where(is_bidder[:, None], multiplier / _ELASTICITY, slope)
    use, spread = (each.reshape(2, -1).sum(axis=0) for each in (use, spread))
    mean_use_per_win = np.divide(spread, use, out=np.where(money, typical, 1.0), where=use > 0)
    return np.ascontiguousarray(slope), mean_use_per_win


@compiled
def _margins(batch: Batch, weight: Floats, share: Floats, penalty: Ints) -> tuple[Floats, Floats]:
    """By bid: its wins, and how many it gives up for a micro more of cost, at smoothing 1."""
    wins, yielded = np.empty(len(share)), np.empty(len(share))
    for event, each in enumerate(weight):
        bids, top = range(batch.starts[event], batch.starts[event + 1]), 1
        for bid in bids:
            top = max(top, batch.use[bid] + penalty[batch.campaign[bid]])
        for bid in bids:
            # The floors give a slope to a campaign that wins nothing, or everything.
            wins[bid] = each * max(share[bid], 1e-6)
            yielded[bid] = wins[bid] * max(1 - share[bid], 0.1) / top
    return wins, yielded
