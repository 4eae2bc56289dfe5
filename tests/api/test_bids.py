"""POST /openrtb2/bid."""

import gzip
import json
import threading
from xml.etree import ElementTree

import pytest

from adalloc.engine.service import AllocationService
from adalloc.ledger.redis.api import backlog_sizes
from adalloc.model.campaign import Campaign, Targeting
from tests.support.api import KEY, billing
from tests.support.site import eventually, scrape

ROUTE = "/openrtb2/bid"
BANNER = {"id": "1", "banner": {"format": [{"w": 728, "h": 90}, {"w": 300, "h": 250}]}}
SHOES = Campaign(
    id="shoes",
    cpm_micros=2_500_000,
    total_budget_micros=100_000,
    targeting=Targeting(include={"size": ("300x250",)}),
    creative='<a href="${CLICK_URL}">Shoes</a>',
    creative_id="shoes-300",
    advertiser_domain="shoes.example",
    landing_url="https://shoes.example/",
)


@pytest.fixture
def api(site, start_api):
    site.load(SHOES)
    return start_api(site)


def bids_for(api, name, *imps, **fields):
    """By imp. Each has what Prebid Server checks before it accepts a bid."""
    reply = api.call("POST", ROUTE, {"id": name, "imp": list(imps or [BANNER]), **fields})
    if reply.status == 204:
        assert not reply.body
        return {}
    assert (reply.status, reply.json["id"], reply.json["cur"]) == (200, name, "USD")
    bids = [bid for seat in reply.json["seatbid"] for bid in seat["bid"]]
    assert bids and all(b["id"] and b["crid"] and b["price"] > 0 and b["mtype"] for b in bids)
    return {bid["impid"]: bid for bid in bids}


def test_a_bid_is_a_hold_that_burl_bills_and_lurl_releases(api, site):
    won, lost = (bids_for(api, name)["1"] for name in ("won", "lost"))
    click = won["ext"]["click_url"]
    assert {name: won[name] for name in won.keys() - {"burl", "lurl", "ext"}} == {
        **{"id": "won:1", "impid": "1", "price": 2.5, "cid": "shoes", "crid": "shoes-300"},
        **{"adm": f'<a href="{click}">Shoes</a>', "adomain": ["shoes.example"], "mtype": 1},
        **{"w": 300, "h": 250, "exp": 300},
    }
    assert billing(site)["shoes"] == (0, 5000, 0)
    assert api.visit(lost["lurl"]).status == 204
    for price in ("1.20", "0.01"):
        assert api.visit(won["burl"].replace("${AUCTION_PRICE}", price)).status == 200
    assert api.visit(click).headers["Location"] == SHOES.landing_url
    assert billing(site)["shoes"] == (1200, 0, 1)

    for n, odd in enumerate(
        ("${AUCTION_PRICE}", "%24%7BAUCTION_PRICE%7D", "", "2.51", "-1", "a/b")
    ):
        burl = bids_for(api, f"r{n}")["1"]["burl"].replace("${AUCTION_PRICE}", odd)
        assert api.visit(burl, "POST").status == 204
        assert billing(site)["shoes"] == (1200 + 2500 * (n + 1), 0, 1)
    eventually(lambda: not backlog_sizes(site.store))
    assert site.run("ledger", "verify").status == 0
    exported = json.loads(site.run("export").out.splitlines()[0])
    assert (exported["id"], exported["terms"]["hold"]) == ("won:1", True)


def test_open_bids_never_exceed_a_budget(api, site):
    assert sum(bool(bids_for(api, f"r{n}")) for n in range(45)) <= 40
    assert 0 < billing(site)["shoes"][1] <= 100_000


