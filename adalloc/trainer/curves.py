"""From prices to a plan: each resource's planned use, and how to steer by it."""

import numpy as np

from adalloc.allocators.steering import NOISE, evenly_paced
from adalloc.compiled import compiled
from adalloc.model.arrays import Floats, Ints
from adalloc.model.batch import Batch
from adalloc.model.counters import DAILY_COUNTERS, IS_TOTAL, MONEY, UNIT_OF
from adalloc.model.periods import BUCKET
from adalloc.model.plan import HORIZON, Plan, knots_from, positions
from adalloc.model.plan_input import PlanInput
from adalloc.solver.incidence import members_of
from adalloc.trainer.pricing import Priced, Pricing
from adalloc.trainer.supply import Supply, cumulative, share_of

_OWED_BUCKETS = 2  # arrears beyond the use planned for this many buckets are spread over the day
_WIDE_SMOOTHING = 0.05
_SERVING_SMOOTHING = 0.3  # of the solver's: steering splits ties too, and noise costs value


def lay_out(
    plan_input: PlanInput,
    supply: Supply,
    pricing: Pricing,
    priced: Priced,
    smoothing: float,
    previous: Plan | None,
) -> Plan:
    catalog, now = plan_input.catalog, plan_input.now
    account, counter = catalog.resources
    allowance = plan_input.allowance[account, counter]
    knots = knots_from(now)
    today = knots[1:] <= plan_input.midnight[:, None]

    # By account, unit and bucket.
    by_campaign = _takings(
        plan_input.traffic, plan_input.weight, priced.share, now, len(catalog.ids)
    )
    takings = (members_of(catalog) @ by_campaign.reshape(len(catalog.ids), 2 * HORIZON)).reshape(
        -1, 2, HORIZON
    )
    eligible = np.maximum(np.diff(supply.until(knots)), 0)

    # An even resource spreads all that it may use over its eligible traffic. A free one follows
    # the solution, cut back where the solver stopped a little over the limit.
    even = evenly_paced(catalog)[account, None]
    shape = np.where(even, eligible[account], takings[account, UNIT_OF[counter]])
    planned = np.zeros(shape.shape)
    for plan_day, buckets in enumerate([today[account], ~today[account]]):
        total = (shape * buckets).sum(axis=1, keepdims=True)
        goal = np.where(
            even | (priced.price.reshape(2, -1)[plan_day, :, None] > 0),
            allowance[:, plan_day, None],
            np.minimum(total, allowance[:, plan_day, None]),
        )
        planned += goal * share_of(shape * buckets, total)

    curve = cumulative(planned)
    slope, grain = _sensitivity(plan_input, pricing, priced)
    if previous is not None:
        # What an even resource is behind by stays owed, or each plan would forgive it.
        due_today = (planned * today[account]).sum(axis=1, keepdims=True)
        soon = np.minimum(curve[:, _OWED_BUCKETS, None], due_today)
        # A lead may be a few wins longer, or a small budget would get a free win from every plan.
        lead = soon + NOISE * grain[:, None]
        owed = even * np.clip(_arrears(previous, plan_input)[:, None], -lead, soon)
        curve += owed * (1 - share_of(curve, due_today))

    delivered = plan_input.used[:, DAILY_COUNTERS].astype(np.float64)
    return Plan(
        made_at=now,
        resources=catalog.resource_names,
        midnight=plan_input.midnight[account],
        price=np.ascontiguousarray(priced.price.reshape(2, -1).T),
        slope=slope,
        reserve=_reserves(plan_input),
        grain=grain,
        curve=curve.astype(np.float32),
        accounts=catalog.accounts,
        delivered=delivered,
        projected=delivered + _within_limits(plan_input, (takings * today[:, None]).sum(axis=2)),
        elapsed=_elapsed(plan_input, supply).astype(np.float32),
        smoothing=smoothing * _SERVING_SMOOTHING,
        gap=priced.gap,
        sampled=plan_input.traffic.size,
        campaigns_version=catalog.version,
    )


def _arrears(previous: Plan, plan_input: PlanInput) -> Floats:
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
    before, after = previous.curve[rows[known], knot : knot + 2].T
    due = before + (after - before) * ((now - knots[knot]) / (knots[knot + 1] - knots[knot]))
    arrears[known] = (
        due - plan_input.used[account, unit] + previous.delivered[accounts[account], unit]
    )
    return arrears


def _sensitivity(plan_input: PlanInput, pricing: Pricing, priced: Priced) -> tuple[Floats, Floats]:
    """Each resource's `slope` and `grain`, from a softmax wide enough to see past exact ties."""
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
    use, spread = (each.reshape(2, -1).sum(axis=0) for each in (use, spread))
    grain = np.divide(spread, use, out=np.where(money, typical, 1.0), where=use > 0)
    return np.ascontiguousarray(slope), grain


def _reserves(plan_input: PlanInput) -> Floats:
    account, counter = plan_input.catalog.resources
    limit, allowance = (
        plan_input.catalog.limit[account, counter],
        plan_input.allowance[account, counter],
    )
    left = limit - plan_input.used[account, counter]
    of_total = left[:, None] - allowance.cumsum(axis=1)
    of_daily = np.stack([np.zeros(len(limit)), limit - allowance[:, 1]], axis=1)
    reserve = np.where(IS_TOTAL[counter][:, None], of_total, of_daily)
    return np.where(reserve >= 1, reserve, 0.0)


def _within_limits(plan_input: PlanInput, takings: Floats) -> Floats:
    """Each account's money and impressions, cut in proportion until today's allowance covers it."""
    wanted = np.tile(takings, 2)
    fits = np.divide(
        plan_input.allowance[:, :, 0], wanted, out=np.ones(wanted.shape), where=wanted > 0
    )
    return np.asarray(takings * fits.min(axis=1, keepdims=True, initial=1.0))


def _elapsed(plan_input: PlanInput, supply: Supply) -> Floats:
    campaigns = len(plan_input.catalog.ids)
    start, end = (
        supply.until(t[:campaigns, None]) for t in plan_input.catalog.day_bounds(plan_input.now)
    )
    return share_of(supply.until(knots_from(plan_input.now)) - start, end - start)


@compiled
def _takings(batch: Batch, weight: Floats, share: Floats, now: int, campaigns: int) -> Floats:
    takings = np.zeros((campaigns, 2, HORIZON))
    for event in range(len(weight)):
        bucket = batch.time[event] // BUCKET - now // BUCKET
        for bid in range(batch.starts[event], batch.starts[event + 1]):
            wins = weight[event] * share[bid]
            takings[batch.campaign[bid], 0, bucket] += wins * batch.use[bid]
            takings[batch.campaign[bid], 1, bucket] += wins
    return takings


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
