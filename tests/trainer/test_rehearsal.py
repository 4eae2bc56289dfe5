"""Forecasts under frequency caps and shares of voice, on traffic that can be worked out by hand.

Each day 20 users come 24 times each: for news in one round and for cars in the next.
"""

from datetime import date, timedelta

import pytest

from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.replay.outlook import outlook_of_log
from adalloc.trainer.availability import check_availability
from adalloc.trainer.rehearsal import Rehearsal
from tests.support.events import DAY, MIDNIGHT, log_of

MONDAY = date(2026, 3, 9)
DEAL = {"cpm_micros": 10**6, "penalty_cpm_micros": 10**6, "total_impressions": 10_000}
RIVAL = {"id": "rival", "cpm_micros": 9 * 10**6}


def events(days=7, user=lambda at: at % 20):
    return [
        {"id": f"e{at}", "ts": MIDNIGHT - days * DAY + 180 * at, "user": f"u{user(at)}"}
        | {"attrs": {"section": ["news", "cars"][at // 20 % 2], "team": "ab"[at % 2]}}
        for at in range(480 * days)
    ]


def forecast(*campaigns, days=2, log=None):
    dates = {"start": MONDAY, "end": MONDAY + timedelta(days - 1)}
    catalog = Catalog([Campaign(**{"id": "deal"} | dates | each) for each in campaigns])
    outlook = outlook_of_log(catalog, log_of(log or events()), [])
    return check_availability(outlook, [], *dates.values(), tolerance=0.02).contracts


def expected(*campaigns, **options):
    return pytest.approx([each.expected for each in forecast(*campaigns, **options)], rel=0.03)


def only(attribute, value):
    return {"targeting": {"include": {attribute: [value]}}}


@pytest.mark.parametrize(
    ("cap", "days", "a_user"),
    [("5 per week", 2, 5), ("5 per week", 9, 10), ("9 per month", 14, 9), ("2 per 3 days", 5, 4)],
)
def test_a_cap_counts_over_its_own_windows_in_the_flight(cap, days, a_user):
    assert expected(DEAL | {"frequency_cap": cap}, days=days) == [20 * a_user]


def test_a_cap_is_used_up_only_in_a_campaigns_hours():
    assert expected(DEAL | {"frequency_cap": 2, "targeting": {"hours": range(6)}}) == [80]


def test_a_rival_costs_a_capped_campaign_only_the_users_that_it_takes_wholly():
    capped = DEAL | {"frequency_cap": 2}
    assert expected(capped, RIVAL | only("section", "news")) == [80]
    assert expected(capped, RIVAL | only("team", "a")) == [40]
    assert expected(capped, RIVAL | {"end": MONDAY}) == [40]


def test_campaigns_share_their_advertisers_cap():
    capped = DEAL | {"advertiser": "acme", "advertiser_frequency_cap": 5}
    assert expected(capped, capped | RIVAL | {"total_impressions": 40}) == [160, 40]


def test_eligible_traffic_does_not_depend_on_the_cap():
    (deal,) = forecast(DEAL | {"frequency_cap": "1 per week"}, days=7)
    assert (deal.eligible, deal.expected) == (pytest.approx(7 * 480), pytest.approx(20, abs=1))


def test_a_cap_of_nothing_leaves_all_the_traffic_eligible():
    (deal,) = forecast(DEAL | {"frequency_cap": 0})
    assert (deal.eligible, deal.expected, deal.cause) == (pytest.approx(960), 0, "frequency_cap")


def test_users_who_came_once_stand_for_new_ones():
    log = events(days=1, user=lambda at: at)
    assert expected(DEAL | {"frequency_cap": "1 per week"}, days=7, log=log) == [7 * 480]


def test_a_stray_event_does_not_stand_for_a_day():
    log = events(days=1)
    log.insert(0, log[0] | {"id": "stray", "ts": MIDNIGHT - 5 * DAY})
    catalog = Catalog([Campaign(id="deal", frequency_cap=2, **DEAL)])
    outlook, span = outlook_of_log(catalog, log_of(log), []), (MIDNIGHT, MIDNIGHT + DAY)
    rehearsal = Rehearsal(catalog, outlook.visits, outlook.reach, (1000 * span[0], 1000 * span[1]))
    assert rehearsal.reach(catalog) == pytest.approx([2 / 24])


def test_a_cap_is_not_blamed_while_a_rival_needs_all_the_rest_of_the_traffic():
    rival = RIVAL | {"daily_impressions": 450}
    capped, free = (
        forecast(DEAL | {"total_impressions": 200} | cap, rival)[0]
        for cap in ({"frequency_cap": 2}, {})
    )
    assert (capped.cause, capped.expected) == ("outbid", pytest.approx(free.expected, abs=1))


def test_oversold_sponsors_are_served_by_priority_and_the_last_falls_short():
    sponsor = {"cpm_micros": 10**6, "share_of_voice": 0.75}
    low, high = forecast(sponsor, sponsor | {"id": "high", "priority": 1})
    assert [low.goal, low.expected, high.expected] == pytest.approx([720, 240, 720])
    assert (low.cause, high.cause) == ("outbid", None)
