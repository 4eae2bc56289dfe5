import json
import shlex

import pytest

from tests.support.commands import adalloc

SMALL = "--campaigns", 8, "--events", 300


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "options", [SMALL, (*SMALL, "--attrs"), ("--campaigns", 1, "--events", 50, "--history-days", 0)]
)
def test_the_command_that_it_suggests_replays_what_it_wrote(tmp_path, options):
    folder = tmp_path / "my files"
    suggested = shlex.split(adalloc("generate", folder, *options).out.removeprefix("Try: adalloc"))
    [run] = adalloc(*suggested, "--allocator", "greedy", "--json").json["runs"]
    assert run["events"] == len((folder / "events.jsonl").read_bytes().splitlines())
    assert run["impressions"] and run["invalid"] == run["duplicates"] == run["unknown_bids"] == 0


def test_the_seed_alone_settles_the_files_and_a_change_touches_only_the_events(tmp_path):
    def generated(name, *options):
        assert adalloc("generate", tmp_path / name, *SMALL, *options).status == 0
        return contents(tmp_path / name)

    usual = generated("usual")

    def differing(*options):
        return {name for name, data in generated(*options).items() if data != usual[name]}

    assert differing("again") == set()
    assert differing("slump", "--change", "slump") == {"events.jsonl"}
    assert differing("other", "--seed", 1) == {"campaigns.csv", "history.jsonl", "events.jsonl"}


def test_the_history_is_the_days_just_before_the_events(tmp_path):
    adalloc("generate", tmp_path, *SMALL, "--start", "2027-01-01", "--days", 2, "--history-days", 2)
    history, events = (
        sorted({json.loads(line)["ts"][:10] for line in contents(tmp_path)[name].splitlines()})
        for name in ("history.jsonl", "events.jsonl")
    )
    assert (history, events) == (["2026-12-30", "2026-12-31"], ["2027-01-01", "2027-01-02"])


def test_it_replaces_a_file_only_when_forced(tmp_path):
    (tmp_path / "events.jsonl").write_text("mine")
    assert "events.jsonl exists" in adalloc("generate", tmp_path, *SMALL).err
    assert contents(tmp_path) == {"events.jsonl": b"mine"}
    assert adalloc("generate", tmp_path, *SMALL, "--force").status == 0
    assert contents(tmp_path)["events.jsonl"].startswith(b'{"id"')


def test_a_start_that_no_log_could_hold_is_refused(tmp_path):
    done = adalloc("generate", tmp_path, "--start", "0001-01-01")
    assert (done.status, contents(tmp_path)) == (1, {})
    assert "--start 0001-01-01 is not in the years" in done.err


@pytest.mark.parametrize("options", [(), ("--attrs",)])
def test_with_notices_some_ads_are_never_shown_and_some_are_clicked(tmp_path, options):
    said = adalloc("generate", tmp_path, "--campaigns", 6, "--events", 1000, "--notices", *options)
    suggested = shlex.split(said.out.removeprefix("Try: adalloc"))
    [run] = adalloc(*suggested, "--allocator", "greedy", "--json").json["runs"]
    assert run["clicks"] > 3
    assert run["impressions"] < 0.95 * sum(each["wins"] for each in run["campaigns"])


def test_a_shop_has_bidders_and_target_returns_whose_searches_lead_to_sales(tmp_path):
    done = adalloc("generate", tmp_path, "--shop", "--campaigns", 9, "--events", 200)
    book = (tmp_path / "campaigns.csv").read_text()
    assert (book.count(",auction,"), book.count("00%,")) == (6, 3)
    log = tmp_path / "events.jsonl"  # only the searches that may sell, to save time
    log.write_text("\n".join(each for each in log.read_text().splitlines() if "bought" in each))
    suggested = shlex.split(done.out.removeprefix("Try: adalloc"))
    [run] = adalloc(*suggested, "--allocator", "greedy", "--no-optimum", "--json").json["runs"]
    assert run["invalid"] == 0 and run["clicks"] >= run["orders"] > 0
    assert len(run["advertisers"]) == 9
    assert (
        "cannot be used with --shop" in adalloc("generate", tmp_path / "x", "--shop", "--rough").err
    )
