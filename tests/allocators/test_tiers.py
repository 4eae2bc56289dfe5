"""A higher priority takes its due, in the way that costs the lower ones least."""

import numpy as np
import pytest

from adalloc.allocators.adaptive.tiers import of_campaigns, rank_tiers
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.periods import to_datetime
from tests.support.desk import Desk, at, traffic

DAY = [0, 24]


def day_of(campaigns, kinds):
    return Desk(campaigns, traffic(kinds, 200, -24, 0)).run(traffic(kinds, 200, 0, 24))


@pytest.mark.parametrize("seed", range(20))
def test_a_tiers_least_outweighs_the_most_below_on_every_scale(seed):
    rng = np.random.default_rng(seed)
    priority = rng.integers(8, size=20)
    price = np.rint(rng.lognormal(7, 2, 20)) * (rng.random(20) < 0.9)
    catalog = Catalog([Campaign(id=f"c{each}", priority=int(p)) for each, p in enumerate(priority)])
    ranking = rank_tiers(catalog, np.column_stack([price, np.ones(20)]), 4.0**seed)
    importance, lift, base = of_campaigns(ranking, catalog)
    for each in np.unique(priority)[1:]:
        for least in (1, base[priority == each][0]):
            counted = np.maximum(importance, least) * (price + lift)
            assert counted[priority == each].min() > counted[priority < each].max()


@pytest.mark.parametrize("price", [10, 5000], ids=["a house ad", "a dear contract"])
def test_a_higher_tier_delivers_on_the_traffic_that_earns_least_below(price):
    upper = Campaign(id="upper", priority=1, daily_impressions=2000)
    desk = day_of([upper, Campaign(id="filler")], [[price, 1000], [price, 1200]])
    assert desk.spend(0, DAY)[0] == pytest.approx(2000 * price, rel=0.005)
    events = sum(len(each.campaign) for each in desk.outcomes)
    assert desk.spend(1, DAY)[0] == pytest.approx(events * 1100 - 2000 * 1000, rel=0.01)


def test_a_higher_tier_gives_up_its_best_bids_to_spare_a_dearer_one_below():
    """Its budget is spent either way, so its own bids are no reason to take the filler's best."""
    upper = Campaign(id="upper", priority=1, daily_budget_micros=4_000_000)
    desk = day_of([upper, Campaign(id="filler")], [[2000, 1000], [2500, 4000]])
    assert desk.spend(0, DAY)[0] == pytest.approx(4_000_000, rel=0.005)
    events = sum(len(each.campaign) for each in desk.outcomes)
    assert desk.spend(1, DAY)[0] == pytest.approx(events * 2500 - 2000 * 1000, rel=0.02)


def test_the_top_tier_spares_a_cheap_contract_before_a_dear_filler():
    top = Campaign(id="top", priority=2, daily_impressions=2000)
    cheap = Campaign(id="cheap", priority=1, daily_impressions=2000)
    desk = day_of([top, cheap, Campaign(id="filler")], [[5000, 100, 1000], [5000, 0, 3000]])
    assert [desk.spend(each, DAY)[0] for each in (0, 1)] == pytest.approx([1e7, 2e5], rel=0.005)


def test_eight_tiers_are_served_in_order_when_there_is_traffic_for_six():
    book = [Campaign(id=f"c{each}", priority=each, daily_impressions=750) for each in range(8)]
    prices = 8000 - 1000 * np.arange(8)
    desk = day_of(book, [prices])
    wins = [desk.spend(each, DAY)[0] / prices[each] for each in range(8)]
    assert wins[2:] == pytest.approx([750] * 6, abs=4)
    assert wins[1] > 4 * wins[0]


def test_a_flight_plan_keeps_the_order_of_forty_tiers():
    flight = {"total_impressions": 400, "end": to_datetime(at(72))}
    book = [Campaign(id=f"c{each}", priority=each, **flight) for each in range(40)]
    kinds = np.random.default_rng(0).integers(1000, 9000, (5, 40))
    finishes = Desk(book, traffic(kinds, 200, -24, 0)).train(0).plan.flights.finishes
    assert finishes[6:].all()
    assert not finishes[:3].any()