def test_deals_media_seats_and_clicks_are_priced_and_named(api, site):
    on_deal = Targeting(include={"deal": ("d1",)})
    site.load(
        Campaign(id="film", cpm_micros=9 * 10**6, targeting=on_deal, creative="<VAST/>", seat="s"),
        Campaign(id="story", cpm_micros=10**6, creative={"assets": []}),
        Campaign(
            id="click", cpc_micros=500_000, ctr=0.01, creative="<p>", targeting=SHOES.targeting
        ),
        Campaign(id="free", cpm_micros=0, creative="<p>"),
    )
    eventually(lambda: api.decide(bids={"free": 0})["campaign"])
    pmp = {"private_auction": 1, "deals": [{"id": "d1", "bidfloor": 7, "at": 3}]}
    video, native = {"id": "v", "video": {}, "pmp": pmp, "exp": 60}, {"id": "n", "native": {}}
    bids = bids_for(api, "r", video, native, BANNER, {"id": "2", "banner": {}})
    assert bids.keys() == {"v", "n", "1"}
    assert [bids["v"][name] for name in ("price", "dealid", "mtype", "exp")] == [7, "d1", 2, 60]
    assert (bids["n"]["mtype"], json.loads(bids["n"]["adm"])) == (4, {"assets": []})
    assert bids["1"]["price"] == billing(site)["click"][1] / 1000 < 100  # not the click's 500
    api.visit(bids["1"]["burl"].replace("${AUCTION_PRICE}", "0.1"))
    api.visit(bids["1"]["ext"]["click_url"])
    assert billing(site)["click"] == (500_000, 0, 1)


def test_a_repeat_is_answered_alike_unless_its_imps_or_rules_differ(api, site):
    tried = bids_for(api, "r", test=1)["1"]
    assert tried["price"] == 2.5 and "burl" not in tried and billing(site)["shoes"] == (0, 0, 0)
    first = bids_for(api, "r", tmax=9000)
    assert "burl" in first["1"] and bids_for(api, "r", tmax=8000) == first
    assert billing(site)["shoes"] == (0, 2500, 0)
    assert bids_for(api, "r", BANNER | {"id": "2"}).keys() == {"2"}
    assert not bids_for(api, "r", badv=["shoes.example"])
    assert not bids_for(api, "r", BANNER | {"bidfloor": 2.6})


def test_each_view_that_shares_a_stored_id_gets_a_bid_of_its_own(api, site):
    views = [{"source": {"tid": "t1"}}, {"source": {"tid": "t2"}}, {"device": {"ip": "192.0.2.1"}}]
    bids = [bids_for(api, "stored", **each)["1"] for each in views]
    assert [bids_for(api, "stored", **each)["1"] for each in views] == bids
    assert len({each["id"] for each in bids}) == 3 and bids[0]["id"] == "stored:1"
    assert not bids_for(api, "stored", {"id": "1", "banner": {"w": 728, "h": 90}}, **views[0])
    for each in bids:
        api.visit(each["burl"])
    assert billing(site)["shoes"] == (7500, 0, 0)
    eventually(lambda: not backlog_sizes(site.store))
    assert site.run("ledger", "verify").status == 0


def test_a_request_that_gets_no_bid_leaves_no_answer_in_redis(api, site):
    assert not bids_for(api, "r", BANNER | {"bidfloor": 9})
    with site.store.redis() as client:
        assert not client.keys(site.store.key("answer*"))


def test_a_player_bills_by_the_vasts_own_tracker_and_an_audit_bills_nothing(api, site):
    vast = "<VAST><Impression>${IMPRESSION_URL}</Impression></VAST>"
    site.load(Campaign(id="film", cpm_micros=2 * 10**6, creative=vast))
    imp = BANNER | {"video": {"w": 640, "h": 480}}
    bid, tried = bids_for(api, "r", imp)["1"], bids_for(api, "t", imp, test=1)["1"]
    assert (bid["w"], bid["h"], bid["mtype"]) == (640, 480, 2)
    tracker, unbilled = (ElementTree.fromstring(each["adm"])[0].text for each in (bid, tried))
    for url in (tracker.replace("${AUCTION_PRICE}", "AUDIT"), unbilled):
        assert api.visit(url).status == 200
    assert billing(site)["film"] == (0, 2000, 0)
    api.visit(tracker.replace("${AUCTION_PRICE}", "1.5"))
    assert billing(site)["film"] == (1500, 0, 0)


