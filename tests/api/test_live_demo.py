"""The demo's pages in a real browser, from a request to a billed click and a sale."""

import json
import os
import shlex
import signal
import subprocess
import sys
from urllib.parse import urlsplit

from adalloc.local import sample_site
from adalloc.local.live import write_catalogue
from adalloc.local.processes import LOOPBACK, free_port, is_listening
from adalloc.local.synthetic.shop import SyntheticShop
from tests.support.api import Client
from tests.support.browser import NARROW, chromium
from tests.support.commands import adalloc
from tests.support.console import Person
from tests.support.notices import charges
from tests.support.site import eventually


def test_the_sample_page_shows_ads_whose_impressions_and_click_are_billed(tool, tmp_path):
    options = ["demo", "--live", "--broker", "tansu", "--events", "20000", "--campaigns", "10"]
    with (
        chromium(tool("chromium", "chromium")) as browser,
        subprocess.Popen(
            [sys.executable, "-m", "adalloc", *options],
            env=os.environ | {"TMPDIR": str(tmp_path)},
            stdout=subprocess.PIPE,
            text=True,
        ) as demo,
    ):
        try:
            shown = ""
            while "Ctrl-C" not in shown and (line := demo.stdout.readline()):
                shown += line
            page, status = (shown.split(f"{n} page: ")[1].split()[0] for n in ("Sample", "Status"))
            use_the_page(browser, page, status)
            use_the_console(browser, shown)
        finally:
            demo.send_signal(signal.SIGTERM)
        assert demo.wait(60) == 128 + signal.SIGTERM
    assert not is_listening(urlsplit(page).port) and not list(tmp_path.iterdir())


def use_the_console(browser, shown):
    link = urlsplit(shown.split("Console:")[1].split()[0])
    browser.open(link.geturl())
    assert browser.texts(".who span") == ["demo · admin"]
    assert Person(link.port).get(f"{link.path}?{link.query}").status == 401  # it works once
    exported = shlex.split(shown.split("\nexport ")[1].splitlines()[0])
    settings = dict(each.split("=", 1) for each in exported)
    assert adalloc("campaigns", "pause", "sample-books", environment=settings).status == 0
    browser.open(f"http://{link.netloc}/campaign?id=sample-books")
    assert browser.texts(".lede .badge") == ["Paused"]


def use_the_page(browser, page, status_page):
    def billed():
        status = Client().call("GET", "/status.json", port=urlsplit(status_page).port).json
        figures = "total_spend_micros", "total_impressions", "clicks"
        return {
            c["id"]: [c[name] for name in figures] for c in status["campaigns"] if c[figures[1]]
        }

    def samples():
        return {name: each for name, each in billed().items() if name.startswith("sample-")}

    browser.open(page)
    eventually(lambda: sum(each.endswith("seen") for each in browser.texts("figcaption")) == 3)
    decisions = json.loads(browser.texts("#answer")[0])["decisions"]
    assert browser.texts("figure a") == [each["creative"]["headline"] for each in decisions]
    assert browser.run("document.querySelector('#status').href") == status_page
    owed = {d["campaign"]: [d["price_micros"] * (d["billing"] != "click"), 1, 0] for d in decisions}
    assert len(owed) == 3 and not {"sample-boots", "sample-sneakers"} <= owed.keys()
    eventually(lambda: samples() == owed)
    assert not browser.errors

    # Click rates are drawn at random at first, so such an ad may take a few tries.
    def link_billed_on_the_click():
        before = browser.texts("#answer")
        for at, each in enumerate(json.loads(before[0])["decisions"], 1):
            if each.get("billing") == "click":
                return f"figure:nth-child({at}) a", each
        browser.click("#again")
        eventually(lambda: browser.texts("#answer") != before)
        return None

    link, clicked = eventually(link_billed_on_the_click)
    browser.run(f"document.querySelector('{link}').target = ''")  # the test has one tab
    browser.click(link)
    eventually(lambda: browser.texts("h1") == ["The advertiser's page"])
    one_click = [clicked["price_micros"], 1]
    eventually(lambda: samples().get(clicked["campaign"], [])[::2] == one_click)
    eventually(lambda: billed().keys() - samples().keys())  # the traffic through Kafka

    browser.open(page, width=NARROW)
    eventually(lambda: browser.texts("figure"))
    assert not browser.scrolls_sideways()


def test_the_shops_page_credits_a_purchase_to_the_click_before_it(tool, site):
    """Only the API of `demo --shop` runs here: the rest of it is that of `demo --live`."""
    shop, address = SyntheticShop(sellers=2), f"{LOOPBACK}:{free_port()}"
    landing = {"landing_url": f"http://{address}/landing.html"}
    site.load(*(each.model_copy(update=landing) for each in shop.campaigns()))
    site.program = sys.executable, "-m", sample_site.__name__
    api = site.start("api", write_catalogue(shop, site.folder), api_address=address)
    (lamp,) = (each for each in shop.products if each.aisle == "lamps")
    with chromium(tool("chromium", "chromium")) as browser:
        api.await_ready()
        browser.open(f"http://{address}/shop.html")
        eventually(lambda: browser.texts("figure a"))
        browser.type("#words", "Lamps")
        browser.click("#search button")
        eventually(lambda: "lamps" in browser.texts("figure a")[0])
        browser.click("figure a")
        eventually(lambda: site.status()["campaigns"][0]["clicks"])
        browser.click("figure button")
        eventually(lambda: "bought" in browser.texts("figcaption")[0])
        assert not browser.errors
    (sale,) = eventually(lambda: [each for each in charges(site) if each["type"] == "sale"])
    assert (sale["product"], sale["sales_micros"]) == (lamp.id, round(lamp.price * 1e6))
