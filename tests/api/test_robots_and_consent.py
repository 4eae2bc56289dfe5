"""Crawlers are sold nothing, and an id without consent is kept nowhere."""

from base64 import urlsafe_b64encode

from adalloc.ledger.redis.api import backlog_sizes
from adalloc.model.campaign import Campaign
from tests.support.api import billing
from tests.support.shop import DAIRY, GOOGLEBOT, in_kafka, in_redis
from tests.support.site import eventually, scrape

SHOES = Campaign(
    id="shoes",
    cpc_micros=100_000,
    frequency_cap=1,
    creative="<b>Shoes</b>",
    landing_url="https://shoes.example/",
)
IMP = {"id": "1", "banner": {"w": 300, "h": 250}}


def consent_string(allows_storage):
    """The core of version 2, in which every purpose but the first is allowed."""
    first = b"\xff" if allows_storage else b"\x7f"
    return urlsafe_b64encode(b"\x08" + bytes(18) + first + b"\xff\xff" + bytes(11)).decode()


def bid_status(api, name, **fields):
    return api.call("POST", "/openrtb2/bid", {"id": name, "imp": [IMP], **fields}).status


def test_a_crawler_is_sold_nothing_and_its_notices_bill_nothing(site, start_api):
    site.load(SHOES, DAIRY)
    api = start_api(site)
    (asked,) = api.ask({"attrs": {}}, User_Agent=GOOGLEBOT).json["decisions"]
    relayed = api.decide(attrs={"user_agent": GOOGLEBOT})
    assert (asked["reason"], relayed["reason"]) == ("crawler", "crawler")
    assert bid_status(api, "r", device={"ua": GOOGLEBOT}) == 204
    auctions = {"auctions": [{"type": "listings", "slots": 1, "products": {"ids": ["milk"]}}]}
    reply = api.call("POST", "/v2/auctions", auctions, User_Agent=GOOGLEBOT)
    assert reply.json["results"][0]["winners"] == []

    (won,) = api.ask({"attrs": {}}, User_Agent="python-requests/2.32").json["decisions"]
    assert api.call("GET", won["click_url"], User_Agent=GOOGLEBOT).status == 302
    click = {"id": "c", "occurredAt": str(won["ts"]), "opaqueUserId": "u"}
    clicks = {"clicks": [click | {"resolvedBidId": won["token"]}]}
    assert api.call("POST", "/v2/events", clicks, User_Agent=GOOGLEBOT).status == 204
    assert billing(site)["shoes"][::2] == (0, 0)
    assert api.call("GET", won["click_url"], User_Agent="Go-http-client/1.1").status == 302
    assert billing(site)["shoes"] == (100_000, 0, 1)

    for _ in range(2):
        api.visit(api.decide(user="u", products=["milk"], attrs={})["click_url"], "POST")
    assert billing(site)["dairy"] == (500_000, 0, 1)
    metrics = scrape(api)
    filtered = {k[1]: n for k, n in metrics.items() if k[0] == "adalloc_notices_filtered_total"}
    assert filtered == {"crawler": 2, "repeated_click": 1}
    assert metrics["adalloc_decisions_total", "crawler"] == 4


def test_an_id_without_consent_caps_nothing_and_reaches_neither_redis_nor_kafka(site, start_api):
    site.load(SHOES)
    api = start_api(site)
    user, yes, no = {"id": "private-id"}, consent_string(True), consent_string(False)
    refusals = [
        {"user": user, "regs": {"gdpr": 1}},
        {"user": user | {"consent": no}, "regs": {"gdpr": 1}},
        {"user": user | {"ext": {"consent": no}}, "regs": {"ext": {"gdpr": 1}}},
        {"user": user | {"consent": "nonsense"}, "regs": {"gdpr": "1"}},
        {"user": user | {"consent": yes}, "regs": {"gdpr": 1, "coppa": 1}},
        {"device": {"ifa": "private-id", "lmt": 1}},
    ]
    for at, fields in enumerate(refusals * 2):
        assert bid_status(api, f"r{at}", **fields) == 200, fields
    for form in ({"attrs": {}}, {"bids": {"shoes": 0.1}}, {"attrs": {}, "slots": 1}) * 2:
        won = api.decide(user="private-id", consent=False, **form)
        api.visit(won["click_url"], "POST")
    assert billing(site)["shoes"][2] == 6
    of_users = [key for key in in_redis(site.store) if b"shopper" in key or b":views" in key]
    assert not of_users

    willing = {"user": {"id": "willing-id", "ext": {"consent": yes}}, "regs": {"ext": {"gdpr": 1}}}
    assert [bid_status(api, name, **willing) for name in "ab"] == [200, 204]
    eventually(lambda: not backlog_sizes(site.store))
    settings = site.settings
    topics = settings.api_events_topic, settings.decisions_topic, settings.charges_topic
    published = in_kafka(site, *topics)
    assert b"willing-id" in published and b"private-id" not in published
    assert "private-id" not in repr(in_redis(site.store))
