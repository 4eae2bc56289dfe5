"""What holds of an auction's prices, under every allocator."""

import json
import random

import pytest

from adalloc.allocators import ALLOCATORS
from adalloc.model.campaign import Campaign
from tests.support.commands import adalloc
from tests.support.events import DAY, event, outcomes, replayed

OWNERS = dict(zip("abcdef", "xxyyzw", strict=True))
BIDDERS = [Campaign(id=name, advertiser=owner, pricing="auction") for name, owner in OWNERS.items()]
every_allocator = pytest.mark.parametrize("allocator", ALLOCATORS)


def markets(seed, count=150):
    """Bids and floors in micros, from so few values that there are ties."""
    rng = random.Random(seed)
    for _ in range(count):
        bids = {
            name: 100 * rng.randint(1, 30) for name in rng.sample(list(OWNERS), rng.randint(1, 6))
        }
        yield {"bids": bids, "floor": rng.choice([50, 500, 1250]), "slots": rng.randint(1, 3)}


def auctioned(asked, allocator, campaigns=BIDDERS):
    """For each market, by winner: its slot and its price."""
    events = [
        event(at, at, bids={n: bid / 1e6 for n, bid in m["bids"].items()}, floor=m["floor"] / 1e6)
        | {"slots": m["slots"]}
        for at, m in enumerate(asked)
    ]
    decisions = iter(replayed(campaigns, events, allocator)[0])
    slots = [[next(decisions) for _ in range(each["slots"])] for each in asked]
    return [
        {d["campaign"]: (at, d["price_micros"]) for at, d in enumerate(each) if d["campaign"]}
        for each in slots
    ]


@every_allocator
def test_no_price_is_above_its_bid_or_below_its_floor_and_no_budget_is_passed(allocator):
    asked, spent = list(markets(1)), dict.fromkeys(OWNERS, 0)
    limited = [each.model_copy(update={"daily_budget_micros": 20_000}) for each in BIDDERS[::2]]
    for market, won in zip(
        asked, auctioned(asked, allocator, limited + BIDDERS[1::2]), strict=True
    ):
        for name, (_, price) in won.items():
            assert market["floor"] <= price <= market["bids"][name]
            spent[name] += price
    assert all(0 < spent[each.id] <= 20_000 for each in limited)


# Balance does not rank by the bid, so its winner may be outbid, and then pays all of its own.
@pytest.mark.parametrize("allocator", [each for each in ALLOCATORS if each != "balance"])
def test_raising_a_bid_never_loses_a_slot_or_raises_the_price_of_the_same_one(allocator):
    rng, asked = random.Random(2), list(markets(2))
    names = [rng.choice(list(each["bids"])) for each in asked]
    raised = [
        each | {"bids": each["bids"] | {name: each["bids"][name] + rng.choice([1, 100, 2000])}}
        for each, name in zip(asked, names, strict=True)
    ]
    both = zip(names, auctioned(asked, allocator), auctioned(raised, allocator), strict=True)
    compared = [(before[name], after.get(name)) for name, before, after in both if name in before]
    assert len(compared) > 50
    for before, after in compared:
        assert after is not None and after <= before


@every_allocator
def test_the_price_is_the_best_bid_left_of_another_advertiser_or_the_floor(allocator):
    asked = list(markets(3))
    results = auctioned(asked, allocator)
    assert sum(map(len, results)) > len(asked)
    for market, won in zip(asked, results, strict=True):
        left = dict(market["bids"])
        for name, (_, price) in won.items():
            own = left.pop(name)
            rivals = [bid for rival, bid in left.items() if OWNERS[rival] != OWNERS[name]]
            assert price == min(own, max([market["floor"], *rivals]))


def test_clicks_are_ranked_by_expected_money_and_priced_by_the_click():
    keen, dull = (
        Campaign(id=name, pricing="auction", cpc_micros=cpc)
        for name, cpc in (("keen", 1_000_000), ("dull", 2_000_000))
    )
    rates = {"attrs": {}, "ctr": {"keen": 0.1, "dull": 0.02}}
    events = [event(at, **rates, floor_cpc=least) for at, least in enumerate((0, 0.7, 1.5, 2.5))]
    assert [(d["campaign"], d["price_micros"]) for d in replayed([keen, dull], events)[0]] == [
        ("keen", 400_000),
        ("keen", 700_000),
        ("dull", 1_500_000),
        (None, 0),
    ]


def test_a_lone_bid_pays_the_reserve_and_a_fixed_price_pays_in_full():
    events = [event(1, bids={"a": 2}), event(2, bids={"a": 0.1, "fixed": 2})]
    events.append(event(3, bids={"a": 2, "fixed": 0.1}))
    decisions, _ = replayed([*BIDDERS, Campaign(id="fixed")], events, "greedy:reserve_cpm=3")
    assert [each["price_micros"] for each in decisions] == [3000, 2_000_000, 100_000]


@every_allocator
def test_outside_demand_competes_but_never_knocks_out_a_higher_tier(allocator):
    book = [*BIDDERS, Campaign(id="sponsor", priority=1), Campaign(id="house", priority=-1)]
    offers = [{"a": 0.003}, {"a": 0.001}, {"sponsor": 0.001}, {"house": 0.009}, {}]
    events = [event(at, bids=bids, passback=0.002) for at, bids in enumerate(offers)]
    decisions, _ = replayed(book, events, allocator)
    assert outcomes(decisions) == ["a", "passback", "sponsor", "passback", "passback"]
    assert [each["price_micros"] for each in decisions] == [2000, 0, 1000, 0, 0]


@every_allocator
def test_a_sponsorship_bills_its_rate_once_for_each_day_that_it_ran(allocator):
    sponsor = Campaign(
        id="s", cpd_micros=50_000_000, total_budget_micros=120_000_000, pacing="asap"
    )
    seconds = [0, 60, 7200, 2 * DAY, 2 * DAY + 60, 3 * DAY]
    decisions, _ = replayed([sponsor], [event(at, at) for at in seconds], allocator, chunk=2)
    assert outcomes(decisions) == [*"sssss", "limit_reached"]
    assert [each["price_micros"] // 10**6 for each in decisions] == [50, 0, 0, 50, 0, 0]


def test_explain_shows_the_bid_the_multiplier_the_rival_and_the_price(tmp_path):
    path = tmp_path / "campaigns.csv"
    path.write_text(
        "id,advertiser,pricing,cpm\ntop,x,auction,9\ntwin,x,auction,8\nlow,y,auction,2\n"
    )
    command = "explain", "--campaigns", path, json.dumps(event("e")), "--allocator", "greedy"
    found = adalloc(*command, "--json").json
    assert (found["campaign"], found["price_micros"]) == ("top", 2000)
    assert found["priced_by"] == "campaign low"
    assert (found["candidates"][0]["price_micros"], found["candidates"][0]["multiplier"]) == (
        9000,
        1,
    )
    shown = adalloc(*command).out
    assert all(each in shown for each in ("set by campaign low", "bid", "multiplier", "1.000"))
