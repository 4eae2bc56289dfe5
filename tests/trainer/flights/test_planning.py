"""The flight plan at the first midnight, after a week of 2,400 events a day."""

from datetime import date, timedelta
from unittest.mock import Mock

import numpy as np
import pytest

from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.catalog import Catalog
from adalloc.model.ledger import Ledger
from adalloc.model.periods import HOUR
from adalloc.model.plan import Plan
from adalloc.trainer.flights.forecast import forecast_flights
from adalloc.trainer.flights.planning import plan_flights, solve_flights
from tests.support.desk import Desk, at, forecast_at, traffic

FILLER = Campaign(id="filler")
CONTRACT = {"penalty_cpm_micros": 5_000_000}


def day(number):
    return date(2026, 3, 4) + timedelta(number)


def goal(name, impressions, last_day, **fields):
    return Campaign(id=name, total_impressions=impressions, end=day(last_day), **fields)


def solve(catalog, seen, reach=1.0):
    """`reach` is the first campaign's."""
    reaches = np.append(reach, np.ones(len(catalog.ids) - 1))
    forecast = forecast_flights(catalog, forecast_at(0, catalog, seen), reaches)
    return solve_flights(forecast, np.zeros_like(catalog.limit), None)


def plan_for(*campaigns, kinds=None, reach=1.0):
    """Everyone bids 5,000 and a filler 1,000, unless `kinds` says otherwise."""
    seen = traffic(kinds or [[5000] * len(campaigns) + [1000]], 100, -7 * 24, 0)
    return solve(Catalog([*campaigns, FILLER]), seen, reach)


def by_day(flights, days, resource=0):
    return np.diff([flights.planned_by(at(24 * each))[resource] for each in range(days + 1)])


def test_even_stays_even_when_nothing_contends():
    assert by_day(plan_for(goal("a", 5000, 9)), 10) == pytest.approx([500] * 10, rel=0.02)


def test_a_frontloaded_lead_is_built_over_the_first_half_and_gone_at_the_end():
    days = by_day(plan_for(goal("a", 5000, 9, pacing="frontloaded")), 10)
    assert days[:5].sum() == pytest.approx(2500 * 1.25, rel=0.015)
    assert days.sum() == pytest.approx(5000)
    assert days[-1] > 300


STEADY, ROUGH = [1] * 21, [1, 1, 1, 0.5] * 5 + [1]


