"""The status page in Chromium, over a real ledger."""

import json
import re
import time
from datetime import date
from functools import partial
from itertools import count

import pytest
from msgspec.structs import replace

from adalloc.errors import UnavailableError
from adalloc.ledger.redis.ledger import halt
from adalloc.local.processes import LOOPBACK, free_port
from adalloc.model.campaign import Campaign
from adalloc.monitor.health import Health
from adalloc.monitor.http import listening
from adalloc.monitor.page import StatusPage
from adalloc.monitor.reader import StatusReader
from adalloc.monitor.serving import beating, read_serving
from adalloc.monitor.unserved import findings
from tests.support.api import age
from tests.support.browser import NARROW, ODD_NAMES, WIDE, chromium
from tests.support.site import eventually

UNIT = 1_000_000


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium", "chromium")) as started:
        yield started


class Served:
    """A test may overrule `figures` of the status, or make reading it raise `failure`."""

    def __init__(self, store):
        self._reader, self.figures, self.failure = StatusReader(store), {}, None
        self.serving = partial(read_serving, store)
        self.address = f"{LOOPBACK}:{free_port()}"
        self.url = f"http://{self.address}/"

    def chart(self, campaign_id):
        return self._reader.chart(campaign_id)

    def status(self):
        if self.failure:
            raise self.failure
        return replace(self._reader.read(), **self.figures)


@pytest.fixture
def served(site, browser):
    page = Served(site.store)
    with listening(page.address, 0, StatusPage(page.status, page.chart, page.serving).routes()):
        yield page
        browser.open("about:blank")


@pytest.fixture
def state(site, set_day):
    """Load so many campaigns at noon: the last three off pace, and the rest exactly on it."""

    def load(number):
        names = [f"ad-{at}" for at in range(number - 3)] + ["quick", "gone", "slow"]
        owner = {names[1]: "Acme"}
        site.load(
            *(Campaign(id=n, daily_budget_micros=10 * UNIT, advertiser=owner.get(n)) for n in names)
        )
        spent = dict.fromkeys(names, 5) | {"quick": 7, "gone": 10, "slow": 1}
        set_day(12, {name: (amount * UNIT, amount * 100) for name, amount in spent.items()})

    return load


def names(browser):
    return browser.texts("#rows bdi")


@pytest.mark.parametrize("number", [10, 5000])
def test_the_worst_come_first_with_their_reasons_on_any_screen(served, browser, state, number):
    state(number)
    for width in (WIDE, NARROW):
        browser.open(served.url, width)
        assert browser.texts("h1") == [f"3 of {number:,} running campaigns are off pace"]
        assert names(browser)[:4] == ["slow", "gone", "quick", "ad-0"]
        assert browser.texts("#rows .badge")[:4] == ["Behind", "Spent early", "Ahead", "On pace"]
        assert browser.texts("#rows tr:first-child :is(.why, .amount, .end, .bar)") == [
            *(
                "too little traffic matches it, or it is outbid",
                "",
                "1.00 of 10.00100 impr.",
                "20%",
            )
        ]
        assert (
            browser.run("rows.querySelector('.bar').title") == "10% delivered, 50% planned by now"
        )
        planned = f"against {5 * number:,}.00 planned by now"
        assert browser.texts("#spend > *") == [f"{5 * number + 3:,}.00", planned]
        assert browser.texts("#count") == [f"{min(number, 50)} of {number:,}, worst first"]
        assert not browser.scrolls_sideways() and not browser.errors
        assert {url for url in browser.requests if not url.startswith("data:")} <= {
            *(served.url, f"{served.url}page/first.json")
        }


def test_search_filters_and_reading_on_reach_campaigns_not_sent_at_first(served, browser, state):
    state(300)
    browser.open(served.url)
    browser.type("#search", "AD-296")
    eventually(lambda: names(browser) == ["ad-296"])
    browser.type("#search", "acme")
    assert names(browser) == ["ad-1"]
    browser.click("button.behind")
    assert (names(browser), browser.texts("#count")) == ([], ["No campaign matches"])
    browser.type("#search", "ad-296")  # a search lifts the filter
    assert names(browser) == ["ad-296"]
    browser.run("location.hash = 'q=ad-295'")
    eventually(lambda: names(browser) == ["ad-295"])
    browser.type("#search", "o")
    browser.click("button.behind")
    browser.open(browser.run("location.href"))
    assert names(browser) == ["slow"]
    browser.open(served.url)
    browser.click("#more")
    eventually(lambda: len(names(browser)) == 150)


def test_names_stay_text(served, browser, site, set_day):
    site.load(
        *(
            Campaign(id=name, name=f"{name[:200]}!", advertiser=name, daily_impressions=9)
            for name in ODD_NAMES
        )
    )
    set_day(12, {})
    halt(site.store, ODD_NAMES[1])
    browser.open(served.url, NARROW)
    assert names(browser) == browser.texts("#rows .name small") == list(ODD_NAMES)
    assert browser.texts("#rows .alias") == [f"{name[:200]}!" for name in ODD_NAMES]
    assert browser.texts("#trouble") == [f"Serving is halted: {ODD_NAMES[1]}"]
    browser.type("#search", "<script>")
    assert names(browser) == [ODD_NAMES[0]]
    browser.type("#search", "W")
    assert (browser.run("window.hacked"), browser.texts("img"), browser.errors) == (None, [], [])
    assert not browser.scrolls_sideways()


def test_it_refreshes_itself_and_says_when_it_cannot(served, browser, state):
    browser.open(served.url)
    assert browser.texts("h1") == ["No campaigns are loaded"]
    served.failure = UnavailableError("Redis is away")
    eventually(
        lambda: browser.texts("#trouble") == ["Not up to date: Redis is away. Trying again."]
    )
    state(10)
    served.failure = None
    eventually(lambda: len(names(browser)) == 10)
    assert browser.texts("#trouble") == [""]


