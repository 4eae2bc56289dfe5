"""Reports on a replay's facts, against sums worked out from its log and decisions."""

import csv
import io
import json
from collections import Counter
from contextlib import closing
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import openpyxl
import pyarrow.parquet as pq
import pytest

from adalloc.engine.billing.holds import tracking_source
from adalloc.reports import query, sql
from tests.support.commands import adalloc
from tests.support.facts import add, at, charge, decision, sums, writing
from tests.support.guides import blocks, commands

ROOT = Path(__file__).parents[2]
ZONE, ODD = "Asia/Kolkata", "=x'); DROP TABLE f; --"
CAMPAIGNS = [
    {"id": "shown", "advertiser": "acme", "cpm": 5, "billing": "impression"},
    {"id": "clicked", "advertiser": "acme", "cpc": 0.3, "ctr": 0.1, "total_budget": 2},
    {"id": ODD, "cpm": 1.111, "daily_impressions": 150, "penalty_cpm": 2},
]


def event(number):
    attrs = {"placement": ["top", "side", ODD][number % 3], "country": ["DE", "FR"][number % 2]}
    outcome = {"shown": number % 5 > 0, "after": 100, "clicked": ["clicked"] * (number % 7 == 1)}
    ts = at("2026-06-29T18:30") + number * 720_000
    fields = {"attrs": attrs | {"age": 30}, "user": "someone-known", "outcome": outcome}
    return {"id": f"someone-known-{number}", "ts": ts, "slots": 1 + number % 2} | fields


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder, events = tmp_path_factory.mktemp("replay"), list(map(event, range(240)))
    targeting = [{"targeting": "country=DE"}, {}, {"targeting": "placement!=side"}]
    booked = [a | b | {"timezone": ZONE} for a, b in zip(CAMPAIGNS, targeting, strict=True)]
    (folder / "c.json").write_text(json.dumps(booked))
    (folder / "other.json").write_text(json.dumps([{"id": "only", "cpm": 1}]))
    (folder / "e.jsonl").write_text("\n".join(map(json.dumps, events)))
    facts = folder / "facts [*]"
    replay = "replay", "--allocator", "greedy", "--no-optimum", "--json", "--facts", facts
    replay += "--campaigns", folder / "c.json"
    more = "--decisions", folder / "d.jsonl", "--what-if", folder / "other.json"
    run = adalloc(*replay, "--events", folder / "e.jsonl", *more).json["runs"][0]
    by_id = {each["id"]: each for each in events}
    decisions = map(json.loads, (folder / "d.jsonl").read_text().splitlines())
    decided = [each | {"event": by_id[each["id"].split(":")[0]]} for each in decisions]

    def ask(*words):
        return adalloc("report", "--facts", facts, *words)

    return SimpleNamespace(facts=facts, replay=replay, run=run, decided=decided, ask=ask)


@pytest.mark.parametrize("by", ["campaign", "campaign,attrs.country"])
def test_roll_ups_and_raw_rows_both_add_up_to_the_replays_figures(replayed, by):
    rows = replayed.ask("--by", by, "--json").json["rows"]
    assert sum(row["requests"] for row in rows) == replayed.run["events"]
    for each in replayed.run["campaigns"]:
        assert each["spend_micros"]
        for name in ("wins", "impressions", "clicks", "spend_micros", "unbilled_micros"):
            assert sum(row[name] for row in rows if row["campaign"] == each["id"]) == each[name]


def test_a_notice_counts_under_its_decisions_hour_slot_and_placement(replayed):
    def hour(each):
        moment = datetime.fromtimestamp(each["event"]["ts"] / 1000, ZoneInfo(ZONE))
        return f"{moment:%Y-%m-%dT%H}:00+05:30"

    wanted = Counter(
        (hour(each), int(each["id"].split(":")[1]), each["event"]["attrs"]["placement"])
        for each in replayed.decided
        if each["campaign"] == "shown" and each["event"]["outcome"]["shown"]
    )
    by = "hour", "slot", "attrs.placement"
    rows = replayed.ask("--by", ",".join(by), "--where", "campaign=shown", "--json").json["rows"]
    assert +Counter({tuple(map(row.get, by)): row["impressions"] for row in rows}) == wanted


