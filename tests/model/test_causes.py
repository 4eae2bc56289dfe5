"""Replay, `forecast` and `status` name the same cause, and removing it shrinks the shortfall.

A contract wants 300 of the 480 events for cars that come in its two days.
"""

import json
from datetime import date
from functools import cache

import numpy as np
import pytest

from adalloc.allocators import make_allocator
from adalloc.engine.candidates import Candidates
from adalloc.model.campaign import Campaign
from adalloc.model.catalog import Catalog
from adalloc.model.causes import LOSSES, Cause, own_limit, why_short
from adalloc.model.counters import COUNTER_ROWS
from adalloc.model.ledger import Ledger
from adalloc.model.plan import Plan
from adalloc.monitor.accounts import campaign_statuses
from adalloc.monitor.attributes import AttributeSurvey
from adalloc.monitor.chart import chart_of
from adalloc.replay import replay
from adalloc.replay.outlook import outlook_of_log
from adalloc.replay.report.recorder import Recorder
from adalloc.replay.report.scenario import Scenario
from adalloc.replay.report.troubles import Troubles
from adalloc.trainer.availability import check_availability
from adalloc.trainer.flights import planning
from adalloc.trainer.planner import train
from adalloc.trainer.rehearsal import Rehearsal
from tests.support.events import DAY, MIDNIGHT, log_of

FIRST, LAST = date(2026, 3, 4), date(2026, 3, 5)
CARS = {"include": {"section": ["cars"]}}
DEAL = {"total_impressions": 300, "cpm_micros": 10**6, "penalty_cpm_micros": 10**6}
DEAL |= {"start": FIRST, "end": LAST, "targeting": CARS}
RIVAL = {"id": "rival", "cpm_micros": 9 * 10**6, "targeting": CARS}


def events(first_day):
    """Two days of 480, in turn for cars and news, from 20 users."""
    return [
        {"id": f"e{at}", "ts": MIDNIGHT + first_day * DAY + 180 * at, "user": f"u{at // 2 % 20}"}
        | {"attrs": {"section": ["cars", "news"][at % 2]}}
        for at in range(960)
    ]


@cache
def log(first_day):
    return list(log_of(events(first_day)))


def book(rival=None, **fields):
    others = [
        {"id": "filler", "cpm_micros": 10**5},
        *([RIVAL | rival] if rival is not None else []),
    ]
    return Catalog([Campaign(id="deal", **DEAL | fields), *(Campaign(**each) for each in others)])


def by_replay(catalog, allocator="greedy"):
    """The share that the contract falls short by, the cause, and that in words."""
    campaigns, recorder = list(catalog.campaigns), Recorder(catalog, 1)
    history = log(-2) if allocator == "adaptive" else ()
    result = replay(campaigns, log(0), history, [allocator], optimum=False, watchers=[recorder])
    scenario = Scenario("", "", result, recorder, AttributeSurvey(campaigns), Troubles("", []))
    verdict = scenario.verdicts[0][0]
    return (
        1 - verdict.result.impressions / (verdict.result.goal_impressions or verdict.due),
        verdict.cause,
        verdict.why,
    )


def by_paced_replay(catalog):
    return by_replay(catalog, "adaptive")


def by_forecast(catalog):
    outlook = outlook_of_log(catalog, log(-2), [])
    deal = check_availability(outlook, [], FIRST, LAST, tolerance=0.02).contracts[0]
    return 1 - deal.expected / deal.goal, deal.cause, deal.why


def plan_for(catalog):
    """As the trainer would store it at the first midnight, having learned how far caps reach."""
    outlook = outlook_of_log(catalog, log(-2), [])
    span = 1000 * MIDNIGHT, 1000 * (MIDNIGHT + 2 * DAY)
    reach = Rehearsal(catalog, outlook.visits, outlook.reach, span).reach(catalog)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "reach_of", lambda *_: reach)
        given = Candidates(catalog), make_allocator("adaptive", 0), outlook.forecast, Ledger(), None
        return Plan.from_bytes(train(*given, for_status=True).plan.to_bytes())


def status_of(catalog, hour=0, began=0):
    now, since = (1000 * (MIDNIGHT + 3600 * each) for each in (hour, began))
    unused = np.zeros_like(catalog.limit)
    return campaign_statuses(catalog, unused, plan_for(catalog), now, since)[0]