def days_like(levels, kinds):
    return traffic(kinds, lambda hour: 100 * levels[int(hour // 24)], -24 * len(levels), 0)


def first_morning(levels, *campaigns, rate=100):
    """Each campaign's share of twelve hours' traffic, after days like these."""
    kinds = [[5000] * len(campaigns) + [1000]]
    desk = Desk([*campaigns, FILLER], days_like(levels, kinds))
    desk.run(traffic(kinds, rate, 0, 12), 3 * HOUR)
    winners = np.concatenate([each.campaign for each in desk.outcomes])
    return np.bincount(winners, minlength=len(campaigns)) / len(winners)


def ten_days(levels, *campaigns, kinds=((5000, 1000),)):
    """The share of a usual day's traffic that the first campaign is to take on each."""
    return by_day(solve(Catalog([*campaigns, FILLER]), days_like(levels, kinds)), 10) / 2400


def test_a_tight_contract_is_early_only_where_the_history_gives_a_reason_or_there_is_none():
    tight = goal("a", int(0.85 * 24_000), 9, **CONTRACT)
    assert ten_days(STEADY, tight) == pytest.approx([0.85] * 10, abs=0.04)
    assert ten_days(ROUGH, tight)[-3:].mean() < 0.73
    assert ten_days([1], tight)[-3:].mean() < 0.73


def test_caution_hurries_a_flight_no_sooner_than_it_has_to():
    days = ten_days([1], goal("a", int(0.76 * 24_000), 9, **CONTRACT))
    assert days[:2] == pytest.approx([0.76, 0.76], abs=0.03)
    assert days[4] > 0.85


def test_a_slump_under_way_makes_a_contract_ready_for_a_deeper_one():
    roomy = goal("a", int(0.65 * 24_000), 9, **CONTRACT)
    assert ten_days([*ROUGH[:-1], 0.8], roomy)[-3:].mean() < 0.55


def test_rough_traffic_does_not_hurry_a_goal_that_has_room_or_no_penalty():
    roomy, unbound = goal("a", int(0.65 * 24_000), 9, **CONTRACT), goal("a", int(0.85 * 24_000), 9)
    assert ten_days(ROUGH, roomy) == pytest.approx([0.65] * 10, abs=0.04)
    assert ten_days(ROUGH, unbound) == pytest.approx([0.85] * 10, abs=0.04)


def test_a_contract_at_risk_takes_traffic_beyond_the_forecast_before_a_filler_does():
    assert first_morning(ROUGH, goal("a", 6500, 2, **CONTRACT), rate=125)[0] > 0.98


@pytest.mark.parametrize("filler", [1000, 8000], ids=["cheap filler", "dear filler"])
def test_a_flight_runs_up_to_twice_as_fast_to_free_the_days_that_a_later_one_may_need(filler):
    """Even is 30% of the traffic, and would leave the last five days 98% booked."""
    long, late = goal("long", 7200, 9, **CONTRACT), goal("late", 8200, 9, start=day(5), **CONTRACT)
    days = ten_days(ROUGH, long, late, kinds=[[5000, 4000, filler]])
    assert days[:5].mean() > 0.45
    assert days.max() < 0.66


def test_caution_does_not_hold_back_a_flight_that_is_early_in_order_to_earn():
    dear = Campaign(id="dear", start=day(5))
    flights = plan_for(goal("a", 10_000, 9, **CONTRACT), dear)
    assert by_day(flights, 10)[:5].sum() > 9500


def test_a_flight_that_can_catch_up_gives_way_today_however_rough_the_traffic():
    catalog = Catalog([goal("a", 20_000, 9, **CONTRACT), FILLER])
    seen = traffic([[5000, 1000]], lambda hour: 100 * ROUGH[int(hour // 24)], -24 * len(ROUGH), 0)
    worth = 5000 + catalog.penalty[0]
    assert solve(catalog, seen).later_price[0] > 0.8 * (worth - 1000)


def test_a_sponsor_booked_two_months_ahead_is_planned_for_today():
    sponsor = Campaign(id="sponsor", priority=1, start=day(63))
    flights = plan_for(goal("a", 63_000, 90), sponsor)
    assert by_day(flights, 1) == pytest.approx([1000], rel=0.03)
    assert flights.planned_by(at(24 * 63))[0] == pytest.approx(63_000, rel=0.005)


def test_a_long_flight_makes_room_for_a_short_one_of_its_tier():
    long, short = (
        goal("long", 6000, 3, **CONTRACT),
        goal("short", 2000, 3, start=day(3), **CONTRACT),
    )
    flights = plan_for(long, short)
    assert by_day(flights, 4)[3] < 400
    assert flights.projected.tolist() == [6000, 2000]


def test_a_flight_that_cannot_finish_is_projected_short_and_not_held_back():
    sponsor = Campaign(id="sponsor", priority=1, start=day(2))
    flights = plan_for(goal("a", 9000, 3, **CONTRACT), sponsor)
    assert flights.projected[0] == pytest.approx(4800, rel=0.06)
    assert not flights.finishes[0]
    assert by_day(flights, 1)[0] > 2400


def test_a_daily_limit_bounds_what_a_total_leaves_for_later():
    flights = plan_for(goal("a", 5000, 3, daily_impressions=1000))
    assert flights.projected[1] == pytest.approx(4000, rel=0.01)


def test_a_schedule_leaves_the_other_days_empty():
    weekend = goal("a", 1000, 6, targeting=Targeting(weekdays=(5, 6)))
    assert by_day(plan_for(weekend), 7) == pytest.approx([0, 0, 0, 500, 500, 0, 0], abs=15)


def test_an_advertisers_total_is_shared_by_its_campaigns_over_all_their_days():
    shared = {"advertiser": "x", "advertiser_total_budget_micros": 20_000_000}
    first, second = Campaign(id="a", end=day(1), **shared), Campaign(id="b", end=day(3), **shared)
    assert by_day(plan_for(first, second), 4) == pytest.approx([5_000_000] * 4, rel=0.03)


def test_a_frequency_cap_stops_a_flight_from_leaving_too_much_for_later():
    capped = goal("a", 2000, 3, frequency_cap=1, **CONTRACT)
    rival = Campaign(id="rival", end=day(1))
    kinds = [[5000, 6000, 1000]]
    assert by_day(plan_for(capped, rival, kinds=kinds), 4)[:2].sum() < 50
    assert by_day(plan_for(capped, rival, kinds=kinds, reach=0.25), 4)[:2].sum() > 750


def test_a_higher_tier_takes_the_days_that_a_lower_one_does_not_need():
    upper = goal("upper", 3000, 2, priority=1, **CONTRACT)
    lower = goal("lower", 2200, 0, **CONTRACT)
    flights = plan_for(upper, lower)
    assert by_day(flights, 1)[0] < 350
    assert flights.finishes.all()


def test_a_higher_tier_gets_all_it_needs_however_little_it_pays():
    upper, lower = goal("upper", 4000, 1, priority=1), goal("lower", 4000, 1, **CONTRACT)
    flights = plan_for(upper, lower, kinds=[[10, 5000, 1000]])
    assert flights.projected == pytest.approx([4000, 800], abs=150)


def test_asap_takes_the_first_days_from_a_contract_that_can_wait():
    fast, patient = goal("fast", 4000, 9, pacing="asap"), goal("patient", 5000, 9, **CONTRACT)
    flights = plan_for(fast, patient)
    assert by_day(flights, 1)[0] > 2100
    assert flights.finishes.all()


def test_the_flight_plan_is_kept_for_three_hours_and_survives_storage():
    campaigns = [goal("a", 5000, 9)]
    desk = Desk(campaigns, traffic([[1000]], 100, -24, 0))
    made = [desk.train(hour).plan.flights.made_at for hour in (0, 2.75, 3, 23, 24)]
    assert made == [at(0), at(0), at(3), at(23), at(24)]
    desk.edit(campaigns)
    flights = desk.train(24.25).plan.flights
    assert flights.made_at == at(24.25)
    stored = Plan.from_bytes(desk.plan.to_bytes()).flights
    assert (stored.planned == flights.planned).all()


def test_a_thin_sample_does_not_bend_an_even_day():
    """Where events carry their own bids, each campaign has only a few in the flight plan."""
    kinds = 1000 * (np.random.default_rng(0).random((300, 200)) < 0.03)
    campaigns = [Campaign(id=str(at), daily_budget_micros=130_000) for at in range(200)]
    plan = solve(Catalog(campaigns), traffic(kinds, 1000, -24, 0, scatter=0.3))
    assert (plan.pace == 1).all(axis=1).mean() > 0.95


@pytest.mark.parametrize(("wins", "is_kept"), [(3060, True), (4000, False)])
def test_a_goal_that_is_billed_on_notices_stays_planned_in_full_as_its_rate_moves(wins, is_kept):
    def book(wins):
        deal = Campaign(id="deal", total_impressions=wins, billing="impression", end=day(2))
        return Catalog([deal, Campaign(id="sponsor", priority=1, start=day(2))])

    seen = traffic([[5000, 9000]], 100, -24, 0)
    first = plan_flights(book(3000), forecast_at(0, 2, seen), Ledger(), None)
    previous = Mock(
        flights=first, mean_use_per_win=np.ones(1), resource_rows=lambda _: np.zeros(1, int)
    )
    later = plan_flights(book(wins), forecast_at(0.25, 2, seen), Ledger(), previous)
    assert later.planned_by(at(48)) == pytest.approx([wins], abs=0.5)
    assert (later.made_at == first.made_at) == is_kept
