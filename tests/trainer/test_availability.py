"""One day's contracts, on traffic simple enough to work out by hand."""

import json
from datetime import date

import pytest

from adalloc.formats.codecs import make_codec
from adalloc.model.calendar import Calendar, Occasion
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.catalog import Catalog
from adalloc.replay.outlook import outlook_of_log
from adalloc.trainer.availability import check_availability

WEDNESDAY, MIDNIGHT = date(2026, 3, 4), 1_772_582_400


def log(days=1, events=1200, **fields):
    """Each day has a third of its events from each of three countries, at every hour."""
    records = [
        {
            "id": f"e{at}",
            "ts": MIDNIGHT + at * 86_400 / events,
            "attrs": {"country": ["DE", "FR", "US"][at % 3]},
            **fields,
        }
        for at in range(round(days * events))
    ]
    arrivals, _ = make_codec().decode([json.dumps(record).encode() for record in records])
    return [arrivals.between(at, at + 500) for at in range(0, len(arrivals), 500)]


def contract(name, goal, *countries, hours=(), weekdays=(), **fields):
    include = {"country": countries} if countries else {}
    targeting = Targeting(include=include, hours=hours, weekdays=weekdays)
    return Campaign(
        id=name, daily_impressions=goal, cpm_micros=10**6, targeting=targeting, **fields
    )


def check(*campaigns, traffic=None, day=WEDNESDAY, unlisted=(), tolerance=0.03, **options):
    outlook = outlook_of_log(Catalog(campaigns), traffic or log(), unlisted)
    verdict = check_availability(
        outlook, unlisted, day, day, tolerance=tolerance, by_day=True, **options
    )
    return verdict, {each.id: each for each in verdict.contracts}


def test_contracts_that_fit_only_one_way_are_deliverable():
    verdict, by_id = check(
        contract("a", 400), contract("b", 400, "DE", "FR"), contract("c", 400, "DE")
    )
    assert verdict.deliverable
    assert [each.eligible for each in verdict.contracts] == pytest.approx([1200, 800, 400])
    assert not any(each.short or each.competitors for each in by_id.values())


def test_an_overbooked_audience_names_its_contracts_and_no_others():
    verdict, by_id = check(
        contract("a", 300, "DE"),
        contract("b", 250, "DE"),
        contract("wide", 780),
        contract("x", None, priority=-1),
    )
    assert not verdict.deliverable
    assert {name: each.short for name, each in by_id.items()} == {
        "a": "competition",
        "b": "competition",
        "wide": None,
    }
    assert [by_id["a"].expected, by_id["b"].expected] == pytest.approx([200, 200], rel=0.03)
    assert next(iter(by_id["a"].competitors.items())) == ("b", pytest.approx(200, rel=0.03))


def test_a_goal_beyond_its_audience_is_short_of_traffic():
    _, by_id = check(contract("big", 500, "DE"), contract("nobody", 5, "JP"))
    assert [each.short for each in by_id.values()] == ["traffic", "traffic"]
    assert [each.expected for each in by_id.values()] == pytest.approx([400, 0], rel=0.02)
    assert not check(contract("nobody", 5, "JP"))[0].deliverable


@pytest.mark.parametrize(("budget", "expected"), [(200_000, 200), (999, 0), (0, 0)])
def test_a_goal_beyond_its_budget_is_short_of_budget(budget, expected):
    _, by_id = check(contract("a", 400, daily_budget_micros=budget))
    assert (by_id["a"].short, by_id["a"].expected) == ("budget", pytest.approx(expected, abs=1))


def test_campaigns_compete_for_their_advertisers_budget():
    shared = {"advertiser": "acme", "advertiser_daily_budget_micros": 400_000}
    own = contract("a", 300, "DE", **shared), contract("b", 300, "FR", **shared)
    _, by_id = check(*own, contract("other", 600))
    assert [(each.short, *each.competitors) for each in by_id.values()] == [
        ("budget", "b"),
        ("budget", "a"),
        (None,),
    ]


def test_budgets_are_goals_only_when_asked():
    spender = contract("spender", None, "DE", daily_budget_micros=300_000)
    deal = contract("a", 300, "DE", penalty_cpm_micros=10**6)
    assert check(spender, deal)[0].deliverable
    verdict, by_id = check(spender, deal, budgets=True)
    assert not verdict.deliverable
    assert by_id["spender"].unit == "micros"
    assert by_id["spender"].expected == pytest.approx(100_000, rel=0.03)