def by_status(catalog):
    deal = status_of(catalog)
    return 1 - deal.flight_projected, deal.flight_cause, deal.flight_warning


SHARED = {"advertiser": "acme", "advertiser_total_budget_micros": 100_000}
CASES = [
    ("outbid", {"rival": {}}, {"rival": None}),
    ("outbid", {"rival": {"cpm_micros": 1000, "priority": 1}}, {"rival": None}),
    ("outbid", {"rival": {}, "frequency_cap": 3}, {"rival": None}),
    ("frequency_cap", {"frequency_cap": 3}, {"frequency_cap": None}),
    ("daily_budget", {"daily_budget_micros": 50_000}, {"daily_budget_micros": None}),
    ("weekly_budget", {"weekly_budget_micros": 100_000}, {"weekly_budget_micros": None}),
    ("total_budget", {"total_budget_micros": 100_000}, {"total_budget_micros": None}),
    ("advertiser_budget", SHARED, {"advertiser_total_budget_micros": None}),
    ("off_schedule", {"targeting": CARS | {"hours": range(6)}}, {"targeting": CARS}),
    ("off_schedule", {"targeting": CARS | {"weekdays": (5, 6)}}, {"targeting": CARS}),
    ("too_little_traffic", {"total_impressions": 900}, {"targeting": {}}),
    ("no_traffic", {"targeting": {"include": {"section": ["golf"]}}}, {"targeting": CARS}),
]


@pytest.mark.parametrize("tell", [by_replay, by_forecast, by_status])
@pytest.mark.parametrize(("cause", "fields", "removal"), CASES)
def test_without_its_cause_a_shortfall_shrinks(tell, cause, fields, removal):
    short, found, why = tell(book(**fields))
    assert found == cause
    assert why.endswith("100% of its traffic: rival") == (cause == "outbid")
    assert tell(book(**fields | removal))[0] < short - 0.3


@pytest.mark.parametrize("tell", [by_replay, by_forecast, by_status])
def test_a_rival_is_not_blamed_while_a_daily_budget_is_spent_anyway(tell):
    rival, limit = {"targeting": CARS | {"hours": range(18)}}, {"daily_budget_micros": 50_000}
    short, cause, _ = tell(book(rival, **limit))
    assert cause == "daily_budget"
    assert tell(book(**limit))[0] == pytest.approx(short, abs=0.01)


@pytest.mark.parametrize(
    ("cause", "fields"),
    [
        ("weekly_budget", {"weekly_budget_micros": 100_000}),
        ("monthly_budget", {"monthly_budget_micros": 100_000}),
        ("advertiser_budget", {"advertiser": "acme", "advertiser_weekly_budget_micros": 100_000}),
        ("total_budget", {"total_budget_micros": 100_000}),
    ],
)
@pytest.mark.parametrize("last", [LAST, date(2026, 3, 8)], ids=["ends", "outlasts the log"])
def test_a_filler_is_not_blamed_for_what_a_paced_budget_leaves_to_it(cause, fields, last):
    assert by_paced_replay(book(**fields, end=last))[1] == cause


def test_a_rival_is_not_blamed_in_a_week_whose_budget_is_spent_anyway():
    assert by_replay(book({"end": FIRST}, weekly_budget_micros=100_000))[1] == "weekly_budget"


def test_pacing_is_not_blamed_for_what_a_stronger_rival_would_have_won():
    assert by_paced_replay(book({"end": FIRST}))[1] == "outbid"


@pytest.mark.parametrize("tell", [by_replay, by_forecast, by_status])
def test_a_cap_is_blamed_where_rivals_leave_it_enough_to_reach_every_user(tell):
    """Each user comes 3 times a day after the rival's hours, and may see 1 ad."""
    rival = {"targeting": CARS | {"hours": range(18)}}
    assert tell(book(rival, frequency_cap=1))[1] == "frequency_cap"


@pytest.mark.parametrize("tell", [by_replay, by_forecast, by_status])
def test_a_schedule_is_not_blamed_if_a_rival_would_win_the_other_hours(tell):
    rival, night = ({"targeting": CARS | {"hours": each}} for each in (range(6, 24), range(6)))
    assert tell(book(rival, **night))[1] == "too_little_traffic"


