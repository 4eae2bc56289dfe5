"""`adalloc forecast` over a range of dates, on traffic simple enough to work out by hand."""

import json
from pathlib import Path

import pytest

from adalloc.errors import InputError
from adalloc.replay import visits
from tests.cli.test_forecast import invoke
from tests.support.bench import Bench
from tests.support.commands import adalloc
from tests.support.guides import blocks

ROOT = Path(__file__).parents[2]
MONDAY = 1_772_409_600  # 2026-03-02
WEEK = {"start": "2026-06-01", "end": "2026-06-07"}
DEAL = {"cpm": 5, "penalty_cpm": 5}
FILLER = {"id": "filler", "cpm": 1}


def week_of_events(**fields):
    """480 a day, in turn for cars and news. At weekends there are only the 240 for news."""
    for at in range(7 * 480):
        section = ["cars", "news"][at % 2]
        if at < 5 * 480 or section == "news":
            event = {"id": f"e{at}", "ts": MONDAY + 180 * at, "user": f"u{at // 2 % 20}"}
            yield event | {"attrs": {"section": section}} | {k: f(at) for k, f in fields.items()}


@pytest.fixture
def files(tmp_path):
    def files(**contents):
        flags = []
        for name, rows in contents.items():
            path = tmp_path / f"{name}.json"
            is_log = name == "events"
            path.write_text("\n".join(map(json.dumps, rows if is_log else [{"campaigns": rows}])))
            flags += [f"--{name}", path]
        return flags

    return files


@pytest.fixture
def ask(files):
    def ask(booked, draft, *flags, log=None):
        given = files(campaigns=[*booked, FILLER], events=log or week_of_events())
        given += files(add=[{"id": "draft", **draft}]) if draft else []
        return json.loads(invoke(*given, *flags, "--json").stdout)["range"]

    return ask


def about(value):
    return pytest.approx(value, rel=0.015, abs=3)


def row(found, name):
    return next(each for each in found["contracts"] if each["id"] == name)


def test_what_a_broad_contract_can_leave_is_free(ask):
    broad = {"id": "broad", "total_impressions": 2000, **WEEK, **DEAL}
    found = ask([broad], {"total_impressions": 800, "targeting": "section=cars", **WEEK, **DEAL})
    (draft,) = found["drafts"]
    assert [draft[key] for key in ("matching", "free", "expected")] == about([1200, 880, 800])
    assert (found["deliverable"], found["displaced"], found["events"]) == (True, {}, about(2880))


def test_a_dearer_draft_displaces_the_contract_that_has_nowhere_else_to_go(ask):
    cars = {"id": "cars", "total_impressions": 1000, "targeting": "section=cars", **WEEK, **DEAL}
    broad = {"id": "broad", "total_impressions": 900, **WEEK, **DEAL}
    draft = {"total_impressions": 700, "targeting": "section=cars", "cpm": 20, **WEEK}
    found = ask([cars, broad], draft)
    assert found["displaced"] == about({"cars": 500})
    assert (found["deliverable"], found["deliverable_before"]) == (False, True)
    assert row(found, "cars")["short"] == "competition"
    assert row(found, "cars")["competitors"] == about({"draft": 700})


def test_a_sponsor_on_the_last_days_leaves_the_draft_short(files):
    sponsor = {"id": "sponsor", "cpm": 9, "priority": 1, "start": "2026-06-03"}
    draft = {"id": "draft", "total_impressions": 1400, **WEEK, **DEAL}
    flags = files(campaigns=[sponsor], events=week_of_events(), add=[draft])
    lines = [line.split() for line in invoke(*flags).stdout.splitlines()]
    assert ["draft", "2,880", "960", "960"] in lines
    assert ["draft", "competition", "1,400", "2,880", "960"] in [each[:5] for each in lines]
    why = "draft falls short: other campaigns win 67% of its traffic: sponsor."
    assert why.split() in lines
    assert lines[-1][0] == "No:"
    assert json.loads(invoke(*flags, "--json").stdout)["day"] == "2026-06-01"


@pytest.mark.parametrize(
    ("dates", "matching"),
    [
        (("2026-06-06", "2026-06-07"), 0),
        (("2026-03-02", "2026-03-03"), 480),
        (("2025-01-06", "2025-01-06"), 240),
        (("2040-01-02", "2040-12-30"), 52 * 1200),
    ],
)
def test_any_dates_may_be_tried_and_each_weekday_has_its_audience(ask, dates, matching):
    draft = {"daily_impressions": 100, "targeting": "section=cars", **DEAL}
    found = ask([], draft, "--from", dates[0], "--to", dates[1])
    assert found["drafts"][0]["matching"] == about(matching)


def test_with_no_draft_the_booked_contracts_of_those_dates_are_checked(ask):
    daily = {"id": "daily", "daily_impressions": 300, **DEAL}
    half_done = {"id": "half", "total_impressions": 1400, "start": "2026-02-23", **DEAL}
    over = {"id": "over", "total_impressions": 10**6, "end": "2026-03-01", **DEAL}
    booked = [daily, half_done | {"end": "2026-03-08"}, over]
    found = ask(booked, None, "--from", "2026-03-02", "--to", "2026-03-08")
    assert {c["id"]: c["expected"] for c in found["contracts"]} == about(
        {"daily": 1980, "half": 1400}
    )
    assert row(found, "daily")["goal"] == 2100


