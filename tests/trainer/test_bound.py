"""The live bound is never below the LP optimum, whatever prices are pinned."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple
from scipy.optimize import linprog

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.engine.decide import Engine
from adalloc.engine.frequency import caps_of
from adalloc.engine.tally import tally
from adalloc.model.bound import PRICE_SETS, BoundPrices, DayLimits, EarlierPrice, PriceSet, Tally
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import DAY
from tests.support.events import MIDNIGHT, event, log_of

TODAY = MIDNIGHT * 1000 // DAY
EVENLY = np.linspace(0, 1, 25, dtype="<f4").tobytes()


def added(*tallies):
    return Tally(*map(sum, zip(*map(astuple, tallies), strict=True)))


def market(rng):
    shared = {"advertiser": "acme", "advertiser_daily_budget_micros": int(rng.integers(300))}
    campaigns = [
        Campaign(id="money", daily_budget_micros=int(rng.integers(300)), **shared),
        Campaign(id="both", daily_budget_micros=200, daily_impressions=rng.integers(9), **shared),
        Campaign(id="goal", daily_impressions=rng.integers(9), penalty_cpm_micros=20_000),
        Campaign(id="total", total_budget_micros=int(rng.integers(300))),
    ]
    events = [
        event(
            at,
            at * 100,
            bids={c.id: int(rng.integers(60)) / 1e6 for c in campaigns if rng.random() < 0.6},
            floor=int(rng.integers(15)) / 1e6,
        )
        for at in range(rng.integers(1, 40))
    ]
    return campaigns, events


def optimum(campaigns, events, limits):
    """`limits` is by resource name."""
    bids = [
        (at, name, round(amount * 1e6))
        for at, each in enumerate(events)
        for name, amount in each["bids"].items()
        if amount >= each["floor"]
    ]
    if not bids:
        return 0.0
    rows = [[bid[0] == at for bid in bids] for at in range(len(events))]
    for resource in limits:
        counter, _, owner = resource.split(":")
        payers = {each.id for each in campaigns if owner in (each.id, each.advertiser)}
        rows.append([(n in payers) * (p if "budget" in counter else 1) for _, n, p in bids])
    value = [price + 20 * (name == "goal") for _, name, price in bids]
    return -linprog(-np.array(value), rows, [1] * len(events) + list(limits.values())).fun


@given(st.integers(0, 2**32), st.sampled_from([1.0, 0.5, 0.1]), st.booleans())
@settings(max_examples=60)
def test_the_bound_holds_for_any_prices_at_any_time_of_day(seed, share, pinned_late):
    rng = np.random.default_rng(seed)
    campaigns, events = market(rng)
    catalog = Catalog(campaigns)
    names, limits = catalog.resource_names, catalog.limit[catalog.resources]
    scale = np.where(["budget" in name for name in names], 1.0, 50.0)
    shape = PRICE_SETS, len(names)
    sets = list(map(PriceSet, (rng.random(shape) * scale * (rng.random(shape) < 0.7)).tolist()))
    pinned = BoundPrices(TODAY, names, sets[0].price, limits.tolist(), EVENLY * len(names), 1, sets)

    engine, ledger = Engine(Candidates(catalog), make_allocator("greedy"), None), Ledger()
    sums = Tally()
    for at, arrivals in enumerate(log_of(events, chunk=7)):
        batch, _ = engine.candidates.batch(arrivals)
        caps = caps_of(batch, arrivals.events, catalog, b"")
        outcome = engine.decide(batch, ledger, caps, caps.cap)
        ledger.add(outcome.charges)
        prices = {} if pinned_late and at == 0 else {TODAY: pinned.by_campaign(catalog)}
        sums = added(sums, tally(batch, outcome, catalog, prices)[TODAY])

    used = ledger.used(catalog, TODAY * DAY)
    today = DayLimits(limits, used[catalog.resources])
    bound = pinned.optimum_at_most(sums, catalog, today, int((TODAY + share) * DAY))
    prorated = np.maximum(limits * share, used[catalog.resources])
    best = optimum(campaigns, events, dict(zip(names, prorated, strict=True)))
    assert sums.value - 1e-6 <= best <= bound + 1e-3


def test_a_limit_that_is_removed_still_counts_for_the_traffic_that_it_priced():
    pinned = BoundPrices(TODAY, ["daily_budget:campaign:a"], [0.5], [100.0], EVENLY)
    catalog = Catalog([Campaign(id="a")])
    none = DayLimits(np.zeros(0), np.zeros(0))
    assert pinned.optimum_at_most(Tally(), catalog, none, TODAY * DAY + DAY // 2) == 25


def test_a_limit_is_used_first_at_its_dearest_earlier_price_as_far_as_it_then_went():
    prices = PriceSet([0.25], [EarlierPrice(0, 0.5, 300), EarlierPrice(0, 0.75, 100)])
    worths = [prices.worth(np.array([limit])) for limit in (40, 200, 1000)]
    assert worths == [30, 75 + 50, 75 + 100 + 175]


def test_sets_that_missed_an_older_workers_events_do_not_count():
    sums = Tally(10, 50, 60, 1, 1, 1, 1, events_in_all_sets=10)
    assert (min(sums.surpluses), added(sums, Tally(1, 5, 6)).surpluses) == (1, [66])
