"""Campaigns that are billed on notices, through a whole made-up day."""

import csv
import random
from itertools import cycle

import pytest

from adalloc.model.campaign import Campaign
from tests.support.commands import adalloc
from tests.support.events import DAY, event, outcomes, records, replayed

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


def test_the_cap_counts_ads_that_were_shown_even_when_traffic_is_thin():
    ad = Campaign(id="a", billing="impression", cpm_micros=4_000_000, frequency_cap=1)
    shown = [False, False, True, True]
    events = [event(at, at * 7200, user="u", outcome={"shown": s}) for at, s in enumerate(shown)]
    assert outcomes(replayed([ad], events)[0]) == ["a", "a", "a", "frequency_cap"]


def optimum_of(campaigns, fields, count=1000):
    return replayed(campaigns, day(0, count, fields), "greedy", optimum=True)[1]


def test_the_optimum_knows_the_show_rate_but_not_which_ads_are_shown():
    turns = cycle([True, False])
    deal = Campaign(id="a", billing="impression", cpm_micros=4_000_000, daily_impressions=100)
    run = optimum_of([deal, FILLER], lambda _: {"outcome": {"shown": next(turns)}})
    assert run.optimum_micros == pytest.approx(100 * 4000 + 800 * 1000, rel=1e-3)
    assert run.ratio == pytest.approx(1, abs=2e-3)
    assert (run.fill, run.campaigns[0].impressions) == (1, 100)


def test_the_optimum_buys_a_click_goal_where_upstream_says_that_clicks_are_likely():
    turns = cycle(range(20))

    def fields(_):
        turn = next(turns)  # even events have a chance of a half, and the others of a tenth
        clicked = turn in (0, 1, 4, 8, 12, 16)
        return {"ctr": {"a": 0.1 if turn % 2 else 0.5}, "outcome": {"clicked": ["a"] * clicked}}

    run = optimum_of([Campaign(id="a", cpc_micros=100_000, daily_clicks=50), FILLER], fields)
    assert run.optimum_micros == pytest.approx(50 * 100_000 + 900 * 1000, rel=1e-3)
    assert run.campaigns[0].goal_clicks == 50


def test_a_plan_counts_on_bids_that_meet_their_floor_however_seldom_they_are_shown():
    deal = Campaign(id="a", billing="impression", cpm_micros=4_000_000, daily_impressions=400)
    fields = lambda r: {"floor": 0.003, "outcome": {"shown": r.random() < 0.5}}  # noqa: E731
    won, result = won_by(deal, fields, 4000, rivals=())
    assert result.impressions >= 392
    assert sum(int(each["id"][2:]) < 2000 for each in won) == pytest.approx(400, abs=70)


def test_a_click_goal_that_is_missed_is_behind_in_the_report(tmp_path):
    (tmp_path / "c.csv").write_text("id,cpc,daily_clicks,pacing\na,0.10,100,asap\n")
    turns = cycle(range(10))
    events = day(0, 300, lambda _: {"outcome": {"clicked": ["a"] * (not next(turns))}})
    (tmp_path / "e.jsonl").write_bytes(b"\n".join(records(events)))
    files = {name: tmp_path / f"out.{name}" for name in ("csv", "report")}
    flags = [part for name, path in files.items() for part in (f"--{name}", path)]
    done = adalloc(
        "replay", "--campaigns", tmp_path / "c.csv", "--events", tmp_path / "e.jsonl", *flags
    )
    assert "clicks" in done.out
    (row,) = csv.DictReader(files["csv"].read_text().splitlines())
    assert (row["pace"], row["clicks"], row["goal_clicks"]) == ("behind", "30", "100")
    assert row["why"] == "too little traffic: all of it would deliver 30%"
    assert "of 100 clicks" in files["report"].read_text()