@pytest.mark.parametrize("most", [10**6, 100])
@pytest.mark.parametrize(
    "cap",
    [
        {"frequency_cap": 2},
        {"frequency_cap": "2 per day; 50 per week"},
        {"frequency_cap": "2 per 24 hours"},
        {"frequency_cap": 5, "advertiser": "acme", "advertiser_frequency_cap": 2},
    ],
)
def test_a_frequency_cap_counts_the_logs_users(ask, monkeypatch, most, cap):
    monkeypatch.setattr(visits, "MOST_VISITS", most)
    found = ask([], {"total_impressions": 1000, **cap, **WEEK, **DEAL})
    assert found["drafts"][0]["free"] == pytest.approx(7 * 20 * 2, rel=0.08)
    assert row(found, "draft")["short"] == "cap"


def test_a_share_of_voice_is_owed_its_share_and_a_budget_can_run_out(ask):
    poor = {"id": "poor", "total_impressions": 1000, "total_budget": 2, **WEEK, **DEAL}
    found = ask([poor], {"share_of_voice": "25%", "cpm": 1, **WEEK})
    assert [row(found, "draft")[key] for key in ("goal", "expected")] == about([720, 720])
    assert (row(found, "poor")["short"], row(found, "poor")["expected"]) == ("budget", about(400))


def test_figures_count_what_will_be_billed(ask):
    log = week_of_events(
        outcome=lambda at: {"shown": at % 4 < 2, "clicked": ["cpc"] * (at % 20 < 2)}
    )
    clicks = {"id": "cpc", "cpc": 1, "total_clicks": 100, **WEEK}
    draft = {"total_impressions": 1200, "billing": "impression", **WEEK, **DEAL}
    found = ask([clicks], draft, log=log)
    shown = found["drafts"][0]
    assert [shown["matching"], shown["free"]] == pytest.approx([1440, 940], rel=0.03)
    assert (row(found, "cpc")["unit"], row(found, "cpc")["goal"]) == ("clicks", about(100))
    assert row(found, "draft")["short"] == "competition"


def test_a_contract_has_a_range_and_a_chance(ask):
    small, exact, large = (
        row(ask([], {"total_impressions": goal, **WEEK, **DEAL}), "draft")
        for goal in (1000, 2880, 6000)
    )
    assert [small["low"], small["high"]] == about([1000, 1000])
    assert small["chance"] == 0.99 and 0.5 < exact["chance"] < 0.8 and large["chance"] == 0
    assert large["low"] < large["expected"] == about(2880) and large["high"] > 2950


def test_a_draft_with_a_booked_id_is_an_edit(ask):
    found = ask([{"id": "draft", "total_impressions": 10**6, **WEEK, **DEAL}], {**WEEK, "cpm": 2})
    assert (found["deliverable"], found["drafts"][0]["free"]) == (True, about(2880))


@pytest.mark.parametrize(
    ("draft", "flags", "message"),
    [
        (DEAL | {"daily_impressions": 1}, ["--from", "2026-06-01"], "'draft' has no end"),
        ({"cpm": 1}, ["--from", "2026-06-02", "--to", "2026-06-01"], "--to 2026-06-01 is before"),
        ({"cpm": 1, **WEEK}, ["--from", "2026-07-01"], "would end on 2026-06-07"),
        ({"cpm": 1}, ["--from", "2026-06-01", "--to", "2056-06-01"], "too far ahead"),
        ({"cpm": 1}, ["--to", "9999-12-31"], "not in the years"),
        (None, ["--to", "2026-06-01"], "no campaign has an impression goal"),
        (None, ["--to", "2026-06-01", "--day", "2026-06-01"], "--day checks one day"),
    ],
)
def test_a_range_with_no_answer_is_an_error(ask, draft, flags, message):
    with pytest.raises(InputError, match=message):
        ask([], draft, *flags)


def test_a_deployment_answers_from_its_own_sample_and_spend(site, files):
    dates = {"start": "2026-03-02", "end": "2026-03-15"}
    booked = {"id": "booked", "total_impressions": 4000, "pacing": "asap", **dates, **DEAL}
    draft = files(add=[{"id": "draft", "total_impressions": 2500, "cpm": 30, "end": "2026-03-15"}])
    site.run("campaigns", "load", files(campaigns=[booked])[1])
    assert "holds no sampled traffic" in site.run("forecast", *draft).err
    site.make_topics(partitions=1)
    site.send([json.dumps(each).encode() for each in week_of_events()])
    with Bench(site, allocator="greedy") as bench:
        bench.serve(2880)
    found = json.loads(site.run("forecast", *draft, "--json").out)["range"]
    assert found["drafts"][0]["free"] == about(2880 - (4000 - 2880))
    assert found["displaced"] == about({"booked": 740})
    assert "is over" in site.run("forecast", "--from", "2026-03-02", "--to", "2026-03-03").err


def test_a_deployment_knows_that_an_outranked_sponsor_catches_up(site, files):
    sponsor = {"id": "sponsor", "share_of_voice": "25%", "cpm": 1}
    rival = {"id": "rival", "cpm": 1, "priority": 1, "targeting": "hours=0-11"}
    _, campaigns, _, events = files(campaigns=[sponsor, rival], events=week_of_events())
    site.run("campaigns", "load", campaigns)
    site.run("train", "--history", events, "--once")
    found = site.run("forecast", "--from", "2026-03-09", "--to", "2026-03-10", "--json").json
    assert [row(found["range"], "sponsor")[key] for key in ("goal", "expected")] == about(
        [240, 240]
    )


def test_it_prints_what_the_manual_shows(monkeypatch):
    monkeypatch.chdir(ROOT)
    for session in blocks(ROOT / "docs/forecast.md", "console"):
        for step in session.split("$ ")[1:]:
            command, *shown = step.splitlines()
            program, *arguments = command.split()
            if program == "cat":
                assert Path(*arguments).read_text().splitlines() == shown
            else:
                done = adalloc(*arguments)
                assert [line.rstrip() for line in (done.err + done.out).splitlines()] == shown
