"""A replay whose input went wrong leads with that, and gives no share of the optimum."""

import json
from pathlib import Path

import pytest

from tests.support.commands import adalloc
from tests.support.events import bidding, event, records

GERMANS = {"id": "a", "cpm": 2, "targeting": "country=DE"}


@pytest.fixture
def replay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(campaigns, events, *more):
        Path("c.json").write_text(json.dumps(campaigns))
        Path("e.jsonl").write_bytes(b"\n".join(records(events)))
        files = "--campaigns", "c.json", "--events", "e.jsonl"
        return adalloc("replay", *files, "--allocator", "greedy", *more)

    return run


def having(**attrs):
    return [event(at, at, attrs=attrs) for at in range(30)]


@pytest.mark.parametrize(
    ("campaign", "events", "cause"),
    [
        (GERMANS, having(Country="DE"), "'country', which a targets; did you mean 'Country'?"),
        (GERMANS, having(contry="DE", os="x"), "did you mean 'contry'?"),
        (GERMANS, having(**{"device.geo.country": "DE"}), "did you mean 'device.geo.country'?"),
        (GERMANS, having(geo="DE", os="x"), "the events have 'geo', 'os'."),
        (GERMANS, having(), "the events have no attributes"),
        (GERMANS, having(country=["de", "fr"]), "like 'DE'; the events have 'de'."),
        ({"id": "a"}, having(os="x"), "need campaigns with a `cpm`"),
        (GERMANS, bidding(30, {"A": 1}), "100% of the events had bids only for unknown campaigns"),
        (GERMANS | {"end": "2020-01-01"}, having(country="DE"), "outside their flights"),
        (GERMANS | {"daily_budget": 0}, having(country="DE"), "30 limit_reached"),
    ],
)
def test_nothing_served_leads_with_its_cause(replay, campaign, events, cause):
    done = replay([campaign], events)
    headline, first, *_ = done.out.splitlines()
    assert headline == "Nothing was served." and cause in first
    assert "100.00%" not in done.out


def test_json_has_no_ratio_to_an_optimum_of_nothing_and_the_csv_names_the_attribute(replay):
    done = replay([GERMANS | {"daily_budget": 1}], having(geo="DE"), "--json", "--csv", "c.csv")
    [run] = done.json["runs"]
    assert run["ratio"] is None
    assert done.err.splitlines() == [f"adalloc: {each}" for each in run["warnings"]] != []
    assert "no event has the attribute 'country'" in Path("c.csv").read_text()


@pytest.mark.parametrize("lost", [bidding(20, {"a": 1}), 20 * [b"{"]], ids=["repeats", "invalid"])
def test_a_log_of_which_much_is_dropped_says_so_first(replay, lost):
    done = replay([{"id": "a"}], bidding(30, {"a": 1}) + lost)
    assert done.out.startswith("20 of the log's 50 records were left out.\n40% of the events")
    assert "100.00%" not in done.out


def test_one_campaigns_missing_attribute_is_named_and_the_ratio_stands(replay):
    done = replay([GERMANS, {"id": "house", "cpm": 1}], having(os="x"))
    assert done.out.startswith("No event has the attribute 'country'") and "100.00%" in done.out


def test_a_sound_log_has_no_warning_though_an_attribute_comes_late_or_bids_are_given(replay):
    late = [*having(os="x"), event("last", 99, attrs={"country": "DE"})]
    for events in (late, [*bidding(30, {"a": 1}), event("unwanted", 99)]):
        done = replay([GERMANS, {"id": "house", "cpm": 1}], events, "--json")
        assert done.json["runs"][0]["warnings"] == []


def test_a_tables_clicks_floors_and_tags_decide_what_is_billed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("c.csv").write_text("id,cpc,ctr,targeting\nshop,0.50,10%,tags!=adult\n")
    rows = ['1,2.00,"news,sport"', "0,2.00,news", '1,2.00,"news,adult"', "1,9000,news"]
    lines = (f"e{at},{1_772_612_100 + at},{row}\n" for at, row in enumerate(rows))
    Path("e.csv").write_text("id,ts,hit,min,tags\n" + "".join(lines))
    command = "replay", "--campaigns", "c.csv", "--events", "e.csv", "--allocator", "greedy"
    command += "--fields", "click=hit,floor_cpm=min", "--no-optimum", "--json"

    assert "read a log with --lists tags" in adalloc(*command).err
    [shop] = adalloc(*command, "--lists", "tags").json["runs"][0]["campaigns"]
    assert (shop["wins"], shop["clicks"], shop["spend_micros"]) == (2, 1, 500_000)
