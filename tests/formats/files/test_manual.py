"""The reference's examples of campaign files, events and logs are true."""

import re
from pathlib import Path

import msgspec

from adalloc.formats.codecs import make_codec
from adalloc.formats.files import entries
from adalloc.formats.files.lines import MAX_LINE_BYTES
from adalloc.formats.files.logs import Problems, read_records
from adalloc.formats.files.targeting import read_targeting
from adalloc.model.campaign import Targeting
from adalloc.model.decision import Decision
from tests.support.events import replayed

DOCS = Path(__file__).parents[3] / "docs"
PAGES = "campaign-files", "events", "logs", "bid-requests"
MANUAL = "\n".join((DOCS / f"reference/{name}.md").read_text("utf-8") for name in PAGES)


def section(title):
    return re.split(r"\n#+ ", MANUAL.split(f"# {title}\n")[1])[0]


def examples(title):
    return re.findall(r"```\w+\n(.*?)\n```", section(title), re.DOTALL)


def listed(title):
    """The names in the first column of a section's tables."""
    cells = re.findall(r"^\| (.*?) \| ", section(title), re.MULTILINE)
    return re.findall(r"`(.*?)`", " ".join(cells).replace("\\|", "|"))


def test_the_three_campaign_files_are_the_same(load):
    from_csv, from_toml, from_json = (load(text, "c") for text in examples("Campaign files"))
    assert from_csv == from_toml == from_json
    assert from_csv[0].targeting.hours == tuple(range(9, 17))


def test_each_clause_means_what_the_table_says():
    assert list(map(read_targeting, listed("Targeting"))) == [
        Targeting(include={"country": ("DE", "AT")}),
        Targeting(exclude={"device": ("tv",)}),
        Targeting(hours=range(9, 17)),
        Targeting(weekdays=(0, 1, 2, 3, 4, 6)),
        Targeting(weekdays=range(5)),
        Targeting(include={"section": ("news; local",)}),
        Targeting(include={"hours": ("3",)}),
    ]


def test_the_bad_file_gives_the_errors_shown(refusal):
    file, errors = examples("Spreadsheets")
    assert refusal(file, "campaigns.csv") == errors


def test_the_events_are_valid():
    arrivals, _ = make_codec().decode(examples("Events")[0].encode().splitlines())
    assert arrivals.time.tolist() == [1_772_612_100_120, 1_772_612_100_000]


def test_the_flat_event_is_the_same_as_the_other():
    flat, own = make_codec().decode(examples("Events")[1].encode().splitlines())[0].events
    assert flat == own


def test_the_times_are_all_the_same_moment():
    records = [msgspec.json.encode({"id": "e", "ts": each}) for each in listed("Times")]
    assert make_codec().decode(records)[0].time.tolist() == [1_772_612_100_000] * 19


def test_the_line_item_loads(load):
    [campaign] = load(examples("Line items")[0])
    assert (campaign.cpm_micros, campaign.total_impressions) == (2_000_000, 40_000)


def test_the_limits_are_those_in_force():
    for limit in (entries.MAX_CAMPAIGNS, entries.MAX_VALUES, entries.MAX_COLUMNS, MAX_LINE_BYTES):
        assert f" {limit:,} " in section("Limits")


def test_the_two_tables_are_the_same(write):
    logs = [write(f"log{n}", text) for n, text in enumerate(examples("Tables"))]
    [by_event], [by_bid] = read_records(logs, problems=Problems())
    assert by_event == by_bid


def test_the_request_gives_the_event_shown():
    request, event = (text.encode() for text in examples("From a request to events"))
    assert make_codec("openrtb").parse(request) == make_codec().parse(event)


def test_decisions_are_written_as_shown():
    decisions = Decision("e1", "travel", 3400), Decision("e2", None, 0, "no_candidates")
    assert [msgspec.json.encode(d).decode() for d in decisions] == examples("Decisions")[0].split()


def test_slots_are_filled_as_shown(load):
    page = (DOCS / "integrating/slots.md").read_text("utf-8")
    campaigns, request, decisions = re.findall(r"```\w+\n(.*?)\n```", page, re.DOTALL)
    found, _ = replayed(load(campaigns), [request.encode()])
    assert found == list(map(msgspec.json.decode, decisions.split()))