def test_a_total_is_spread_over_the_running_days_of_its_flight():
    flight = {"total_impressions": 1400, "start": date(2026, 3, 2), "end": date(2026, 3, 15)}
    campaigns = [
        contract("daily", None, **flight),
        contract("weekdays", None, weekdays=(0, 1, 2, 3, 4), **flight),
        contract("capped", 60, **flight),
        contract("endless", None, total_impressions=10**6),
        contract("paused", 10**6, status="paused"),
    ]

    def goals(day):
        return {name: round(each.goal) for name, each in check(*campaigns, day=day)[1].items()}

    assert goals(WEDNESDAY) == {"daily": 100, "weekdays": 140, "capped": 60}
    assert goals(date(2026, 3, 7)) == {"daily": 100, "capped": 60}
    assert goals(date(2026, 3, 16)) == {}


def test_the_log_is_folded_onto_each_campaigns_own_date():
    day = date(2026, 6, 1)
    flight = {"start": day, "end": day, "timezone": "Asia/Tokyo"}
    campaigns = contract("all", 100, **flight), contract("morning", 100, hours=(6, 7, 8), **flight)
    _, by_id = check(*campaigns, traffic=log(days=3), day=day)
    assert [each.eligible for each in by_id.values()] == pytest.approx([1200, 150])


def test_a_new_contract_bids_by_its_targeting_on_events_that_list_their_bids():
    campaigns, traffic = (
        (contract("old", 1000), contract("new", 300, "DE")),
        log(bids={"old": 0.002}),
    )
    assert check(*campaigns, traffic=traffic)[1]["new"].eligible == 0
    verdict, by_id = check(*campaigns, traffic=traffic, unlisted=["new"])
    assert (verdict.deliverable, by_id["new"].eligible) == (False, pytest.approx(400))
    assert verdict.deliverable_before


def test_repeats_in_a_log_count_once():
    verdict, by_id = check(contract("a", 300, "DE"), traffic=log() * 2)
    assert (verdict.events, by_id["a"].eligible) == pytest.approx((1200, 400))


def test_a_tiny_contract_is_checked_like_any_other():
    assert check(contract("large", 500), contract("tiny", 1))[0].deliverable


def test_an_advertisers_total_is_spread_over_its_days_too():
    flight = {"start": date(2026, 3, 2), "end": date(2026, 3, 11), "advertiser": "acme"}
    _, by_id = check(contract("a", 300, advertiser_total_budget_micros=10**6, **flight))
    assert (by_id["a"].short, by_id["a"].expected) == ("budget", pytest.approx(100, rel=0.02))


def test_a_house_ad_is_no_contract_and_reserves_nothing():
    house, new = contract("house", 1000, priority=-1), contract("new", 1100)
    verdict, by_id = check(house, new, unlisted=["new"])
    assert (verdict.deliverable, list(by_id), verdict.displaced) == (True, ["new"], {})
    assert verdict.drafts[0].free == pytest.approx(1200, rel=0.01)


@pytest.mark.parametrize("minute", [0, 125, 612, 1000])
def test_an_occasion_of_minutes_counts_for_as_long_as_it_lasts(minute):
    start = 1000 * (MIDNIGHT + 5 * 86_400 + 60 * minute)
    calendar = Calendar([Occasion(start, start + 300_000, factor=25)])
    outlook, day = (
        outlook_of_log(Catalog([contract("a", 1)]), log(events=1440), [], calendar),
        date(2026, 3, 9),
    )
    found = check_availability(outlook, [], day, day, tolerance=0.02)
    assert found.contracts[0].eligible == pytest.approx(1440 + 5 * 24, abs=2)


def test_a_sponsor_with_no_rival_is_sure_of_its_share_however_the_traffic_turns_out():
    sponsor = Campaign(id="sponsor", cpm_micros=10**6, share_of_voice=0.25)
    outlook = outlook_of_log(Catalog([sponsor]), log(), ())
    (found,) = check_availability(outlook, (), WEDNESDAY, WEDNESDAY, tolerance=0.03).contracts
    assert found.expected == pytest.approx(300, rel=0.02)
    assert found.chance >= 0.98