def test_dates_are_on_the_campaigns_clock_unless_another_is_named(replayed):
    def requests(by, *more):
        rows = replayed.ask("--by", by, *more, "--json").json["rows"]
        return {row[by]: row["requests"] for row in rows}

    assert requests("month") == {"2026-06": 180, "2026-07": 180}
    assert requests("week") == {"2026-06-29": 360}
    assert requests("day", "--from", "2026-07-01") == {"2026-07-01": 180}
    assert requests("day", "--to", "2026-06-29", "--timezone", "UTC") == {"2026-06-29": 42}


def test_ratios_and_reasons(replayed):
    (row,) = replayed.ask("--by", "", "--json").json["rows"]
    assert row["fill"] == pytest.approx(replayed.run["fill"])
    assert row["cpc_micros"] == round(replayed.run["revenue_micros"] / replayed.run["clicks"])
    rows = replayed.ask("--by", "reason", "--where", "campaign=", "--json").json["rows"]
    assert {row["reason"]: row["requests"] for row in rows} == replayed.run["unserved"] != {}


def test_users_text_stays_text_in_filters_and_spreadsheets(replayed, tmp_path):
    asked = "--where", f"campaign={ODD}", "--where", f"attrs.placement={ODD}"
    done = replayed.ask(*asked, "--csv", "-", "--xlsx", tmp_path / "r.xlsx")
    (row,) = csv.DictReader(io.StringIO(done.out))
    wins = sum(d["campaign"] == d["event"]["attrs"]["placement"] for d in replayed.decided)
    assert (row["campaign"], int(row["wins"])) == (f"'{ODD}", wins)
    header, cells = openpyxl.load_workbook(tmp_path / "r.xlsx").active
    by_name = {name.value: cell for name, cell in zip(header, cells, strict=True)}
    assert (by_name["campaign"].value, by_name["campaign"].data_type) == (ODD, "s")
    assert by_name["spend"].value == pytest.approx(wins * 0.001111)
    assert ODD in replayed.ask(*asked).out


def test_facts_hold_no_users_id(replayed):
    tables = [pq.ParquetFile(path).read() for path in replayed.facts.glob("*/*/*.parquet")]
    stored = str([each.to_pylist() for each in tables])
    assert "side" in stored
    assert "someone-known" not in stored
    assert "attr_age" not in stored


def test_a_what_if_has_facts_of_its_own_and_a_failed_replay_keeps_the_last(replayed, tmp_path):
    (row,) = adalloc("report", "--facts", replayed.facts / "what-if", "--where", "campaign=only",
                     "--json").json["rows"]  # fmt: skip
    assert row["spend_micros"] == 240 * 1000
    before = replayed.ask("--json").json
    assert adalloc(*replayed.replay, "--events", tmp_path / "absent.jsonl").status == 1
    assert replayed.ask("--json").json == before


def test_an_invoice_on_a_replay_has_its_penalties_and_is_never_final(replayed):
    lines = Counter()
    for month in ("2026-06", "2026-07"):
        done = adalloc("invoice", "--month", month, "--facts", replayed.facts, "--json")
        for invoice in done.json["invoices"]:
            assert not invoice["is_final"]
            for line in invoice["lines"]:
                lines[line["kind"]] += line["amount_micros"]
    run = replayed.run
    assert lines == {"charge": run["revenue_micros"], "penalty": -run["penalty_micros"]}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--by", "campaign; DROP"], "is no dimension"),
        (["--by", 'attrs.x" FROM y'], "is not in the facts, which have 'country', 'placement'"),
        (["--where", "campaign"], "write it like"),
        (["--from", "June"], "from: 'June' is not a date"),
        (["--from", "2026-07-02", "--to", "2026-07-01"], "is before"),
        (["--timezone", "Mars"], "is not a time zone"),
        (["--json", "--csv", "-"], "only one form"),
        (["--report-seconds", "0.000001"], "took over"),
        (["--report-memory-mb", "1"], "needs over 1 MB"),
    ],
)
def test_a_question_that_cannot_be_answered_gets_one_line(replayed, words, cause):
    done = replayed.ask(*words)
    (line,) = done.err.splitlines()
    assert (done.status, cause in line) == (1, True), line


