"""Bookings with room to deliver, served by `adaptive` with its trainer or without one."""

from datetime import date

import numpy as np
import pytest

from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.periods import DAY, HOUR, to_datetime
from tests.support.desk import Desk, at, traffic
from tests.support.events import event, outcomes, replayed

FILLER = Campaign(id="filler")
CONTRACT = {"penalty_cpm_micros": 5_000_000}
DEAL = [[5000, 1000]]


def served(campaigns, kinds, rate, hours, every=2 * HOUR, history=True):
    past = [traffic(kinds, rate, -24, 0)] if history else []
    return Desk(campaigns, *past).run(traffic(kinds, rate, 0, hours), every)


def wins(desk, campaign, hours, price=5000):
    return desk.spend(campaign, hours) / price


def test_a_contract_is_done_before_a_sponsor_takes_its_last_day():
    deal = Campaign(id="deal", total_impressions=3500, end=date(2026, 3, 6), **CONTRACT)
    sponsor = Campaign(id="sponsor", priority=1, start=date(2026, 3, 6))
    desk = served([deal, sponsor, FILLER], [[5000, 9000, 1000]], 100, 48, every=4 * HOUR)
    # One day of history is a reason to be early.
    assert wins(desk, 0, [0, 24, 48]) == pytest.approx([1950, 1550], rel=0.06)
    assert wins(desk, 0, [0, 48]) == 3500


def test_an_even_day_is_spread_over_the_hours_that_it_can_win():
    evenings = Campaign(id="sponsor", priority=1, targeting=Targeting(hours=tuple(range(12, 24))))
    daily = Campaign(id="daily", daily_impressions=1200)
    desk = served([daily, evenings, FILLER], [[5000, 9000, 1000]], 200, 12)
    assert wins(desk, 0, [0, 4, 8, 12]) == pytest.approx([400] * 3, rel=0.1)