@pytest.mark.parametrize("tell", [by_replay, by_forecast])
def test_weekdays_are_not_blamed_for_a_daily_goal(tell):
    daily = {"total_impressions": None, "daily_impressions": 400}
    assert tell(book(**daily, targeting=CARS | {"weekdays": [2]}))[1] == "too_little_traffic"


SPONSOR = {"total_impressions": None, "penalty_cpm_micros": None, "share_of_voice": 0.5}


@pytest.mark.parametrize(
    ("hours", "cap", "short", "cause"),
    [
        (range(9), None, 0, None),
        (range(18), None, 0.5, "outbid"),
        (range(15, 24), None, 0.375, "outbid"),  # it cannot get ahead of its share
        (None, 8, 0, None),
        (None, 3, 0.5, "frequency_cap"),
    ],
)
@pytest.mark.parametrize("tell", [by_paced_replay, by_forecast])
def test_a_sponsor_makes_up_its_share_later_in_the_day(tell, hours, cap, short, cause):
    rival = hours and {"priority": 1, "targeting": CARS | {"hours": hours}}
    found = tell(book(rival, **SPONSOR, frequency_cap=cap))
    assert (found[0], found[1] or None) == (pytest.approx(short, abs=0.02), cause)


def test_a_capped_flight_has_no_chance_until_a_day_has_been_served():
    capped = book(frequency_cap=12, start=date(2026, 3, 3))
    assert [status_of(capped, began=hour).flight_chance for hour in (0, -24)] == [None, 0.99]
    assert status_of(book()).flight_chance == 0.99


@pytest.mark.parametrize("tell", [by_forecast, by_status])
def test_a_daily_limit_can_keep_a_flight_from_its_total(tell):
    """A replay takes the tighter of the two for the goal."""
    assert tell(book(daily_impressions=50))[:2] == (pytest.approx(2 / 3, abs=0.01), "daily_limit")
    assert tell(book())[0] == pytest.approx(0, abs=0.01)


def test_the_trainer_gives_status_the_cause_range_and_chance_of_an_overbooked_flight(
    site, tmp_path
):
    (history := tmp_path / "history.jsonl").write_text("\n".join(map(json.dumps, events(-2))))
    site.load(*book({"total_impressions": 300, "end": LAST}).campaigns)
    site.run("train", "--history", history, "--once")
    status = site.run("status", "--json").json
    deal, _, rival = status["campaigns"]
    assert (deal["flight_cause"], deal["flight_rivals"]) == ("outbid", ["rival"])
    assert deal["flight_low"] < deal["flight_projected"] < deal["flight_high"] < 1
    assert deal["flight_projected"] == pytest.approx(0.6, abs=0.02)
    assert (deal["flight_chance"], rival["flight_chance"], status["forecast_error"]) == (0, 0.99, 0)
    assert "short; other campaigns win" in site.run("status").out


def test_a_late_start_is_not_blamed_where_no_traffic_matches():
    golf = book(targeting={"include": {"section": ["golf"]}})
    assert status_of(golf, hour=15, began=14).cause == "no_traffic"


def test_a_house_ad_is_never_short():
    house = book({}, priority=-1, penalty_cpm_micros=None)
    deal = status_of(house, hour=15)
    assert (deal.pace, deal.flight_shortfall, by_replay(house)[1]) == ("on_pace", 0, "")


def test_a_short_flights_chart_climbs_only_to_where_it_will_end():
    catalog, now = book(targeting=CARS | {"hours": range(6)}), 1000 * MIDNIGHT
    chart = chart_of(catalog, 0, Ledger(), plan_for(catalog), now, now)
    amounts = dict(chart.projected)
    assert list(amounts.values()) == sorted(amounts.values())
    assert [amounts[now + 1000 * DAY * days] for days in (1, 2)] == pytest.approx([60, 120], abs=2)
    assert chart.range[0] < 0.4 < chart.range[1] < 0.5 and chart.chance == 0


def test_what_is_delivered_already_is_no_part_of_the_traffic_to_come():
    why = why_short(0.85, 95, np.array([5.0]), ["rival"], before=0.8)
    assert (why.cause, why.share) == (Cause.TOO_LITTLE_TRAFFIC, pytest.approx(0.8 + 0.05 / 0.95))


def test_every_limit_has_a_cause():
    labels = [own_limit(counter).label for counter in range(LOSSES - Cause.DAILY_BUDGET)]
    assert labels == [each.name.replace("impressions", "limit") for each in COUNTER_ROWS]
