"""The allocator with its trainer, over whole days."""

from datetime import date

import numpy as np
import pytest

from adalloc.allocators.adaptive import FRESH_FOR, STALE_AT, fallback_weight
from adalloc.model.campaign import Campaign
from adalloc.model.periods import HOUR
from tests.support.desk import Desk, traffic

DAY = range(25)
# Weighted-Balance gives `broad` most of the first kind, and has nobody left for the second.
SCARCE = [[1000, 1200], [0, 1200]]


def budgeted(pacing="even", **budgets):
    return [Campaign(id=n, daily_budget_micros=b, pacing=pacing) for n, b in budgets.items()]


def daytime(hour):
    return 1000 - 600 * np.cos(hour * np.pi / 12)


def desk_after_a_day(campaigns, kinds, rate=1000, scatter=0.0, **options):
    return Desk(campaigns, traffic(kinds, rate, -24, 0, scatter), **options)


def stray(spend, offered):
    return np.abs(spend.cumsum() / spend.sum() - offered.cumsum() / offered.sum()).max()


@pytest.fixture(scope="module")
def small_beside_large():
    """A day and two hours. The small campaign bids more, and could be spent within the hour."""
    kinds, campaigns = [[1500, 1000]], budgeted(small=720_000, large=14_400_000)
    desk = desk_after_a_day(campaigns, kinds, daytime, 0.2)
    return desk.run(traffic(kinds, daytime, 0, 26, 0.2))


@pytest.mark.parametrize(("campaign", "budget"), [(0, 720_000), (1, 14_400_000)])
def test_a_small_campaign_and_one_twenty_times_its_size_both_follow_the_traffic(
    small_beside_large, campaign, budget
):
    spend = small_beside_large.spend(campaign, DAY)
    assert 0.99 * budget <= spend.sum() <= budget
    assert spend.min() > 0
    assert stray(spend, daytime(np.arange(24) + 0.375)) < 0.03


@pytest.mark.parametrize("midnight", [0, 24])
def test_there_is_no_rush_or_blackout_after_midnight(small_beside_large, midnight):
    due = 14_400_000 * daytime(0) / 24_000 / 4
    quarters = small_beside_large.spend(1, midnight + np.arange(5) / 4)
    lead = quarters.cumsum() / due - [1, 2, 3, 4]
    assert (quarters > 0.6 * due).all()
    assert np.abs(lead).max() < 1  # a quarter of an hour's spend


def test_the_last_plan_of_a_day_paces_the_start_of_the_next():
    desk = desk_after_a_day(budgeted(a=4_800_000), [[1000]], scatter=0.2)
    desk.serve(traffic([[1000]], 1000, 0, 23.75, 0.2))
    desk.train(23.75)
    desk.serve(traffic([[1000]], 1000, 23.75, 25, 0.2))
    assert desk.spend(0, [24, 24.5, 25]) == pytest.approx([100_000] * 2, rel=0.4)


def test_a_budget_of_fewer_wins_than_there_are_plans_lasts_the_day():
    desk = desk_after_a_day(budgeted(tiny=20_000), [[1000]], rate=100, scatter=0.2)
    spend = desk.run(traffic([[1000]], 100, 0, 24, 0.2)).spend(0, DAY)
    assert spend.sum() > 18_000
    assert stray(spend, np.ones(24)) < 0.15


def test_a_campaign_that_fell_behind_catches_up_smoothly():
    desk = desk_after_a_day(budgeted(a=4_800_000), [[1000]], scatter=0.2)
    desk.train(0)
    desk.sample.add(missed := traffic([[1000]], 1000, 0, 8, 0.2), np.arange(missed.size))
    desk.run(traffic([[1000]], 1000, 8, 24, 0.2))
    hourly = desk.spend(0, range(8, 25))
    assert hourly.sum() > 0.99 * 4_800_000
    assert hourly[0] < 2 * 300_000  # of the 1,600,000 that it is behind by
    assert hourly[1:] == pytest.approx([300_000] * 15, rel=0.25)


def test_a_resumed_campaign_owes_nothing_for_its_pause():
    (running,) = budgeted(a=4_800_000)
    desk = desk_after_a_day([running.model_copy(update={"status": "paused"})], [[1000]], 1000, 0.2)
    desk.run(traffic([[1000]], 1000, 0, 8, 0.2), every=HOUR)
    desk.edit([running])
    desk.run(traffic([[1000]], 1000, 8, 10, 0.2))
    assert desk.spend(0, [0, 8, 9, 10]) == pytest.approx([0, 300_000, 300_000], rel=0.25)


@pytest.mark.parametrize("edited", [3_000_000, 8_400_000])
def test_an_edited_budget_paces_only_what_remains(edited):
    desk = desk_after_a_day(budgeted(a=4_800_000), [[1000]], scatter=0.2)
    desk.run(traffic([[1000]], 1000, 0, 12, 0.2), every=HOUR)
    left = edited - desk.spend(0, [0, 12])[0]
    desk.edit(budgeted(a=edited))
    desk.run(traffic([[1000]], 1000, 12, 24, 0.2))
    assert desk.spend(0, range(12, 25, 2)) == pytest.approx([left / 6] * 6, rel=0.15)


