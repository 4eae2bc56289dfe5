"""`adalloc replay`, as a user runs it."""

import csv
import json
import os
import subprocess
import sys
from collections import Counter
from decimal import Decimal
from pathlib import Path

import pytest

from adalloc.allocators import ALLOCATORS
from tests.support.commands import adalloc
from tests.support.events import DAY, HOUR, bidding, event, outcomes, records

CAMPAIGNS = "id,daily_budget\na,10\nb,10\n"
# Greedy gives a the first ten, and then has nobody for the rest. Hindsight serves all twenty.
EVENTS = bidding(10, {"a": 1, "b": 1}, every=HOUR) + bidding(10, {"a": 1}, 10, 10 * HOUR, HOUR)
GIVEN = "replay", "--campaigns", "campaigns.csv", "--events", "events.jsonl"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(CAMPAIGNS, EVENTS)


@pytest.fixture
def market():
    """A made-up day and its history, in place of the small files."""
    assert adalloc("generate", ".", "--campaigns", 8, "--events", 600, "--force").status == 0


def write(campaigns, events):
    Path("campaigns.csv").write_text(campaigns)
    Path("events.jsonl").write_bytes(b"".join(line + b"\n" for line in records(events)))


def replay(*more, allocator="greedy"):
    return adalloc(*GIVEN, "--allocator", allocator, *more)


def cells(text):
    return [line.split() for line in text.splitlines() if line.strip("─ ")]


def decisions(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


def csv_rows(name):
    with Path(name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_table_sets_each_allocator_against_the_optimum():
    done = replay(allocator="greedy,weighted-balance")
    assert (done.status, done.err) == (0, "")
    _, greedy, balanced, optimum = cells(done.out)
    assert (greedy[:2], greedy[3:]) == (["greedy", "10.00"], ["50.0%", "0.500"])
    assert float(greedy[2].rstrip("%")) == pytest.approx(50, abs=0.011)
    assert balanced[:2] == ["weighted-balance", "15.00"]
    assert optimum == ["offline", "optimum", "20.00"]


def test_json_adds_up_to_the_decisions_which_are_in_the_order_of_the_log():
    done = replay("--json", "--decisions", "d.jsonl", allocator="greedy,balance:remainder=true")
    files = "d.jsonl", "d.balance_remainder_true.jsonl"
    for run, made in zip(done.json["runs"], map(decisions, files), strict=True):
        assert [each["id"] for each in made] == [each["id"] for each in EVENTS]
        assert run["value_micros"] == sum(each["price_micros"] for each in made)
        assert run["ratio"] == run["value_micros"] / run["optimum_micros"]
        wins = {each["id"]: each["impressions"] for each in run["campaigns"]}
        assert Counter(outcomes(made)) == Counter(wins | run["unserved"])
    assert outcomes(decisions("d.jsonl")) == 10 * ["a"] + 10 * ["limit_reached"]


def test_without_the_optimum_there_is_no_ratio():
    [run] = replay("--json", "--no-optimum").json["runs"]
    assert (run["value_micros"], run["optimum_micros"], run["ratio"]) == (10_000_000, None, None)


def test_another_process_writes_the_same_bytes_from_the_same_input_and_seed(market):
    outputs = {"--decisions": "d.jsonl", "--csv": "c.csv", "--report": "r.html"}
    arguments = [*GIVEN, "--history", "history.jsonl", "--seed", "7", "--json"]
    arguments += [word for pair in outputs.items() for word in pair]

    def written():
        return [Path(name).read_bytes() for name in outputs.values()]

    here = adalloc(*arguments).out, written()
    elsewhere = {k: v for k, v in os.environ.items() if not k.startswith("ADALLOC_")}
    elsewhere |= {"PYTHONHASHSEED": "1", "TZ": "Asia/Kathmandu"}
    command = [sys.executable, "-m", "adalloc", *arguments]
    there = subprocess.run(command, env=elsewhere, capture_output=True, text=True, check=True)
    assert (there.stdout, written()) == here


def test_another_seed_splits_the_impressions_otherwise(market):
    for seed in (1, 2):
        options = "--history", "history.jsonl", "--no-optimum", "--seed", seed
        assert replay(*options, "--decisions", seed, allocator="proportional").status == 0
    assert decisions("1") != decisions("2")


@pytest.mark.parametrize("allocator", ALLOCATORS)
def test_no_decision_depends_on_a_later_event(market, allocator):
    def decide(name):
        options = "--history", "history.jsonl", "--no-optimum", "--decisions", name
        assert replay(*options, allocator=allocator).status == 0
        return decisions(name)

    log = Path("events.jsonl")
    lines = log.read_text().splitlines(keepends=True)
    log.write_text("".join(lines[:300]))
    longer = decide("longer.jsonl")
    log.write_text("".join(lines[:123]))
    assert decide("shorter.jsonl") == longer[:123]
    assert len(set(outcomes(longer[:123]))) > 3


def test_a_history_that_is_the_log_itself_gives_nothing_away():
    options = "--no-optimum", "--json"
    told = replay(*options, "--history", "events.jsonl", allocator="adaptive")
    assert told.json == replay(*options, allocator="adaptive").json
    assert "ignored 20 events of the history" in told.err


def test_all_that_is_left_out_is_counted_on_standard_error_and_in_the_report():
    odd = [
        *bidding(2, {"b": 1}, first=100, second=-3 * DAY),
        event("wrong-year", 400 * DAY, bids={"b": 1}),
        *EVENTS[:3],
        *bidding(4, {"nobody": 1}, first=200, second=9 * HOUR),
        b"{not json",
    ]
    write(CAMPAIGNS, EVENTS[:10] + odd + EVENTS[10:])
    done = replay("--json", "--report", "r.html")
    [run] = done.json["runs"]
    assert run["value_micros"] == 10_000_000
    assert (run["invalid"], run["duplicates"], run["unknown_bids"]) == (1, 3, 4)
    assert "events.jsonl:21: " in done.err
    for note in ("1 bad line", "2 late events", "1 future-dated", "3 events with", "4 bids for"):
        assert note in done.err and note in Path("r.html").read_text()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--campaigns", "absent.csv"], "absent.csv"),
        (["--campaigns", "bad.csv"], "bad.csv, row 3, column B"),
        (["--what-if", "bad.csv"], "bad.csv, row 3, column B"),
        (["--events", "absent.jsonl"], "absent.jsonl"),
        (["--history", "absent.jsonl"], "absent.jsonl"),
        (["--events", "cut.jsonl.gz"], "cut.jsonl.gz"),
        (["--events", "-", "--history", "-"], "standard input can be read only once"),
        (["--allocator", "best"], "there is no allocator 'best'; choose from adaptive, "),
        (["--allocator", "greedy:speed=9"], "greedy has no option 'speed'"),
        (["--report", "absent/r.html"], "cannot write absent/r.html"),
        (["--report", "."], "cannot write ."),
        (["--csv", "campaigns.csv"], "campaigns.csv is an input too"),
        (["--csv", "kept"], "kept is named for two outputs"),
    ],
)
def test_a_mistake_is_named_and_leaves_every_file_as_it_was(more, cause):
    Path("bad.csv").write_text("id,daily_budget\na,1\nb,plenty\n")
    Path("cut.jsonl.gz").write_bytes(b"\x1f\x8b\x08\x00")
    Path("kept").write_text("an earlier result")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = replay("--decisions", "kept", *more)
    assert (done.status != 0, done.out) == (True, "")
    assert done.err.startswith("adalloc: ") and cause in done.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_log_of_nothing_but_bad_lines_is_an_error():
    write(CAMPAIGNS, [b'{"id": "e1", "ts": "noon"}'])
    done = replay()
    assert done.status == 1
    assert "events.jsonl:1: " in done.err and "holds no valid event" in done.err


