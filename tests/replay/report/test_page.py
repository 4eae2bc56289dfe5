"""The report of `adalloc replay`, in Chromium."""

import json
from pathlib import Path

import pytest

from tests.support.browser import NARROW, ODD_NAMES, WIDE, chromium
from tests.support.commands import adalloc
from tests.support.events import HOUR, bidding, event, records

EXAMPLES = Path(__file__).parents[3] / "examples"
LABELS = "[...document.querySelectorAll('.plot > svg')].map(each => each.ariaLabel)"
CUT_TABLES = "[...document.querySelectorAll('.scroll')].some(e => e.scrollWidth > e.clientWidth)"


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium", "chromium")) as started:
        yield started


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def report(campaigns, events, *more):
    """The page's address, and the runs."""
    options = "--campaigns", campaigns, "--events", events, "--report", "r.html", "--json"
    return Path("r.html").resolve().as_uri(), adalloc("replay", *options, *more).json["runs"]


def report_on(campaigns, events, *more):
    Path("campaigns.json").write_text(json.dumps(campaigns))
    Path("events.jsonl").write_bytes(b"\n".join(records(events)))
    return report("campaigns.json", "events.jsonl", *more)[0]


def assert_whole(browser, url):
    """It loads nothing, and fits a wide screen and a narrow one."""
    for width in (WIDE, NARROW):
        browser.open(url, width)
        assert [each for each in browser.requests if not each.startswith("data:")] == [url]
        assert (browser.errors, browser.texts("script, img")) == ([], [])
        assert not browser.scrolls_sideways() and not browser.run(CUT_TABLES)


def test_the_example_has_every_chart_and_the_figures_of_the_json(browser):
    more = "--history", EXAMPLES / "history.jsonl", "--allocator", "adaptive,greedy"
    url, runs = report(EXAMPLES / "campaigns.csv", EXAMPLES / "events.jsonl", *more)
    assert_whole(browser, url)
    assert browser.run(LABELS)[-5:] == [
        *("Cumulative spend against plan", "Under-delivery by campaign"),
        *("Allocators against the optimum", "Mean CPM paid", "Budget prices"),
    ]
    assert {f"{run['ratio']:.2%}" for run in runs} <= set(browser.texts("svg text"))
    amounts = [*(run["value_micros"] for run in runs), runs[0]["optimum_micros"]]
    shown = browser.texts("#allocators td:first-of-type")
    assert list(map(float, shown)) == pytest.approx([each / 1e6 for each in amounts], abs=0.0051)
    assert sorted(browser.texts("#campaigns bdi")) == sorted(c["id"] for c in runs[0]["campaigns"])


def test_of_five_thousand_campaigns_the_worst_are_drawn_and_all_are_listed(browser):
    campaigns = [{"id": f"ad-{at}", "daily_budget": 1 + at} for at in range(5000)]
    url = report_on(campaigns, bidding(24, {"ad-23": 1}, every=HOUR), "--allocator", "greedy")
    assert_whole(browser, url)
    assert browser.texts("h1") == ["4,999 of 5,000 running campaigns were off pace"]
    worst = [f"ad-{4999 - at}" for at in range(10)]
    assert browser.texts(".deliveries bdi") == worst[:6]
    assert [each for each in browser.texts("svg text") if each.startswith("ad-")] == worst
    listed = browser.texts("#campaigns bdi")
    assert (len(listed), listed[:10], listed[-1]) == (5000, worst, "ad-23")
    assert browser.texts("summary") == ["The other 4,980"]


def test_names_stay_text_in_tables_charts_and_a_what_if(browser):
    campaigns = [
        {"id": name, "name": name, "advertiser": name, "daily_budget": 50} for name in ODD_NAMES
    ]
    Path("<b>.json").write_text(json.dumps([each | {"daily_budget": 2} for each in campaigns]))
    events = bidding(24, dict.fromkeys(ODD_NAMES, 1), every=HOUR)
    url = report_on(campaigns, events, "--allocator", "greedy", "--what-if", "<b>.json")
    assert_whole(browser, url)
    for place in (
        "#campaigns bdi",
        "#campaigns .alias",
        "#campaigns small",
        "#changes bdi",
        ".deliveries bdi",
    ):
        assert sorted(browser.texts(place)) == sorted(ODD_NAMES), place
    labels = {
        "<script>window.hack…hacked = 1</script>)",
        "=1+1 (=1+1)",
        "_日本語 שלום (_日本語 שלום)",
    }
    assert labels <= set(browser.texts("svg text"))
    assert f"Delivery of {ODD_NAMES[1]} against plan" in browser.run(LABELS)
    assert browser.texts("#what-if h2") == ["What if the campaigns were <b>.json?"]
    assert browser.texts("#what-if td")[:2] == ["−12.00", "24.00 → 12.00"]
    assert browser.run("window.hacked") is None


def test_it_names_the_winner_and_who_fell_short_under_each_in_amounts_that_differ(browser):
    campaigns = [
        {"id": "rich", "cpm": 3, "daily_budget": 0.036},
        {"id": "owed", "cpm": 1, "daily_impressions": 12, "penalty_cpm": 1, "targeting": "at=am"},
    ]
    events = [
        event(at, second=at * HOUR, attrs={"at": "am" if at < 12 else "pm"}) for at in range(24)
    ]
    browser.open(report_on(campaigns, events, "--allocator", "greedy,balance"))
    values = browser.texts("#allocators td:first-of-type")
    assert values[::2] == ["0.0360", "0.0600"]
    margin = f"{float(values[1]) - 0.036:.4f}"
    won = f"balance did best. After penalties it earned {margin} more than greedy"
    assert browser.texts("#winner")[0].startswith(won)
    assert browser.texts(".tiles dt")[0] == "Revenue before penalties"
    assert browser.texts("#shortfalls h3") == ["greedy", "balance"]
    why = "other campaigns won 100% of its traffic: rich"
    assert browser.texts("#shortfalls tbody > tr > *")[:5] == [
        "owed",
        "0.0%",
        "0.0120",
        why,
        "owed",
    ]


@pytest.mark.parametrize(
    ("fields", "events", "headline"),
    [
        ({"daily_budget": 1}, 0, "The log holds no events"),
        ({"daily_budget": 9}, 1, "1 of 1 running campaign was off pace"),
        ({"status": "paused"}, 3, "Nothing was served"),
        ({}, 3, "Every running campaign kept its pace"),
    ],
)
def test_a_log_with_little_to_draw_still_makes_a_page(browser, fields, events, headline):
    url = report_on([{"id": "a", **fields}], bidding(events, {"a": 1}), "--allocator", "greedy")
    browser.open(url)
    assert (browser.texts("h1"), browser.errors) == ([headline], [])
    assert len(browser.texts(".banner")) == bool(events)  # that the log is short, or the cause


def test_a_log_that_was_mostly_left_out_has_no_share_of_the_optimum(browser):
    browser.open(report_on([{"id": "a"}], 3 * bidding(24, {"a": 1}), "--allocator", "greedy"))
    assert browser.texts("h1") == ["48 of the log's 72 records were left out"]
    assert "67% of the events were dropped for repeating an id" in browser.texts(".trouble")[0]
    assert "100.00%" not in browser.texts("main")[0]
