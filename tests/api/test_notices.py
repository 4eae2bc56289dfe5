"""Creatives, and the URLs that bill an impression or a click."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from adalloc.api.notices import cleared_price
from adalloc.engine.billing.tokens import Signer, unverified
from adalloc.ledger.redis.api import backlog_sizes
from adalloc.ledger.redis.rules import signer_for
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from tests.support.api import age, billing
from tests.support.bench import Bench
from tests.support.notices import charges, notify, serve_notices
from tests.support.site import eventually, scrape

LANDING = "https://shoes.example/sale?a=1&b=%20#top"
SHOWN = Campaign(id="shown", billing="impression", creative={"w": 300, "html": "<b>é</b>"})
CLICKED = Campaign(id="clicked", billing="click", creative="<a>\n</a>", landing_url=LANDING)
PLAIN = Campaign(id="plain", landing_url=LANDING)


def test_each_notice_bills_once_through_any_process_and_is_published(site, start_api):
    site.load(SHOWN, CLICKED, PLAIN)
    api, other = start_api(site), start_api(site)
    shown, clicked, lost = (api.decide(bids={name: 1}) for name in ("shown", "clicked", "shown"))
    assert (shown["creative"], clicked["creative"]) == (SHOWN.creative, CLICKED.creative)
    assert shown["impression_url"] == f"{api.url}/v1/notices/impression/{shown['token']}"
    assert api.visit(shown["impression_url"], "HEAD").status == 204
    assert billing(site)["shown"] == (0, 2_000_000, 0)

    with ThreadPoolExecutor(8) as pool:
        pixels = list(pool.map(lambda each: each.visit(shown["impression_url"]), [api, other] * 8))
    assert {(each.status, each.body[:6]) for each in pixels} == {(200, b"GIF89a")}
    assert pixels[0].headers["Cache-Control"] == "no-store"
    assert other.visit(shown["click_url"]).status == 204  # it has nowhere to lead
    assert other.visit(f"/v1/notices/cancel/{lost['token']}", "POST").status == 204
    for _ in range(2):
        led = other.visit(clicked["click_url"] + "?url=https://b.example&landing_url=x")
        assert (led.status, led.headers["Location"]) == (302, LANDING)
    assert billing(site) == {"shown": (10**6, 0, 1), "clicked": (10**6, 0, 1), "plain": (0, 0, 0)}

    eventually(lambda: not backlog_sizes(site.store))
    assert sorted(each["billed_micros"] for each in charges(site)) == [0, 0, 10**6, 10**6]
    assert site.run("ledger", "verify", "--json").json["charges"] == 4
    assert site.run("ledger", "verify").status == 0


def test_a_campaign_billed_at_the_decision_has_urls_that_bill_nothing(site, start_api):
    site.load(PLAIN)
    api = start_api(site, api_url="https://ads.example/x/")
    won, lost = api.decide(bids={"plain": 1}), api.decide()
    assert (lost["creative"], lost["impression_url"], lost["click_url"]) == (None, None, None)
    assert "token" not in won and won["click_url"].startswith("https://ads.example/x/v1/notices/")
    click, impression = (won[f"{kind}_url"].partition("/x")[2] for kind in ("click", "impression"))
    assert api.visit(impression, "POST").status == 204
    assert api.visit(click).headers["Location"] == LANDING
    assert billing(site) == {"plain": (10**6, 0, 1)}
    site.load(Campaign(id="plain", landing_url="https://new.example/", creative="new"))
    assert api.decide(bids={"plain": 1})["creative"] == "new"
    eventually(lambda: api.visit(click).headers["Location"] == "https://new.example/")


def test_a_forged_or_old_token_bills_nothing_and_a_host_stays_out_of_urls(site, start_api):
    site.load(CLICKED)
    api = start_api(site)
    (won,) = api.ask({"bids": {"clicked": 1}}, Host='a"><b').json["decisions"]
    assert won["click_url"].startswith(api.url)
    token, hold = won["token"], unverified(won["token"])
    for forged in (token[:-3], f"{token[:5]}AAAAA{token[10:]}", Signer([b""], "").sign(hold), "x"):
        refused = api.visit(f"/v1/notices/click/{forged}")
        assert refused.status == 403 and "Location" not in refused.headers
    assert api.visit(f"/v1/notices/billed/{'0' * 16}/cpm=0/{token}").status == 403
    assert api.visit(f"/v1/notices/view/{token}").status == 404

    hold.time -= 25 * 3_600_000
    old = signer_for(site.settings, site.store).sign(hold)
    assert api.visit(f"/v1/notices/impression/{old}").status == 410
    assert api.visit(f"/v1/notices/click/{old}").headers["Location"] == LANDING
    assert billing(site)["clicked"][::2] == (0, 0)
    assert scrape(api)["adalloc_notices_total", "invalid"] == 7


def test_tokens_cross_between_kafka_and_http_and_holds_expire_without_a_worker(site, start_api):
    site.load(SHOWN)
    api, bids = start_api(site), {"shown": 1}
    site.send([{"id": "k", "ts": time.time(), "bids": bids}])
    with Bench(site) as bench:
        bench.serve(1)
        assert api.visit(f"/v1/notices/impression/{site.decisions(1)['k']['token']}").status == 200
    waiting, _ = api.decide(bids=bids), api.decide(bids=bids)
    notify(site, ("impression", waiting["token"]))
    age(site, minutes=7)
    time.sleep(3)  # longer than it waits to expire holds
    assert billing(site)["shown"] == (10**6, 2 * 10**6, 0)  # a notice waits in the topic
    with Bench(site) as bench:
        serve_notices(bench, 1)
    eventually(lambda: billing(site)["shown"] == (2 * 10**6, 0, 0))
    assert site.run("ledger", "verify").status == 0


def test_a_notice_is_not_acknowledged_without_redis_and_outlives_a_rebuild(
    make_site, start_api, tmp_path
):
    with LocalRedis(tmp_path) as redis:
        site = make_site(redis_url=redis.url, allocator="greedy", token_keys="secret")
        site.load(SHOWN)
        api = start_api(site)
        first, second = (api.decide(bids={"shown": 1}) for _ in range(2))
        assert api.visit(first["impression_url"]).status == 200
        eventually(lambda: not backlog_sizes(site.store))
        redis.call("FLUSHALL")
        assert api.visit(second["impression_url"]).status == 503
        site.load(SHOWN)
        assert site.run("ledger", "rebuild").status == 0
        eventually(api.is_ready)
        assert [api.visit(each["impression_url"]).status for each in (first, second)] == [200, 200]
        assert billing(site)["shown"] == (2 * 10**6, 0, 0)
        # No number that a lost backlog could have used comes again.
        assert unverified(api.decide(bids={"shown": 1})["token"]).number > 10**12
        assert site.run("ledger", "verify").status == 0
        api.stop()


@pytest.mark.parametrize(
    ("text", "micros"),
    {"1.25": 1250, "2": 2000, ".5": 500, "0": 0, "1.5e-02": 15, "5.0E-1": 500}.items(),
)
def test_a_clearing_price_is_a_cpm(text, micros):
    assert cleared_price(text) == micros


@pytest.mark.parametrize(
    "text", ["${AUCTION_PRICE}", "", "-1", "NaN", "1e999", "1,5", "١", "AUDIT"]
)
def test_anything_else_is_no_price(text):
    assert cleared_price(text) is None
