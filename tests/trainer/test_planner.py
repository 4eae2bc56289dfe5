from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pytest

from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.periods import BUCKET, MINUTE
from adalloc.model.plan import Plan, next_training
from adalloc.trainer.pricing import Pricing
from tests.support.desk import Desk, at, traffic

KINDS = [[1000, 1000]]
PLAIN = Campaign(id="plain", daily_budget_micros=4_800_000)


def desk_with(rival=PLAIN, **fields):
    """The campaign under test is first."""
    desk = Desk([Campaign(id="a", **fields), rival], traffic(KINDS, 1000, -24, 0, 0.3))
    desk.train(0)
    return desk


def planned(plan, *hours):
    """The first resource's use between these hours."""
    return np.diff(np.interp([at(hour) for hour in hours], plan.knots, plan.curve[0]))


def test_a_goal_is_priced_at_its_marginal_impression():
    yesterday = traffic([[1000], [2000], [3000], [4000]], 1000, -24, 0)
    desk = Desk([Campaign(id="a", daily_impressions=9000, pacing="free")], yesterday)
    assert desk.train(0).plan.price[0, 0] == pytest.approx(3000, rel=0.01)


def test_a_limit_out_of_reach_has_no_price_and_is_projected_short():
    plan = desk_with(daily_budget_micros=10**9).plan
    assert plan.price[0, 0] == 0
    assert 18_000_000 < plan.projected[0, 0] < 26_000_000


def test_a_later_plan_is_for_what_remains():
    desk = desk_with(daily_budget_micros=4_800_000, pacing="asap")
    desk.serve(traffic(KINDS, 1000, 0, 3, 0.3))
    spent, plan = desk.spend(0, [0, 3])[0], desk.train(3).plan
    assert plan.delivered[0, 0] == spent > 2_000_000
    assert planned(plan, 3, 24) == pytest.approx(4_800_000 - spent)


@pytest.mark.parametrize(
    ("end", "today"), [(date(2026, 3, 4), 1), (date(2026, 3, 13), 0.1), (None, 1)]
)
def test_a_total_gets_todays_share_of_its_flight(end, today):
    plan = desk_with(total_budget_micros=5_000_000, end=end).plan
    assert planned(plan, 0, 24) == pytest.approx(5_000_000 * today, rel=0.01)


