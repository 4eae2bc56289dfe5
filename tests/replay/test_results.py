"""Delivery, shortfall and pacing error, on logs small enough to count."""

from datetime import date

import pytest

from adalloc.model.campaign import Campaign
from adalloc.replay import replay
from tests.support.events import DAY, HOUR, bidding, event, log_of, replayed

BID = {"a": 1}
WEDNESDAY = bidding(24, BID, every=HOUR)


def delivery(events, **fields):
    [result] = replayed([Campaign(id="a", **fields)], events)[1].campaigns
    return result


def test_with_half_as_much_again_booked_the_cheapest_penalty_takes_the_shortfall():
    penalties = {"low": 1_000_000, "mid": 2_000_000, "high": 3_000_000}
    campaigns = [
        Campaign(id=name, daily_impressions=120, penalty_cpm_micros=penalty)
        for name, penalty in penalties.items()
    ]
    bids = dict.fromkeys(penalties, 0.002)
    events, history = (bidding(240, bids, at, at * DAY // 240, every=360) for at in (0, -240))
    allocators = ["greedy", "weighted-balance", "adaptive"]
    greedy, *others = replay(campaigns, log_of(events), log_of(history), allocators).runs
    assert [each.shortfall_impressions for each in greedy.campaigns] == [120, 0, 0]
    assert (greedy.revenue_micros, greedy.penalty_micros) == (480_000, 120_000)
    assert greedy.value_micros == 480_000 + 120 * 2000 + 120 * 3000
    assert greedy.optimum_micros == pytest.approx(1_080_000, rel=1e-3)
    for run in (greedy, *others):
        assert run.fill >= 0.95 and run.shortfall_impressions == 360 - run.impressions
        # Devanur et al.: value is revenue less penalties, plus the penalties for serving nothing.
        assert run.value_micros == run.revenue_micros - run.penalty_micros + 720_000


def test_a_daily_goal_is_due_on_each_day_and_one_day_cannot_make_up_for_another():
    thursday = bidding(4, BID, first=24, second=DAY, every=5 * HOUR)
    result = delivery(WEDNESDAY + thursday, daily_impressions=10, penalty_cpm_micros=5_000_000)
    assert (result.impressions, result.goal_impressions) == (14, 20)
    assert (result.shortfall_impressions, result.penalty_micros) == (6, 30_000)
    assert result.budget_micros is None


def test_the_end_of_another_local_day_neither_hides_a_shortfall_nor_looks_like_overspend():
    # In New York, five of these hours are Tuesday's and nineteen Wednesday's.
    result = delivery(WEDNESDAY, daily_impressions=20, timezone="America/New_York")
    assert (result.impressions, result.goal_impressions, result.shortfall_impressions) == (
        24,
        25,
        1,
    )
    result = delivery(WEDNESDAY, daily_budget_micros=3_000_000, timezone="America/New_York")
    assert result.spend_micros == result.budget_micros == 6_000_000


def test_nothing_is_due_on_a_day_of_which_the_log_has_no_event():
    next_week = bidding(24, BID, first=24, second=7 * DAY, every=HOUR)
    assert delivery(WEDNESDAY + next_week, daily_impressions=30).goal_impressions == 60


def test_a_log_of_a_few_minutes_is_held_to_its_days_goal():
    assert delivery(bidding(4, BID), daily_impressions=10).shortfall_impressions == 6


@pytest.mark.parametrize(
    ("fields", "goal"),
    [
        ({}, 600),
        ({"end": date(2026, 3, 4)}, 600),
        ({"end": date(2026, 3, 13)}, 60),
        ({"start": date(2026, 2, 1), "end": date(2026, 3, 13)}, 60),
        ({"end": date(2026, 3, 10)}, 85),
        ({"end": date(2026, 3, 11)}, 75),
        ({"end": date(2026, 4, 2)}, 20),
        ({"end": date(9999, 12, 30)}, 0),
        ({"start": "2026-03-04T12:00:00", "end": "2026-03-06T12:00:00"}, 150),
        ({"end": date(2026, 3, 15), "targeting": {"weekdays": (0, 1, 2, 3, 4)}}, 75),
        ({"end": date(2026, 3, 8), "targeting": {"weekdays": (2,)}}, 600),
        ({"end": date(2026, 3, 13), "daily_impressions": 40}, 40),
        ({"end": date(2026, 3, 3)}, 0),
        ({"start": date(2026, 3, 5)}, 0),
        ({"status": "paused"}, 0),
        ({"targeting": {"weekdays": (5, 6)}}, 0),
    ],
)
def test_a_total_is_due_in_step_with_the_time_that_the_campaign_has_left_to_run(fields, goal):
    assert delivery(WEDNESDAY, total_impressions=600, **fields).goal_impressions == goal


@pytest.mark.parametrize(("limit", "error"), [(6, 0.75), (12, 0.5), (24, 0)])
def test_pacing_error_is_how_far_delivery_ran_ahead_of_the_traffic(limit, error):
    assert delivery(WEDNESDAY, daily_impressions=limit).pacing_error == pytest.approx(error)


def test_pacing_error_is_in_money_unless_every_limit_is_on_impressions():
    events = [event(at, at * HOUR, bids={"a": bid}) for at, bid in enumerate([1, 3, 3, 3])]
    assert delivery(events, daily_impressions=1).pacing_error == pytest.approx(1 - 1 / 4)
    assert delivery(events, daily_budget_micros=10**6).pacing_error == pytest.approx(1 - 1 / 10)


def test_pacing_error_counts_only_the_campaigns_own_eligible_traffic():
    result = delivery(WEDNESDAY, daily_impressions=2, targeting={"hours": (9, 10, 11, 12)})
    assert result.pacing_error == pytest.approx(0.5)


def test_pacing_error_follows_a_local_day_of_25_hours():
    midnight = 234 * DAY + 22 * HOUR  # of 25 October in Berlin
    events = bidding(25, BID, second=midnight, every=HOUR)
    result = delivery(events, daily_impressions=24, timezone="Europe/Berlin")
    assert result.pacing_error == pytest.approx(1 / 25)


def test_a_runs_pacing_error_weighs_campaigns_and_days_by_their_spend():
    campaigns = [Campaign(id="a", daily_impressions=6), Campaign(id="b")]
    events = bidding(24 * 6, {"a": 3, "b": 1}, every=HOUR)
    # Each day a spends 18 with an error of 3/4, and then b spends 18 with an error of 1/4.
    run = replayed(campaigns, events, chunk=10)[1]
    assert [each.pacing_error for each in run.campaigns] == pytest.approx([0.75, 0.25])
    assert run.pacing_error == pytest.approx(0.5)
    campaigns[0] = Campaign(id="a", daily_impressions=12)
    events = bidding(24, {"a": 3}, every=HOUR) + bidding(4, {"b": 1}, first=24, second=DAY - 9)
    assert replayed(campaigns, events)[1].pacing_error == pytest.approx(0.5 * 36 / 40)


def test_allocators_run_side_by_side_as_they_do_alone():
    campaigns = [Campaign(id=name, daily_budget_micros=10_000_000) for name in "ab"]
    events = bidding(10, {"a": 1, "b": 1}) + bidding(10, {"a": 1}, first=10, second=10)
    allocators = ["greedy", "weighted-balance"]
    together = replay(campaigns, log_of(events), allocators=allocators, optimum=False).runs
    assert together == [replayed(campaigns, events, each)[1] for each in allocators]
    assert [(run.fill, run.unserved["limit_reached"]) for run in together] == [(0.5, 10), (0.75, 5)]


def test_a_sponsorship_by_the_day_is_paced_by_its_impressions():
    result = delivery([event(at, at * HOUR, attrs={}) for at in range(24)], cpd_micros=5_000_000)
    assert (result.spend_micros, result.impressions, result.pacing_error) == (5_000_000, 24, 0)