def test_a_total_is_spread_over_its_flight():
    campaign = Campaign(id="a", total_budget_micros=9_000_000, end=date(2026, 3, 6))
    desk = desk_after_a_day([campaign], [[1000]], scatter=0.2)
    desk.run(traffic([[1000]], 1000, 0, 72, 0.2), every=2 * HOUR)
    assert desk.spend(0, [0, 24, 48, 72]) == pytest.approx([3_000_000] * 3, rel=0.05)


def test_asap_is_never_held_back():
    desk = desk_after_a_day(budgeted("asap", a=500_000), [[1000]])
    desk.train(0)
    winners = desk.serve(traffic([[1000]], 1000, 0, 1))
    assert winners[:501].tolist() == [0] * 500 + [-1]


def test_a_free_goal_waits_for_the_impressions_that_are_worth_most():
    def day(first):
        return traffic([[1000]], 500, first, first + 18), traffic(
            [[3000]], 500, first + 18, first + 24
        )

    desk = Desk([Campaign(id="a", daily_impressions=2000, pacing="free")], *day(-24))
    for part in day(0):
        desk.run(part, every=HOUR)
    assert desk.revenue > 0.99 * 2000 * 3000


@pytest.mark.parametrize(("pacing", "hours"), [("even", range(5)), ("free", [0, 12, 24])])
def test_equal_bids_split_as_the_budgets_do(pacing, hours):
    kinds, campaigns = [[1000] * 3], budgeted(pacing, a=4_000_000, b=8_000_000, c=12_000_000)
    desk = desk_after_a_day(campaigns, kinds).run(traffic(kinds, 1000, 0, hours[-1]))
    spend = np.array([desk.spend(campaign, hours) for campaign in range(3)])
    assert np.abs(spend / spend.sum(axis=0) - [[1 / 6], [2 / 6], [3 / 6]]).max() < 0.05


def test_ties_fall_by_the_event_and_the_seed_and_not_by_the_batch():
    kinds, campaigns = [[1000, 1000]], [Campaign(id="a"), Campaign(id="b")]
    today = traffic(kinds, 1000, 0, 1)

    def winners(seed, *cuts):
        desk = desk_after_a_day(campaigns, kinds, seed=seed)
        desk.train(0)
        parts = np.split(np.arange(today.size), cuts)
        return np.concatenate([desk.serve(today.take(part)) for part in parts])

    assert winners(1).mean() == pytest.approx(0.5, abs=0.05)
    assert (winners(1) == winners(1, 7, 300)).all()
    assert (winners(1) == winners(2)).mean() == pytest.approx(0.5, abs=0.05)


def scarce_day(allocator, pacing, rate=1000, days=1, plan=True):
    """Under one plan, made at the first midnight."""
    campaigns = budgeted(pacing, narrow=12_000_000, broad=14_400_000)
    desk = desk_after_a_day(campaigns, SCARCE, allocator=allocator)
    if plan:
        desk.train(0)
    return desk, desk.serve(traffic(SCARCE, rate, 0, 24 * days))


def test_it_keeps_a_budget_for_the_traffic_that_nobody_else_wants():
    campaigns, today = budgeted("free", narrow=12_000_000, broad=14_400_000), traffic(SCARCE, 1000)
    optimum = min(12_000, (today.campaign == 0).sum()) * 1000 + 14_400_000
    assert desk_after_a_day(campaigns, SCARCE).run(today, HOUR).revenue > 0.99 * optimum
    assert scarce_day("weighted-balance", "free")[0].revenue < 0.96 * optimum


@pytest.mark.parametrize("stale", [False, True], ids=["no plan", "a day-old plan"])
def test_without_a_usable_plan_it_paces_by_the_clock_at_a_small_cost(stale):
    ours, theirs = (
        scarce_day(name, "even", days=2, plan=stale)[0] for name in ("adaptive", "weighted-balance")
    )
    assert ours.spend(1, [24, 36])[0] < 0.53 * 14_400_000 < theirs.spend(1, [24, 36])[0]
    assert ours.revenue >= 0.97 * theirs.revenue


@pytest.mark.parametrize("pacing", ["even", "free"])
@pytest.mark.parametrize("rate", [1000, daytime, lambda hour: 1000 if hour < 14 else 400])
def test_with_the_trainer_stopped_it_keeps_up_with_weighted_balance(pacing, rate):
    ours, theirs = (scarce_day(name, pacing, rate)[0] for name in ("adaptive", "weighted-balance"))
    assert ours.revenue >= 0.99 * theirs.revenue


def test_the_fallback_grows_with_the_age_of_the_plan():
    ages = -HOUR, FRESH_FOR, (FRESH_FOR + STALE_AT) // 2, STALE_AT, 9 * STALE_AT
    assert [fallback_weight(0.2, age) for age in ages] == pytest.approx([0.2, 0.2, 0.6, 1, 1])
