import math
from dataclasses import replace

import numpy as np
import pytest

from adalloc.allocators.adaptive.pace import pacing_of
from adalloc.allocators.adaptive.steering import pacing_curves, steered_price
from adalloc.allocators.award import BatchState
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.columns import EVEN, FREE
from adalloc.model.counters import DAILY_MONEY
from adalloc.model.plan import HORIZON, Plan
from tests.support.desk import at

HOURLY = 1_000_000
PRICE, TOMORROWS_PRICE = 0.5, 0.7
PLAN = Plan(
    made_at=at(0),
    resources=["daily_budget:campaign:a"],
    midnight=np.array([at(24)]),
    price=np.array([[PRICE, TOMORROWS_PRICE]]),
    slope=np.full((1, 2), 0.1),
    reserve=np.array([[0.0, 23 * HOURLY]]),
    mean_use_per_win=np.array([100.0]),
    curve=np.arange(HORIZON + 1, dtype=np.float32)[None] * HOURLY / 4,
    accounts=["campaign:a"],
    delivered=np.zeros((1, 2)),
    projected=np.zeros((1, 2)),
    elapsed=np.zeros((1, HORIZON + 1)),
    smoothing=0.001,
)


def price(pacing, hour, hours_spent, stream_at=None, plan=PLAN, bids=0):
    catalog = Catalog([Campaign(id="a", daily_budget_micros=24 * HOURLY, pacing=pacing)])
    used = np.array([[round(hours_spent * HOURLY), 0, 0, 0]])
    state = BatchState._make([np.zeros(0)] * len(BatchState._fields))._replace(
        limit=catalog.limit, used=used, notes=np.array([[0, bids]])
    )
    pace = at(hour if stream_at is None else stream_at)
    return steered_price(pacing_curves(plan, catalog), state, 0, DAILY_MONEY, at(hour), pace)


@pytest.mark.parametrize("pacing", ["even", "free"])
def test_the_price_is_the_plans_on_plan_higher_ahead_and_lower_behind(pacing):
    assert price(pacing, 1.1, 1.1) == pytest.approx(PRICE)
    assert price(pacing, 1.1, 0.9) < PRICE < price(pacing, 1.1, 1.3)


def test_a_free_price_rises_by_the_slope_for_each_factor_of_e_that_use_must_slow():
    assert price("free", 12, 24 - 12 / math.e) == pytest.approx(PRICE + 0.1, abs=1e-4)


def test_an_even_price_answers_far_more_sharply_than_a_free_one():
    assert price("even", 1, 1.2) - PRICE > 20 * (price("free", 1, 1.2) - PRICE)


def test_only_an_even_budget_closes_when_it_is_half_an_hour_ahead():
    assert price("even", 1, 1.49) < math.inf
    assert price("even", 1, 1.51) == math.inf
    assert price("free", 1, 23.9) < math.inf


def test_an_old_plan_allows_more_headroom():
    assert price("even", 12, 14.9) < math.inf
    assert price("even", 12, 15.1) == math.inf


def test_a_price_is_never_negative():
    assert price("even", 23.99, 0) == 0


def test_after_midnight_the_second_plan_day_takes_over():
    assert price("even", 24.5, 0.5) == pytest.approx(TOMORROWS_PRICE)


def test_an_event_from_a_partition_that_lags_is_priced_by_the_whole_stream():
    assert price("even", 1, 2, stream_at=2) == pytest.approx(PRICE)


def test_an_event_keeps_to_its_own_side_of_midnight():
    assert price("free", 24.1, 0, stream_at=23.9) == pytest.approx(TOMORROWS_PRICE)
    assert price("free", 23.9, 24, stream_at=24.1) == pytest.approx(PRICE)


def test_a_limit_newer_than_the_plan_is_not_steered():
    catalog = Catalog([Campaign(id=name, daily_budget_micros=1) for name in "ba"])
    assert pacing_curves(PLAN, catalog).resource[:, DAILY_MONEY].tolist() == [NONE, 0]


def test_an_advertiser_is_even_only_if_all_its_campaigns_are():
    rows = ("x", "even"), ("x", "free"), ("y", "even")
    campaigns = [
        Campaign(id=str(n), pacing=pacing, advertiser=owner, advertiser_daily_budget_micros=9)
        for n, (owner, pacing) in enumerate(rows)
    ]
    assert pacing_of(Catalog(campaigns)).tolist() == [EVEN, FREE, EVEN, FREE, EVEN]


def test_a_surge_brings_its_share_forward():
    usual = np.arange(HORIZON + 1.0)[None] * 250  # a thousand bids an hour
    plan = replace(PLAN, surge_from=usual, surge_share=np.array([HOURLY / 1000]))
    assert price("even", 1, 3, plan=plan, bids=1000) == math.inf
    assert price("even", 1, 3, plan=plan, bids=3000) == pytest.approx(PRICE)