def test_the_csv_has_a_row_for_each_allocator_and_campaign_with_exact_amounts():
    write("id,daily_budget\na,0.000007\nb,\n", bidding(5, {"a": 0.000003, "b": 0.000001}))
    runs = replay("--json", "--csv", "c.csv", allocator="greedy,balance").json["runs"]
    rows = csv_rows("c.csv")
    assert [(row["allocator"], row["campaign"], Decimal(row["spend"]) * 10**6) for row in rows] == [
        (run["allocator"], each["id"], each["spend_micros"])
        for run in runs
        for each in run["campaigns"]
    ]
    columns = "spend", "budget", "impressions", "eligible", "outbid", "limit_reached"
    assert [[row[name] for name in columns] for row in rows[:2]] == [
        ["0.000006", "0.000007", "2", "5", "0", "3"],
        ["0.000003", "", "3", "5", "2", "0"],
    ]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", '=A1,"x"\n'])
def test_the_csv_keeps_a_formula_as_text(name):
    Path("odd.json").write_text(json.dumps([{"id": name, "advertiser": name, "name": name}]))
    assert replay("--campaigns", "odd.json", "--csv", "c.csv", "--no-optimum").status == 0
    [row] = csv_rows("c.csv")
    assert row["campaign"] == row["advertiser"] == row["name"] == f"'{name}"


def test_a_what_if_gives_what_each_file_gives_alone_even_from_a_pipe():
    Path("more.csv").write_text("id,daily_budget\na,14\nb,10\n")
    alone = [
        replay("--campaigns", name, "--json", "--decisions", f"{name}.jsonl").json["runs"][0]
        for name in ("campaigns.csv", "more.csv")
    ]
    options = "--what-if", "more.csv", "--json", "--csv", "c.csv", "--decisions", "d.jsonl"
    piped = Path("events.jsonl").read_bytes()
    done = adalloc(*GIVEN[:-1], "-", "--allocator", "greedy", *options, stdin=piped)
    assert done.json["runs"] == [alone[0], alone[1] | {"scenario": "what-if"}]
    assert decisions("d.jsonl") == decisions("campaigns.csv.jsonl")
    spends = [
        (row["scenario"], row["spend"]) for row in csv_rows("c.csv") if row["campaign"] == "a"
    ]
    assert spends == [("base", "10.00"), ("what-if", "14.00")]


def test_a_what_if_lists_the_edits_and_then_those_who_gain_or_lose_by_them():
    write(f"{CAMPAIGNS}gone,1\nsame,1\n", EVENTS)
    Path("less.csv").write_text("id,daily_budget\na,4\nb,10\nsame,1\n[red]new,1\n")
    done = replay("--what-if", "less.csv")
    assert "revenue changes by 0.00" in done.out
    assert [(*row[:2], *row[-3:]) for row in cells(done.out)[-4:]] == [
        ("a", "daily_budget", "10.00", "4.00", "-6.00"),
        ("gone", "removed", "0.00", "0.00", "0.00"),
        ("[red]new", "added", "0.00", "0.00", "0.00"),
        ("b", "behind", "0.00", "6.00", "+6.00"),
    ]
    assert "No campaign was edited" in replay("--what-if", "campaigns.csv").out
