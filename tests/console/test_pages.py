"""What the pages say, and how they behave in Chromium."""

import json
from datetime import date

import pytest

from adalloc.console.campaigns import remedies
from adalloc.console.visit import link
from adalloc.ledger.redis.campaigns import read_document
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.model.causes import Cause
from adalloc.model.document import Document
from adalloc.monitor.health import Health
from adalloc.monitor.reader import StatusReader
from adalloc.monitor.serving import beating
from tests.support.browser import NARROW, ODD_NAMES, WIDE, chromium
from tests.support.console import ConsoleThread
from tests.support.site import eventually


@pytest.fixture(scope="module")
def browser(tool):
    with chromium(tool("chromium", "chromium")) as started:
        yield started


def press(browser, key, text=""):
    code = {"Tab": 9, "Enter": 13}[key]
    for kind in ("keyDown", "keyUp"):
        sent = {"key": key, "windowsVirtualKeyCode": code, "text": text * (kind == "keyDown")}
        browser.call("Input.dispatchKeyEvent", type=kind, **sent)


def tab_to(browser, selector):
    is_there = f"document.activeElement.matches({json.dumps(selector)})"
    eventually(lambda: browser.run(is_there) or press(browser, "Tab"), timeout=20, pause=0)


def enter(browser, typed, heading):
    browser.call("Input.insertText", text=typed)
    press(browser, "Enter", "\r")
    is_loaded = "document.readyState == 'complete'"
    eventually(lambda: browser.texts("h1") == [heading] and browser.run(is_loaded), 20, 0.01)


def open_signed_in(browser, console, path):
    name, _, value = console.person().headers["Cookie"].partition("=")
    browser.call("Network.setCookie", name=name, value=value, url=console.url)
    browser.open(console.url + path, NARROW)


def test_a_campaign_is_booked_by_keyboard_alone(browser, console, site):
    browser.open(f"{console.url}/campaign/new")
    tab_to(browser, "#key")
    enter(browser, console.key_for("admin"), "Book a campaign")
    assert browser.run("[...booking.querySelectorAll('[id^=f-]')].every(e => e.labels.length)")
    tab_to(browser, "#f-id")
    browser.call("Input.insertText", text="typed")
    tab_to(browser, "#f-cpm")
    enter(browser, "2.50", "typed")
    assert read_document(site.store).by_id["typed"].cpm_micros == 2_500_000


def test_pages_fit_a_phone_load_nothing_else_and_keep_names_as_text(browser, with_facts, site):
    names = [*ODD_NAMES, "../a\nb"]
    site.load(*(Campaign(id=n, name=n, advertiser=n, daily_impressions=9) for n in names))
    open_signed_in(browser, with_facts, "/campaigns")
    assert set(ODD_NAMES) < set(browser.texts(".campaigns bdi"))
    paths = ["/history", "/reports", link("/advertiser", id=names[1])]
    paths += [link(each, id=names[5]) for each in ("/campaign", "/campaign/edit")]
    for path in paths:
        browser.open(with_facts.url + path, NARROW)
        assert not browser.scrolls_sideways() and not browser.errors, path
        assert browser.texts("script, img") == []
        assert all(each.startswith((with_facts.url, "data:")) for each in browser.requests)
    browser.open(with_facts.url + link("/campaign/edit", id=names[-1]), WIDE)
    browser.click("#booking .main")
    eventually(lambda: browser.texts("#done") == ["Nothing was changed."], 20)


def test_a_creative_runs_no_script_in_its_frame_or_out_of_it(browser, console, site):
    creative = "<p>Boots</p><script>document.title = parent.document.title = 'ran'</script>"
    site.load(Campaign(id="own", creative=creative))
    open_signed_in(browser, console, "/campaign?id=own")
    frame = browser.run(
        "(frame => [frame.getAttribute('sandbox'), frame.src])(ads.querySelector('iframe'))"
    )
    assert (frame[0], browser.run("document.title")) == ("", "own · adalloc")
    browser.open(frame[1])
    assert browser.texts("p") == ["Boots"]
    assert browser.run("[document.title, origin]") == ["Preview", "null"]


def test_the_overview_says_whether_serving_is_healthy(console, site):
    admin, kim = console.person(), console.person("advertiser", "acme")
    assert "No ads are being served" in admin.get("/").text
    (health := Health()).report(None)
    with beating(site.settings, "worker", health):
        eventually(lambda: "Waiting for the first request" in admin.get("/").text)
        assert "Serving is healthy" in kim.get("/").text
    health.report("Kafka at kafka-1 does not answer", part="kafka")
    with beating(site.settings, "worker", health):
        eventually(lambda: "A worker is not ready: Kafka at" in admin.get("/").text)
        assert "Serving is in trouble" in admin.get("/").text
        assert "may not be served" in (seen := kim.get("/").text) and "kafka-1" not in seen


def test_it_says_when_redis_is_away(make_site, tmp_path):
    with LocalRedis(tmp_path) as redis:
        admin = (console := ConsoleThread(make_site(redis_url=redis.url))).person()
    try:
        answer = admin.get("/")
        assert (answer.status, admin.get("/readyz").status) == (503, 503)
        assert "cannot reach the ledger" in answer.text and "127.0.0.1" not in answer.text
    finally:
        console.stop()


def test_a_long_list_is_paged_and_a_search_lifts_the_filter(start_console, site):
    site.load(*(Campaign(id=f"ad-{at}", status="active" if at else "paused") for at in range(120)))
    admin = start_console().person()
    assert "101 to 120 of 120" in admin.get("/campaigns?page=999").text
    paused = admin.get("/campaigns").follow("Paused 1")
    assert "1 to 1 of 1" in paused.text and paused.form("/campaigns")[1].keys() == {"q"}
    assert "1 to 11 of 11" in admin.get("/campaigns?q=AD-11&page=x").text


def test_reports_and_invoices_are_shown_drawn_and_downloaded(with_facts, console):
    kim = with_facts.person("advertiser", "acme")
    report = kim.get("/reports")
    assert "2026-06-10 2.00 1 2,000.00 2026-06-11 3.00 1 3,000.00" in report.text
    assert b'aria-label="Spend"' in report.body
    assert b"2026-06-11,1,1,0,3000000" in report.follow("Download CSV").body
    assert report.follow("Excel").body.startswith(b"PK")
    assert "is not a date" in kim.get("/reports?from=soon").text
    assert "rival-ad 9.87 own 5.00" in with_facts.person().get("/reports?by=campaign").text
    invoices = kim.get("/invoices?month=2026-06")
    assert "acme Not final 0.00 5.00 -5.00" in invoices.text
    assert "Total for the month 5.00" in invoices.follow("acme").text
    assert "Nothing is recorded" in console.person().get("/reports").text


def test_every_cause_has_a_remedy_and_its_figures_would_finish_the_flight(site):
    limits = {"total_impressions": 1000, "daily_budget_micros": 4_000_000, "end": date(2999, 1, 10)}
    site.load(campaign := Campaign(id="a", start=date(2999, 1, 1), **limits))
    (status,) = StatusReader(site.store).read().campaigns
    status.flight_delivered, status.flight_projected, status.flight_shortfall = 0.2, 0.6, 0.4
    for cause in Cause:
        status.flight_cause = cause.label
        assert remedies(campaign, status, Document())
    status.flight_cause = "daily_budget"
    assert [each[1:] for each in remedies(campaign, status, Document())] == [
        *(("daily_budget", "8.00"), ("end", "2999-01-20"), ("total_impressions", "600"))
    ]
