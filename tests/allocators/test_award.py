"""Every allocator goes through the state, so none can pass a limit."""

from functools import cache

import pytest

from adalloc.allocators import ALLOCATORS
from adalloc.model.campaign import Campaign
from tests.support.events import DAY, HOUR, bidding, event, outcomes, replayed
from tests.support.markets import START, Audit, eligible_bids, random_campaigns, random_events

EVENING, HOURS = START + 10 * HOUR + HOUR // 2, 2  # over the midnights of Berlin and UTC


@cache
def market(seed):
    campaigns = random_campaigns(seed, count=20)
    events = random_events(seed, campaigns, 250, HOURS, EVENING)
    return campaigns, events, random_events(seed + 1, campaigns, 250, HOURS, EVENING - DAY)


@cache
def decided(seed, allocator, chunk=5000):
    campaigns, events, history = market(seed)
    return replayed(campaigns, events, allocator, history, chunk)[0]


@pytest.mark.parametrize(("seed", "remainder"), [(0, False), (1, True)])
@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_no_allocator_passes_a_limit_or_a_cap(allocator, seed, remainder):
    (campaigns, events, _), audit = market(seed), Audit()
    decisions = decided(seed, allocator + ":remainder=true" * remainder)
    for each, decision in zip(events, decisions, strict=True):
        offers = {bidder.id: (bidder, price) for bidder, price in eligible_bids(campaigns, each)}
        allowed = {name for name, (by, price) in offers.items() if audit.allows(by, each, price)}
        if (name := decision["campaign"]) is None:
            assert decision["price_micros"] == 0
            assert not allowed or decision["reason"] == "held_back"
            continue
        (winner, price), charged = offers[name], decision["price_micros"]
        assert audit.allows(winner, each, charged)
        if charged != price:
            assert remainder and not audit.allows(winner, each, charged + 1)
            assert max(1, round(each["floor"] * 1e6)) <= charged < price
        audit.charge(winner, each, charged)
    assert audit.reached > {"cap"} and sum(bool(each["campaign"]) for each in decisions) > 25


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_no_decision_depends_on_how_the_log_is_cut_into_batches(allocator):
    assert decided(0, allocator, chunk=3) == decided(0, allocator)


def test_greedy_decides_as_a_plain_loop_over_the_rules_does():
    reached = set()
    for seed in range(12):
        campaigns, audit, expected = random_campaigns(seed), Audit(), []
        events = random_events(seed, campaigns, 300, hours=60)
        for each in events:
            offers = [o for o in eligible_bids(campaigns, each) if audit.allows(o[0], each, o[1])]
            winner, price = max(offers, key=rank, default=(None, 0))
            if winner:
                audit.charge(winner, each, price)
            expected.append((winner and winner.id, price))
        decisions, _ = replayed(campaigns, events, chunk=1 + seed**3)
        assert [(each["campaign"], each["price_micros"]) for each in decisions] == expected
        reached |= audit.reached
    assert len(reached) == 7  # every kind of limit, and caps


def rank(offer):
    campaign, price = offer
    return campaign.priority, price + (campaign.penalty_cpm_micros or 0) // 1000


def test_a_limit_must_cover_the_whole_price_and_may_be_met_exactly():
    events = [event(at, at, bids={"a": bid}) for at, bid in enumerate([0.6, 0.5, 0.4, 0.000001])]
    decisions, _ = replayed([Campaign(id="a", daily_budget_micros=1_000_000)], events)
    assert outcomes(decisions) == ["a", "limit_reached", "a", "limit_reached"]


def test_with_remainder_the_last_win_pays_what_is_left_unless_that_undercuts_the_floor():
    events = [event(at, at, bids={"a": 0.6}, floor=f) for at, f in enumerate([0, 0.5, 0.4, 0])]
    campaign = Campaign(id="a", total_budget_micros=1_000_000)
    decisions, _ = replayed([campaign], events, "greedy:remainder=true")
    assert outcomes(decisions) == ["a", "below_floor", "a", "limit_reached"]
    assert [each["price_micros"] for each in decisions] == [600_000, 0, 400_000, 0]


@pytest.mark.parametrize(
    "limit",
    [
        "daily_budget_micros",
        "total_budget_micros",
        "daily_impressions",
        "total_impressions",
        "advertiser_daily_budget_micros",
        "advertiser_total_budget_micros",
    ],
)
def test_a_blank_limit_is_none_and_0_is_zero(limit):
    for size, outcome in ((None, "a"), (0, "limit_reached")):
        campaign = Campaign(id="a", advertiser="x", **{limit: size})
        assert outcomes(replayed([campaign], bidding(2, {"a": 1_000_000}))[0]) == [outcome] * 2


@pytest.mark.parametrize("allocator", ["greedy", "weighted-balance"])
def test_a_tie_goes_to_the_campaign_listed_first(allocator):
    campaigns = [Campaign(id="z"), Campaign(id="a")]
    assert outcomes(replayed(campaigns, bidding(1, {"a": 1, "z": 1}), allocator)[0]) == ["z"]


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_a_higher_tier_wins_at_any_price_until_its_limit_is_reached(allocator):
    sponsor = Campaign(id="sponsor", priority=1, total_impressions=2, pacing="asap")
    events = bidding(3, {"rich": 9, "sponsor": 0.001})
    decisions, _ = replayed([Campaign(id="rich"), sponsor], events, allocator)
    assert outcomes(decisions) == ["sponsor", "sponsor", "rich"]


def test_a_penalty_counts_in_the_ranking_but_not_in_the_price_or_against_the_floor():
    contract = Campaign(id="contract", daily_impressions=5, penalty_cpm_micros=3_000_000)
    events = [
        event(1, bids={"contract": 0.002, "spot": 0.0049}),
        event(2, bids={"contract": 0.002, "spot": 0.0051}),
        event(3, bids={"contract": 0.002, "spot": 0.003}, floor=0.003),
    ]
    decisions, _ = replayed([contract, Campaign(id="spot")], events)
    assert outcomes(decisions) == ["contract", "spot", "spot"]
    assert [each["price_micros"] for each in decisions] == [2000, 5100, 3000]
