"""Campaigns that are billed on notices, through a whole made-up day."""

import random

import pytest

from adalloc.model.campaign import Campaign
from tests.support.events import DAY, event, replayed

FILLER = Campaign(id="filler", cpm_micros=1_000_000)


def day(number, count, fields):
    chance, step = random.Random(number), DAY / count
    return [
        event(f"{number}.{at}", number * DAY + int(at * step), **fields(chance))
        for at in range(count)
    ]


def won_by(campaign, fields, count, allocator="adaptive", rivals=(FILLER,), history=True, part=1):
    events = day(0, count, fields)[: int(count * part)]
    before = day(-1, count, fields) if history else ()
    decisions, run = replayed([campaign, *rivals], events, allocator, before)
    won = [e for e, d in zip(events, decisions, strict=True) if d["campaign"] == campaign.id]
    return won, run.campaigns[0]


def clicks_in(events):
    return sum("a" in each["outcome"]["clicked"] for each in events)


def test_a_goal_is_met_evenly_by_the_ads_that_were_shown():
    deal = Campaign(id="a", billing="impression", cpm_micros=4_000_000, daily_impressions=800)
    won, result = won_by(deal, lambda r: {"outcome": {"shown": r.random() < 0.5}}, 4000)
    shown = [each for each in won if each["outcome"]["shown"]]
    assert 792 <= len(shown) == result.impressions <= 800
    assert (result.spend_micros, result.held_micros) == (4000 * len(shown), 0)
    assert sum(int(each["id"][2:]) < 2000 for each in shown) == pytest.approx(400, abs=50)


def test_a_click_goal_is_paced_and_never_passed():
    ad = Campaign(id="a", cpc_micros=200_000, daily_clicks=100)
    won, result = won_by(ad, lambda r: {"outcome": {"clicked": ["a"] * (r.random() < 0.1)}}, 4000)
    assert 96 <= result.clicks <= 100
    assert result.spend_micros + result.unbilled_micros == 200_000 * clicks_in(won)
    assert clicks_in(won) <= 102
    assert clicks_in(each for each in won if int(each["id"][2:]) < 2000) == pytest.approx(
        50, abs=15
    )


def test_upstreams_chance_ranks_a_click_against_an_impression():
    ad = Campaign(id="a", cpc_micros=100_000)
    won, _ = won_by(
        ad, lambda r: {"ctr": {"a": r.choice([0.009, 0.011])}}, 20_000, "greedy", part=0.01
    )
    assert len(won) > 50
    assert {each["ctr"]["a"] for each in won} == {0.011}


def test_a_better_ad_with_a_poor_first_guess_is_found():
    def fields(chance):
        rates = {"a": 0.1, "known": 0.03}
        return {"outcome": {"clicked": [n for n, rate in rates.items() if chance.random() < rate]}}

    new = Campaign(id="a", cpc_micros=100_000, ctr=0.015)
    known = Campaign(id="known", cpc_micros=100_000, ctr=0.03)
    won, _ = won_by(new, fields, 30_000, "greedy", [known], history=False, part=0.2)
    assert len(won) > 0.75 * 6000


def test_no_outcome_is_known_before_its_notice():
    def winners(shown):
        ad = Campaign(id="a", billing="impression", cpm_micros=4_000_000, daily_impressions=30)
        events = [event(at, at, outcome={"shown": shown, "after": 200}) for at in range(180)]
        return [each["campaign"] for each in replayed([ad, FILLER], events)[0]]

    assert winners(True) == winners(False)
    assert winners(True).count("a") == 30


def test_a_campaign_whose_notices_stop_is_slowed_and_recovers():
    ad = Campaign(id="a", billing="impression", cpm_micros=4_000_000)
    events = [event(at, at, outcome={"shown": not 1800 <= at < 5400}) for at in range(7200)]
    wins = [each["campaign"] == "a" for each in replayed([ad, FILLER], events)[0]]
    assert all(wins[:1800])
    assert 0 < sum(wins[2400:5400]) < 60
    assert all(wins[6000:])
