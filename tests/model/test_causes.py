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


def by_replay(catalog):
    """The share that the contract falls short by, the cause, and that in words."""
    campaigns, recorder = list(catalog.campaigns), Recorder(catalog, 1)
    result = replay(campaigns, log(0), (), ["greedy"], optimum=False, watchers=[recorder])
    scenario = Scenario("", "", result, recorder, AttributeSurvey(campaigns), Troubles("", []))
    verdict = scenario.verdicts[0][0]
    return 1 - verdict.result.impressions / 300, verdict.cause, verdict.why


def by_forecast(catalog):
    outlook = outlook_of_log(catalog, log(-2), [])
    deal = check_availability(outlook, [], FIRST, LAST, tolerance=0.02).contracts[0]
    return 1 - deal.expected / deal.goal, deal.cause, deal.why


def plan_for(catalog):
    """As the trainer would store it at the first midnight, having learned how far caps reach."""
    outlook = outlook_of_log(catalog, log(-2), [])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "reach_of", lambda *_: outlook.reach)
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
    ("too_little_traffic", {"targeting": CARS | {"hours": range(6)}}, {"targeting": CARS}),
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