def test_creatives_that_cannot_bid_or_bill_everywhere_are_logged_once(api, site, caplog):
    creatives = {"mute": "<VAST/>", "heard": "<VAST>${IMPRESSION_URL}</VAST>"}
    creatives["old"] = '<img src="http://cdn.example/a.png">'
    site.load(*(Campaign(id=k, cpm_micros=10**6, creative=v) for k, v in creatives.items()))
    assert bids_for(api, "r1") and bids_for(api, "r2")
    assert caplog.text.count("their VAST has no ${IMPRESSION_URL} (1 in all): 'mute'") == 1
    assert caplog.text.count("have http:// URLs (1 in all): 'old'") == 1


def test_a_bid_needs_markup_or_a_creative_id_and_a_refusal_says_why(api, site, caplog):
    def refusal(imp, **headers):
        reply = api.call("POST", ROUTE, {"id": "r", "imp": [imp]}, **headers)
        return reply.headers.get("X-Adalloc-Reason")

    own = Campaign(id="own", cpm_micros=10**6, creative={"headline": "Boots"})
    site.load(own)
    assert refusal(BANNER) == "no_markup" and billing(site)["own"] == (0, 0, 0)
    assert "no creative_id (1 in all): 'own'" in caplog.text
    site.load(own.model_copy(update={"creative_id": "c7"}))
    bid = bids_for(api, "r")["1"]
    assert (bid["adid"], bid["crid"]) == ("c7", "c7") and "adm" not in bid

    assert refusal(BANNER | {"secure": 1}) == "insecure" and "ADALLOC_API_URL" in caplog.text
    assert refusal(BANNER | {"secure": 1}, X_Forwarded_Proto="https") is None


def test_it_takes_its_key_in_the_query_and_speaks_gzip(api):
    request = {"id": "r", "imp": [BANNER]}
    assert api.call("POST", f"{ROUTE}?key=wrong", request, key=None).status == 401
    zipped = {"Content_Encoding": "gzip", "Accept_Encoding": "br, gzip"}
    body = gzip.compress(json.dumps(request).encode())
    reply = api.call("POST", f"{ROUTE}?key={KEY}", body, key=None, **zipped)
    assert (reply.headers["Content-Encoding"], reply.headers["X-OpenRTB-Version"]) == (
        "gzip",
        "2.6",
    )
    plain = api.call("POST", ROUTE, request, Accept_Encoding="gzip;q=0")
    assert gzip.decompress(reply.body) == plain.body

    late = [(request | {"tmax": each}, "tmax") for each in ("soon", "NaN", "inf", [])]
    for bad, word in (({"id": "r"}, "imp"), *late):
        status, cause = api.call("POST", ROUTE, bad).error
        assert status == 400 and word in cause
    swollen = {"id": "r", "imp": [{"id": n} for n in range(100)], "site": {"id": "x" * 100_000}}
    assert api.call("POST", ROUTE, swollen).status == 413


def test_past_tmax_there_is_no_bid_and_nothing_stays_held(api, site, monkeypatch):
    commit, entered, go = AllocationService.commit, threading.Event(), threading.Event()

    def slow(*arguments, **named):
        entered.set()
        go.wait(60)
        return commit(*arguments, **named)

    monkeypatch.setattr(AllocationService, "commit", slow)
    late = 0
    while not entered.is_set():  # on a busy machine the first may not be reached in time
        assert not bids_for(api, f"being decided {(late := late + 1)}", tmax=300)
    assert not bids_for(api, "waiting", tmax=50)
    go.set()
    eventually(lambda: scrape(api).get(("adalloc_notices_total", "counted")))
    assert billing(site)["shoes"] == (0, 0, 0)
    counts = scrape(api)
    assert (counts["adalloc_events_total"], counts["adalloc_api_missed_tmax_total"]) == (
        1,
        late + 1,
    )
