"""Verdicts on days small enough to work out. With no plan, traffic goes by the clock."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.counters import UNIT_OF
from adalloc.model.periods import DAY, HOUR
from adalloc.model.plan import HORIZON, Plan
from adalloc.monitor.evidence import ShortfallCauses
from adalloc.monitor.pace import delivery_at, judge, tolerance
from tests.support.events import MIDNIGHT

WIN = 1000  # micros
BUDGET = {"daily_budget_micros": 1000 * WIN}


def day(hour, wins, plan=None, began=0, **fields):
    """The delivery and the pace of one campaign, whose first day this is."""
    catalog, now = Catalog([Campaign(id="a", **fields)]), 1000 * MIDNIGHT + int(hour * HOUR)
    used = np.tile(np.array([wins * WIN, wins])[UNIT_OF], (1 + (catalog.advertiser[0] != NONE), 1))
    delivery = delivery_at(catalog, used, plan, now)
    evidence = ShortfallCauses(catalog, used, plan, now)
    return delivery, judge(catalog, delivery, evidence, now, 1000 * MIDNIGHT + began * HOUR)


def verdict(*given, **fields):
    _, pace = day(*given, **fields)
    return pace.pace[0], pytest.approx(pace.off_by[0]), pace.why[0]


def plan_of(elapsed, wins, projected):
    """Made at noon, with so much of the traffic gone by, and the rest spread evenly to midnight."""
    none = np.zeros((0, 2))
    return Plan(
        **dict.fromkeys(("midnight", "price", "slope", "mean_use_per_win", "curve"), none),
        made_at=1000 * MIDNIGHT + 12 * HOUR,
        resources=["other"],
        reserve=np.zeros((1, 2)),
        accounts=Catalog([Campaign(id="a")]).accounts,
        delivered=np.array([[wins * WIN, wins]], float),
        projected=np.array([[projected * WIN, projected]], float),
        elapsed=np.interp(range(HORIZON + 1), [0, 48], [elapsed, 1])[None],
        smoothing=0,
    )


@pytest.mark.parametrize(
    ("hour", "wins", "pace", "off_by", "why"),
    [
        (12, 500, "on_pace", 0, ""),
        (12, 401, "on_pace", 0, ""),
        (12, 599, "on_pace", 0, ""),
        (12, 390, "behind", 0.22, "too little traffic"),
        (12, 0, "behind", 1, "won nothing"),
        (23.9, 239, "behind", 0.76, "too little traffic"),
        (12, 610, "ahead", 0.11, "ahead of its traffic"),
        (12, 1000, "spent_early", 0.5, "reached its limit"),
        (23, 1000, "on_pace", 0, ""),
        (1, 0, "on_pace", 0, ""),
    ],
)
def test_an_even_budget_is_held_to_the_share_of_the_day_gone_by(hour, wins, pace, off_by, why):
    found = verdict(hour, wins, **BUDGET)
    assert found[:2] == (pace, off_by)
    assert why in found[2] and bool(why) == bool(found[2])


@pytest.mark.parametrize("pacing", ["free", "asap"])
def test_other_pacings_can_be_behind_but_never_early(pacing):
    paces = [verdict(12, wins, pacing=pacing, **BUDGET)[0] for wins in (100, 800, 1000)]
    assert paces == ["behind", "on_pace", "on_pace"]


@pytest.mark.parametrize(
    ("fields", "state"),
    [
        (BUDGET | {"status": "paused"}, "paused"),
        (BUDGET | {"start": "2026-03-05"}, "scheduled"),
        (BUDGET | {"end": "2026-03-03", "status": "paused"}, "ended"),
        ({"daily_budget_micros": 0}, "spent"),
        ({"total_budget_micros": 1000 * WIN}, "serving"),
        ({}, "serving"),
    ],
)
def test_a_campaign_that_owes_nothing_today_is_not_behind(fields, state):
    _, pace = day(12, 0, **fields)
    assert (pace.state[0], pace.pace[0], pace.off_by[0]) == (state, "on_pace", 0)


def test_a_total_with_no_end_is_behind_only_if_it_wins_next_to_nothing():
    paces = [verdict(18, wins, total_impressions=1042)[0] for wins in (1, 30)]
    assert paces == ["behind", "on_pace"]


def test_a_campaign_is_not_blamed_for_the_hours_before_serving_began():
    assert verdict(15, 40, began=14, **BUDGET)[2] == "serving began late in its day"
    assert "too little traffic" in verdict(15, 40, began=3, **BUDGET)[2]
    assert "won nothing" in verdict(15, 0, began=14, **BUDGET)[2]


def test_a_win_or_two_is_chance_for_a_small_goal():
    assert tolerance(np.array([0, 4, 10, 20, 1000])).tolist() == [0.5, 0.5, 0.2, 0.1, 0.1]
    assert [verdict(12, wins, daily_impressions=10)[0] for wins in (6, 8)] == ["on_pace", "ahead"]


def test_a_budget_that_cannot_pay_for_another_win_is_spent():
    states = [day(23, 10, daily_budget_micros=10 * WIN + left)[1].state for left in (WIN - 1, WIN)]
    assert states == ["spent", "serving"]


def test_a_shared_budget_is_named_as_the_cause():
    shared = BUDGET | {"advertiser": "x", "advertiser_daily_budget_micros": 400 * WIN}
    why = "its advertiser's budget is too small for its campaigns"
    assert [verdict(12, wins, **shared) for wins in (400, 300)] == [("behind", 0.6, why)] * 2


@pytest.mark.parametrize(
    ("fields", "elapsed"),
    [
        ({"timezone": "America/New_York"}, 7 / 24),
        ({"targeting": {"hours": (9, 10, 11, 12)}}, 3 / 4),
        ({"start": "2026-03-04T11:00:00", "end": "2026-03-04T15:00:00"}, 1 / 4),
    ],
)
def test_the_day_is_the_campaigns_own(fields, elapsed):
    assert day(12, 0, **BUDGET, **fields)[0].elapsed[0] == pytest.approx(elapsed)


def test_todays_goal_is_the_smaller_of_the_daily_limit_and_the_days_part_of_the_total():
    flight = {"total_impressions": 1000, "end": date(2026, 3, 13)}
    assert day(12, 50, **flight)[0].goal[0, 1] == pytest.approx(100)
    assert day(12, 50, daily_impressions=80, **flight)[0].goal[0, 1] == 80


def test_a_plan_knows_that_the_traffic_comes_in_the_evening():
    evening = plan_of(elapsed=0.1, wins=100, projected=1000)
    assert verdict(12, 100, evening, **BUDGET)[0] == "on_pace"
    assert day(18, 550, evening, **BUDGET)[0].elapsed[0] == pytest.approx(0.55)
    yesterdays = replace(evening, made_at=evening.made_at - DAY)
    assert verdict(12, 100, yesterdays, **BUDGET)[0] == "behind"


def test_a_plan_tells_a_shortfall_to_come_from_one_that_will_be_made_up():
    pace, off_by, why = verdict(12, 500, plan_of(0.5, 500, projected=700), **BUDGET)
    assert (pace, off_by, "too little traffic" in why) == ("behind", 0.3, True)
    pace, off_by, why = verdict(12, 300, plan_of(0.5, 300, projected=1000), **BUDGET)
    assert (pace, off_by, "should catch up" in why) == ("behind", 0.2, True)


def test_a_campaign_well_ahead_is_not_called_behind_on_a_forecast():
    plan = plan_of(0.4, 800, projected=850)
    assert verdict(12, 800, plan, **BUDGET)[:2] == ("ahead", 0.4)
    assert verdict(12, 800, plan, pacing="free", **BUDGET)[:2] == ("behind", 0.15)