def test_a_report_with_too_many_rows_is_refused_and_not_cut(replayed, monkeypatch):
    monkeypatch.setattr(query, "MOST_ROWS", 10)
    assert "over 10 rows" in replayed.ask("--by", "hour").err


def test_without_facts_there_are_no_rows(tmp_path):
    assert adalloc("report", "--facts", tmp_path / "none", "--json").json["rows"] == []
    assert "set ADALLOC_FACTS" in adalloc("report").err
    assert not list(tmp_path.iterdir())


def test_the_hour_that_clocks_show_twice_is_two_rows(tmp_path):
    with writing(tmp_path) as writer:
        add(writer, [decision(n, ts=at(f"2026-10-25T0{n}:30")) for n in range(2)])
        writer.commit()
    asked = "--by", "hour", "--timezone", "Europe/Berlin", "--json"
    hours = [row["hour"] for row in adalloc("report", "--facts", tmp_path, *asked).json["rows"]]
    assert hours == ["2026-10-25T02:00+02:00", "2026-10-25T02:00+01:00"]


def test_the_manuals_commands_work(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    quickly = {"replay": ["--allocator", "greedy", "--no-optimum"]}
    for program, *words in commands(ROOT / "docs/booking/reports.md"):
        if program == "adalloc":
            done = adalloc(*words, *quickly.get(words[0], []))
            assert done.status == 0, done.err
    assert "penalty owed" in Path("statements.html").read_text()


def test_the_manuals_query_for_another_engine_gives_the_replays_spend(replayed, monkeypatch):
    (text,) = blocks(ROOT / "docs/operating/facts.md", "sql")
    monkeypatch.chdir(replayed.facts)
    with closing(sql.connect(memory_mb=200, threads=1)) as connection:
        spend = sum(row[-1] for row in connection.execute(text).fetchall())
    assert spend == pytest.approx(replayed.run["revenue_micros"] / 1e6)


def test_a_replays_products_and_purchases_reach_the_facts(tmp_path):
    booked = [{"id": "shop", "cpc": 0.2, "products": ["milk", "tea"]}]
    asked = {"id": "e", "ts": 1772612100, "user": "u7", "attrs": {"keyword": "drink"}, "slots": 2}
    asked |= {"products": ["milk", "tea"], "outcome": {"clicked": ["tea"], "bought": {"tea": 3.5}}}
    (tmp_path / "c.json").write_text(json.dumps(booked))
    (tmp_path / "e.jsonl").write_text(json.dumps(asked))
    files = "--campaigns", tmp_path / "c.json", "--events", tmp_path / "e.jsonl"
    quickly, facts = ("--allocator", "greedy", "--no-optimum"), tmp_path / "facts"
    assert adalloc("replay", *files, *quickly, "--facts", facts).status == 0
    assert sums(facts, "ad,product") == {"milk milk": 0, "tea tea": 200_000}
    sold = sums(facts, "product,attrs.keyword", "sales_micros")
    assert sold == {"milk drink": 0, "tea drink": 3_500_000}


def test_a_notice_for_a_win_that_was_billed_at_once_finds_its_decision(replayed, tmp_path):
    assert not any("None" in each for each in sums(replayed.facts, "attrs.placement"))
    won = decision(5, item=1, tracking_token="t", attrs={"size": "big"})
    click = charge(0, hold=5, billed_micros=0) | {"hold": f"{tracking_source(0, 0, 1)}:5"}
    with writing(tmp_path) as writer:
        add(writer, [won], [click])
        writer.commit()
    assert sums(tmp_path, "slot,attrs.size", "clicks") == {"2 big": 1}