def test_a_total_leans_towards_the_busier_days_of_its_flight():
    week = traffic([[1000]], lambda hour: 100 if hour // 24 % 7 == 0 else 300, -8 * 24, 0)
    desk = Desk([Campaign(id="a", total_budget_micros=1_000_000, end=date(2026, 3, 5))], week)
    assert planned(desk.train(0).plan, 0, 24) == pytest.approx(250_000, rel=0.06)


@pytest.mark.parametrize(
    "fields",
    [
        {"targeting": Targeting(hours=tuple(range(8, 16)))},
        {
            "start": datetime.fromisoformat("2026-03-04T08:00Z"),
            "end": datetime.fromisoformat("2026-03-04T16:00Z"),
        },
    ],
    ids=["hours", "flight"],
)
def test_an_even_budget_is_spread_over_the_hours_in_which_it_runs(fields):
    plan = desk_with(daily_budget_micros=2_000_000, **fields).plan
    assert planned(plan, 0, 8, 12, 16, 24) == pytest.approx([0, 10**6, 10**6, 0], rel=0.05)


def test_a_day_ends_at_the_campaigns_own_midnight():
    plan = desk_with(daily_budget_micros=2_400_000, timezone="Asia/Tokyo").plan
    assert plan.midnight.tolist() == [at(15), at(24)]
    assert planned(plan, 0, 15, 21) == pytest.approx([2_400_000, 600_000], rel=0.06)


@pytest.mark.parametrize(
    "out", [{"status": "paused"}, {"end": date(2026, 3, 3)}], ids=["paused", "expired"]
)
def test_a_campaign_that_cannot_serve_is_out_of_the_plan(out):
    rival = Campaign(id="rival", daily_impressions=12_000, pacing="free")
    plan = desk_with(rival, daily_budget_micros=10**9, **out).plan
    assert plan.projected[0].tolist() == [0, 0]
    assert planned(plan, 0, 24) == 0
    assert plan.price[1, 0] == pytest.approx(1000, rel=0.02)  # the median bid, with no competition


def test_a_lower_priority_is_planned_on_what_the_higher_leaves():
    sponsor = Campaign(id="sponsor", daily_impressions=18_000, priority=1)
    wins = desk_with(sponsor).plan.projected[:, 1]
    assert wins == pytest.approx([6000, 18_000], rel=0.06)


def test_the_fallback_follows_the_drift():
    def plan_after(today):
        desk = Desk([Campaign(id="a"), PLAIN], traffic([[1000, 0]], 1000, -24, 0))
        desk.serve(traffic(today, 1000, 0, 0.5))
        return desk.train(0.5).plan

    steady, strange = plan_after([[1000, 0]]), plan_after([[0, 1000]])
    assert max(steady.drift, steady.fallback) < 0.06
    assert min(strange.drift, strange.fallback) > 0.95


def test_there_is_no_plan_without_traffic():
    training = Desk([PLAIN]).train(0)
    assert (training.plan, training.verdict) == (None, "no_traffic")


def spoil_prices(monkeypatch, factor):
    solve = Pricing.solve

    def spoiled(*arguments):
        priced = solve(*arguments)
        return priced._replace(price=priced.price * factor)

    monkeypatch.setattr(Pricing, "solve", spoiled)


def test_a_worse_plan_is_kept_out(monkeypatch):
    desk = desk_with(daily_budget_micros=4_800_000)
    desk.serve(traffic(KINDS, 1000, 0, 0.5, 0.3))
    assert desk.train(0.25).verdict == "published"
    old = desk.plan
    spoil_prices(monkeypatch, 0.5)
    training = desk.train(0.5)
    assert training.verdict == "worse"
    assert (
        replace(training.plan, drift=old.drift, fallback=old.fallback).to_bytes() == old.to_bytes()
    )


def test_a_plan_for_other_campaigns_is_no_rival(monkeypatch):
    desk = desk_with(daily_budget_micros=4_800_000)
    desk.edit([Campaign(id="a", daily_budget_micros=9_000_000), PLAIN])
    spoil_prices(monkeypatch, 0.5)
    assert desk.train(0).verdict == "published"


def test_a_plan_that_is_not_finite_is_kept_out(monkeypatch):
    desk = desk_with(daily_budget_micros=4_800_000)
    spoil_prices(monkeypatch, np.nan)
    training = desk.train(0.25)
    assert (training.plan, training.verdict) == (None, "not_finite")


def test_the_same_inputs_give_the_same_plan_and_it_survives_storage():
    first, second = (desk_with(daily_impressions=500).plan for _ in range(2))
    assert Plan.from_bytes(first.to_bytes()).to_bytes() == second.to_bytes()


def test_training_is_frequent_in_the_first_minutes_and_then_at_each_bucket():
    times = [at(0)]
    for _ in range(6):
        times.append(next_training(times[-1], at(0)))
    assert [(time - at(0)) // MINUTE for time in times] == [0, 1, 2, 4, 8, 15, 30]
    assert next_training(at(9) + 1, at(0)) == at(9) + BUCKET


def test_a_plan_of_format_2_is_served_and_trained_on_from():
    """The file is as the second release wrote it for these campaigns. Never make it again."""
    terms = {"cpm_micros": 5_000_000, "penalty_cpm_micros": 5_000_000}
    deal = Campaign(id="deal", total_impressions=3000, end=date(2026, 3, 6), **terms)
    shop, kinds = Campaign(id="shop", daily_budget_micros=1_000_000), [[5000, 2000]]
    desk = Desk([deal, shop], traffic(kinds, 100, -48, 0))
    desk.plan = Plan.from_bytes(Path(__file__).with_name("plan-2.npz").read_bytes())
    assert desk.plan.flights.planned_by(at(72))[0] == pytest.approx(3000)
    assert 0.35 < (desk.serve(traffic(kinds, 100, 0, 2)) == 0).mean() < 0.65
    assert desk.train(2).verdict == "published"