def test_the_ratio_is_rounded_down_and_a_missing_or_old_plan_is_flagged(served, browser, state):
    state(10)
    browser.open(served.url)
    assert browser.texts("#ratio b, #plan b") == ["–", "–"]
    assert "There is no plan" in browser.texts("#caution")[0]
    served.figures = {"ratio": 0.99999, "plan_age_seconds": 3700, "plan_version": 8, "drift": 0.25}
    served.figures |= {"forecast_error": 0.07, "events": 1999}
    browser.open(served.url)
    assert browser.texts("#ratio > *") == ["–", "too early to tell: it takes 2,000 events"]
    served.figures["events"] = 2000
    browser.open(served.url)
    note = "plan 8, drift 0.25, forecast error 7%"
    assert browser.texts("#ratio b, #plan > *") == ["99.9%", "61 min", note]
    assert "over an hour old" in browser.texts("#caution")[0]


def test_revenue_fill_and_what_goes_unserved_are_shown(served, browser, state):
    state(10)
    unserved = {"no_candidates": 50, "late": 1700}
    served.figures = {"revenue_micros": 5 * UNIT, "impressions": 250, "fill": 0.125}
    served.figures |= {"unserved": unserved, "findings": findings(unserved | {"served": 250})}
    browser.open(served.url, NARROW)
    assert browser.texts("h1") == ["85% of the latest events went unserved"]
    assert "adalloc ledger reset-clock" in browser.texts("#findings")[0]
    assert browser.texts("#revenue > *, #fill b") == ["5.00", "from 250 impressions", "12.5%"]
    assert browser.texts("#unserved") == ["Unserved today: 1,700 late · 50 no candidates"]
    assert not browser.scrolls_sideways()


def test_a_flight_that_will_end_short_leads_and_its_row_opens_a_chart(
    served, browser, site, set_day
):
    name = "a&b=c #1?%41+"
    flight = {"start": date(2026, 2, 28), "end": date(2026, 3, 9), "total_impressions": 10_000}
    site.load(Campaign(id="house"), Campaign(id=name, **flight))
    set_day(12, {name: (UNIT, 2250)})
    caption = "2,250 of 10,000 impressions delivered, and 5,000 expected by the end of 9 Mar 2026."
    for width in (WIDE, NARROW):
        browser.open(served.url, width)
        assert browser.texts("#rows .badge, #rows .flight")[:2] == ["Will end short", "23% → 50.0%"]
        browser.click("#rows .why")
        eventually(lambda: browser.texts(".caption") == [caption])
        assert browser.texts(".plot text")[:3] == ["5,000", "10,000", "28 Feb"]
        so_far = "It runs 28 Feb 2026 to 9 Mar 2026; 1.00 spent on 2,250 impressions so far."
        assert browser.texts(".flight-so-far") == [so_far]
        heights = "[...document.querySelectorAll('.plot polyline:is(.projected, .even)')]"
        projected, even = browser.run(f"{heights}.map(line => line.getBBox().height).reverse()")
        assert projected / even == pytest.approx(0.275, abs=0.002)
        assert not browser.scrolls_sideways() and not browser.errors
    browser.open(browser.run("location.href"))
    eventually(lambda: browser.texts(".caption") == [caption])
    browser.click("#rows button")
    assert browser.texts(".caption") == []
    browser.click("#rows tr:last-child button")
    eventually(lambda: browser.texts(".caption")[0].startswith("0.00 delivered"))
    assert not browser.errors


def test_it_warns_of_a_service_that_is_not_ready_and_of_silence(served, browser, state, site):
    state(10)
    with beating(site.settings, "worker", health := Health()):
        health.report(None)
        health.report("Kafka does not answer", part="kafka")
        browser.open(served.url)
        warning = ["Serving is in trouble", "A worker is not ready: Kafka does not answer."]
        eventually(lambda: browser.texts("h1") + browser.texts("#trouble") == warning)
    age(site, minutes=-int(time.time() // 60) + 2)  # its last commit was at 0
    browser.open(served.url)
    assert browser.texts("#trouble") == [""]
    assert re.match("No event has been decided for [23] min", browser.texts("#caution")[0])


def test_a_campaign_with_nothing_due_says_why_and_clicks_are_shown(served, browser, site, set_day):
    flight = {"start": date(2026, 4, 1), "end": date(2026, 4, 9), "total_budget_micros": UNIT}
    site.load(
        Campaign(id="april", **flight),
        Campaign(id="cut", total_impressions=0),
        Campaign(id="clicks", cpc_micros=UNIT),
    )
    set_day(12, {"cut": (UNIT, 1467)})
    first = served.status().campaigns
    served.figures = {"campaigns": [replace(first[0], flight_shortfall=0.5), *first[1:]]}
    browser.open(served.url)
    assert browser.texts("h1") == ["Every running campaign is on pace"]
    assert browser.texts("#rows .amount :is(data, small)") == [
        *("Starts 1 Apr 2026", ""),
        *("Its limit is reached", "1.00 spent · 1,467 impr."),
        *("0.00", "0 impr. · 0 clicks"),
    ]


def test_throughput_is_over_the_last_half_minute_and_starts_again_after_a_rebuild(site):
    served = Served(site.store)
    digest = StatusPage(
        served.status, served.chart, served.serving, clock=count(0, 20).__next__
    ).routes()["/page/first.json"]

    def rate(events):
        served.figures = {"events_ever": events}
        return json.loads(digest().body)["events_per_second"]

    assert list(map(rate, [0, 200, 1000, 100, 120])) == [None, 10, 40, None, 1]