def test_a_flight_may_start_and_end_at_any_minute():
    window = {"start": to_datetime(at(7 / 60)), "end": to_datetime(at(19 / 60))}
    brief = Campaign(id="brief", total_impressions=80, **window, **CONTRACT)
    desk = served([brief, FILLER], DEAL, 1500, 0.5, every=HOUR // 4)
    halves = wins(desk, 0, np.array([7, 13, 19]) / 60)
    assert halves.sum() == 80
    assert halves.min() > 25


def test_contracts_end_on_their_goals():
    deals = [Campaign(id=str(at), daily_impressions=120, **CONTRACT) for at in range(8)]
    desk = served(deals, (5000 * np.eye(8, dtype=int)).tolist(), 80, 24)
    assert [wins(desk, each, [0, 24])[0] for each in range(8)] == [120] * 8


@pytest.mark.parametrize("planned", [True, False], ids=["planned", "by the clock"])
def test_a_handful_of_impressions_is_spread_over_its_days(planned):
    handful = Campaign(id="handful", total_impressions=6, end=date(2026, 3, 9))
    desk = Desk([handful, FILLER], traffic(DEAL, 40, -24, 0))
    days = traffic(DEAL, 40, 0, 144)
    desk.run(days, 8 * HOUR) if planned else desk.serve(days)
    reached = wins(desk, 0, range(0, 145, 24)).cumsum()
    assert reached[-1] == 6
    assert np.abs(reached - np.arange(1, 7)).max() <= 2


@pytest.mark.parametrize("pacing", ["even", "free"])
def test_a_higher_tier_leaves_the_traffic_that_a_lower_one_needs(pacing):
    broad = Campaign(id="broad", daily_impressions=2400, priority=1, pacing=pacing, **CONTRACT)
    narrow = Campaign(id="narrow", daily_impressions=1300, **CONTRACT)
    kinds = [[5000, 5000, 1000], [5000, 0, 1000], [5000, 0, 1000]]
    desk = served([broad, narrow, FILLER], kinds, 200, 24)
    assert [wins(desk, each, [0, 24])[0] for each in (0, 1)] == [2400, 1300]


def test_asap_yields_to_a_contract_that_is_due_and_to_nobody_else():
    due = Campaign(id="due", daily_impressions=1000, **CONTRACT)
    fast = Campaign(id="fast", total_impressions=5000, end=date(2026, 3, 17), pacing="asap")
    desk = served([due, fast, FILLER], [[5000, 20_000, 1000]], 100, 24)
    assert wins(desk, 0, [0, 24]) == 1000
    assert wins(desk, 2, [0, 24]) == 0


@pytest.mark.parametrize("planned", [True, False], ids=["planned", "no plan"])
@pytest.mark.parametrize(
    ("shares", "expected"), [((0.4, 0.1), (0.4, 0.1, 0.5)), ((0.9, 0.6), (0.6, 0.4, 0))]
)
def test_a_share_of_voice_is_served_first_whatever_its_price(shares, expected, planned):
    sponsors = [Campaign(id=str(share), share_of_voice=share) for share in shares]
    desk = Desk([*sponsors, FILLER], traffic([[1, 1, 9000]], 100, -24, 0))
    if planned:
        assert desk.train(0).plan.projected[:, 1] / 2400 == pytest.approx(expected, abs=0.03)
    winners = desk.serve(traffic([[1, 1, 9000]], 1000, 0, 1))
    assert np.bincount(winners, minlength=3) / len(winners) == pytest.approx(expected, abs=0.003)


def test_a_higher_priority_comes_before_a_share_of_voice():
    campaigns = [Campaign(id="voice", share_of_voice=0.5), Campaign(id="upper", priority=1)]
    assert (Desk(campaigns).serve(traffic([[9000, 1]], 100, 0, 1)) == 1).all()


def month(**fields):
    return Campaign(id="month", total_budget_micros=150_000_000, end=date(2026, 4, 2), **fields)


@pytest.mark.parametrize("hour", [0, 12, 23])
def test_with_no_plan_a_months_budget_starts_at_its_own_pace(hour):
    desk = Desk([month(), FILLER])
    desk.serve(traffic(DEAL, 20_000, hour, hour + 0.25))
    assert 10 <= wins(desk, 0, [0, 24]) <= 33  # 42 an hour, and half an hour of headroom


@pytest.mark.parametrize("pacing", ["even", "free"])
def test_a_dead_trainer_leaves_a_total_paced(pacing):
    desk = Desk([month(pacing=pacing), FILLER], traffic(DEAL, 400, -24, 0))
    desk.train(0)
    desk.serve(traffic(DEAL, 400, 0, 72))
    assert wins(desk, 0, [0, 24, 48, 72]) == pytest.approx([1000] * 3, rel=0.05)


def test_the_clock_counts_only_the_hours_and_days_that_a_campaign_runs():
    office = Targeting(hours=tuple(range(9, 17)), weekdays=tuple(range(5)))
    campaign = Campaign(id="a", total_impressions=800, end=date(2026, 3, 9), targeting=office)
    desk = Desk([campaign])
    desk.serve(traffic([[5000]], 200, 0, 6 * DAY // HOUR))
    assert wins(desk, 0, range(0, 145, 24)) == pytest.approx([200, 200, 200, 0, 0, 200], abs=2)
    assert wins(desk, 0, [9, 13, 17]) == pytest.approx([112, 88], abs=3)


def test_a_limit_newer_than_the_plan_is_paced_from_the_plans_time():
    desk = Desk([FILLER], traffic([[1000]], 100, -24, 12))
    desk.train(12)
    desk.edit([FILLER, Campaign(id="new", daily_impressions=1200)])
    desk.serve(traffic([[1000, 5000]], 2000, 12, 13))
    assert wins(desk, 1, [12, 13]) == pytest.approx([150], abs=2)


@pytest.mark.parametrize("age", [None, 0, 30], ids=["no plan", "fresh", "stale"])
@pytest.mark.parametrize("pacing", ["even", "asap"])
def test_equal_campaigns_take_turns(pacing, age):
    kinds = [[1000] * 3]
    desk = Desk([Campaign(id=name, pacing=pacing) for name in "abc"], traffic(kinds, 100, -24, 0))
    if age is not None:
        desk.train(0)
    winners = desk.serve(traffic(kinds, 1500, age or 0, (age or 0) + 1))
    assert np.bincount(winners) / len(winners) == pytest.approx([1 / 3] * 3, abs=0.04)


def test_with_no_history_a_contract_does_not_count_on_the_evening():
    def office_day(hour):
        return np.interp(hour, [0, 5, 9, 16, 20, 24], [40, 30, 500, 500, 200, 60])

    today = traffic([[5000]], office_day, 0, 24)
    deal = Campaign(id="deal", daily_impressions=int(0.85 * today.size), **CONTRACT)
    assert wins(Desk([deal]).run(today, HOUR), 0, [0, 24]) == deal.daily_impressions


def test_a_capped_contract_buys_dear_traffic_when_the_cheap_has_too_few_users():
    """It could win 100 cheap events a day, of 1,200. The rest of its goal has to be dear ones."""

    def visits(day):
        rng = np.random.default_rng(day + 1)
        for number in range(2400):
            is_cheap = number % 2 == 0
            user = f"regular{rng.integers(100)}" if is_cheap else f"new{day}-{number}"
            bids = {"deal": 0.005, "filler": 0.0005 if is_cheap else 0.008}
            yield event(f"{day}-{number}", day * 86_400 + number * 36, user=user, bids=bids)

    deal = Campaign(id="deal", daily_impressions=300, frequency_cap=1, **CONTRACT)
    decisions, _ = replayed([deal, FILLER], [*visits(0), *visits(1)], "adaptive", [*visits(-1)])
    second_day = outcomes(decisions[2400:])
    assert second_day[:1200].count("deal") == pytest.approx(150, rel=0.15)
    assert second_day.count("deal") == 300
