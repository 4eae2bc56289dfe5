"""A day of auctions under `adaptive`, with a day of history."""

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from tests.support.events import DAY, HOUR, event, replayed

EVENTS = 3000


def day_of(day, names):
    rng = np.random.default_rng(day + 7)
    bids = np.round(rng.lognormal(np.log(0.005), 0.5, (EVENTS, len(names))), 6).tolist()
    step = DAY / EVENTS
    return [
        event(f"{day}-{at}", day * DAY + int(at * step), bids=dict(zip(names, row, strict=True)))
        for at, row in enumerate(bids)
    ]


@pytest.fixture(scope="module")
def mixed_book():
    campaigns = [
        Campaign(id="small", pricing="auction", daily_budget_micros=1_000_000),
        Campaign(id="large", pricing="auction"),
        Campaign(id="fixed", daily_budget_micros=3_000_000),
        Campaign(id="contract", daily_impressions=1200, penalty_cpm_micros=10_000_000),
    ]
    names = [each.id for each in campaigns]
    events = day_of(0, names)
    decisions, run = replayed(campaigns, events, "adaptive", day_of(-1, names))
    wins = {name: [] for name in [*names, None]}
    for each, decision in zip(events, decisions, strict=True):
        bid = round(each["bids"].get(decision["campaign"], 0) * 1e6)
        wins[decision["campaign"]].append((each["ts"] % DAY / HOUR, bid, decision["price_micros"]))
    return {name: np.array(each) for name, each in wins.items()}, run


def test_a_contract_is_delivered_beside_auctions_and_fixed_prices(mixed_book):
    wins, run = mixed_book
    assert run.shortfall_impressions <= 2 and len(wins["contract"]) <= 1200
    assert 2_900_000 <= wins["fixed"][:, 2].sum() <= 3_000_000
    assert (wins["fixed"][:, 2] == wins["fixed"][:, 1]).all()


def test_a_small_budget_buys_cheaper_wins_all_day(mixed_book):
    wins, _ = mixed_book
    hour, bid, price = wins["small"].T
    assert 970_000 <= price.sum() <= 1_000_000
    assert 0.4 < price[hour < 12].sum() / price.sum() < 0.6 and hour.max() > 22
    _, large_bid, large_price = wins["large"].T
    assert price.sum() / bid.sum() < 0.7 * large_price.sum() / large_bid.sum()
