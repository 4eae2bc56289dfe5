"""Sponsored products over HTTP: Topsort's open API, purchases, and pausing a product."""

import json
import subprocess
from datetime import UTC, datetime, timedelta

from adalloc.ledger.redis.api import backlog_sizes
from adalloc.model.campaign import Ad, Campaign, Targeting
from tests.support.api import ADMIN_KEY, KEY, billing
from tests.support.notices import charges
from tests.support.npm import npm_file
from tests.support.shop import DAIRY, DRINKS, net_sales
from tests.support.site import eventually

SEARCH = Campaign(
    id="search",
    billing="click",
    products=("oat-milk",),
    keyword_match="phrase",
    keyword_bids_micros={"oat milk": 200_000},
)
AISLE = Campaign(
    id="aisle",
    cpc_micros=100_000,
    products=("bread",),
    targeting=Targeting(include={"category": ("bakery",)}),
)
IMAGE, LANDING = "https://cdn.example/summer.png", "https://shop.example/summer"
BANNER = Campaign(
    id="banner",
    cpm_micros=4_000_000,
    targeting=Targeting(include={"placement": ("top",)}),
    ads=(Ad(id="summer", creative=IMAGE, landing_url=LANDING),),
)
HOUSE = Campaign(id="house", cpm_micros=900_000_000, creative="<b>Text</b>")
BOOK = DAIRY, DRINKS, SEARCH, AISLE, BANNER, HOUSE

SDK = "@topsort/sdk@0.3.8"
SDK_SHA512 = (
    "0OYQIuFgSGi5ImZeblLerz++9icB6pweivXXi82ql637a2cd+rJOgEgzJYvq/4NWMx0iEnUnkVtAbEwPLs9tMg=="
)
SHOPPING = """
const [sdk, host, apiKey] = process.argv.slice(1);
const {TopsortClient} = require(sdk);
const client = new TopsortClient({apiKey, host});
const now = id => ({id, occurredAt: new Date().toISOString(), opaqueUserId: "shopper"});
const auctions = [
  {type: "listings", slots: 2, products: {ids: ["cheese", "milk", "salt"]}},
  {type: "banners", slots: 1, slotId: "top", device: "mobile"},
];
(async () => {
  const {results} = await client.createAuction({auctions});
  const {resolvedBidId} = results[0].winners[0];
  const seen = {resolvedBidId, placement: {path: "/search", position: 1}, channel: "onsite"};
  const reported = [
    await client.reportEvent({impressions: [{...now("i"), ...seen}]}),
    await client.reportEvent({clicks: [{...now("c"), ...seen}]}),
    await client.reportEvent({
      purchases: [{...now("p"), items: [{productId: "milk", quantity: 2, unitPrice: 1.75}]}],
    }),
  ];
  const stranger = new TopsortClient({apiKey: "wrong", host});
  const refused = await stranger.createAuction({auctions}).catch(error => error);
  console.log(JSON.stringify({results, reported, refused}));
})();
"""


def listings(*products, slots=3, **fields):
    given = {"products": {"ids": list(products)}} if products else {}
    return {"type": "listings", "slots": slots, **given, **fields}


def winners(api, *auctions):
    reply = api.call("POST", "/v2/auctions", {"auctions": list(auctions)})
    assert reply.status == 201, reply.body
    results = reply.json["results"]
    assert [(r["resultType"], r["error"]) for r in results] == [
        (a["type"], False) for a in auctions
    ]
    return [each["winners"] for each in results]


def ids(api, auction):
    return [each["id"] for each in winners(api, auction)[0]]


def happened(name, winner=None, user="u7", later=0, **fields):
    time = (datetime.now(UTC) + timedelta(seconds=later)).isoformat()
    bid = {"resolvedBidId": winner["resolvedBidId"]} if winner else {}
    return {"id": name, "occurredAt": time, "opaqueUserId": user, **bid, **fields}


def report(api, **events):
    return api.call("POST", "/v2/events", events)


def sales(site):
    eventually(lambda: not backlog_sizes(site.store))
    return sorted((halo, micros) for (_, halo), micros in net_sales(charges(site)).items())


def test_auctions_fill_listings_and_banners_and_bad_ones_are_refused_by_name(site, start_api):
    site.load(*BOOK)
    api = start_api(site)
    banner = {"type": "banners", "slots": 2, "slotId": "top"}
    shelf, (shown,), nothing = winners(
        api, listings("tea", "salt", "cheese", "milk", "milk", slots=5), banner, listings("salt")
    )
    # New campaigns' click rates are drawn at random, so only one campaign's ads have a sure order.
    assert [(w["rank"], w["type"]) for w in shelf] == [(rank, "product") for rank in (1, 2, 3)]
    assert [w["id"] for w in shelf if w["campaignId"] == "dairy"] == ["milk", "cheese"]
    assert len({each["resolvedBidId"] for each in [*shelf, shown]}) == 4
    assert (shown["type"], shown["id"], shown["asset"]) == ("url", LANDING, [{"url": IMAGE}])
    assert nothing == ids(api, banner | {"slotId": "footer"}) == []
    scored = {"ids": ["milk", "cheese"], "qualityScores": [0.5, 1]}
    assert ids(api, listings() | {"products": scored}) == ["cheese", "milk"]
    assert ids(api, listings(searchQuery="Best OAT milk")) == ["oat-milk"]
    assert ids(api, listings(category={"id": "bakery"})) == ["bread"]
    assert ids(api, listings(category={"disjunctions": [["fish", "bakery"]]})) == ["bread"]

    before, milk = billing(site), listings("milk")
    for auctions, code, named in [
        ([], "missing_auctions", "no auctions"),
        ([milk] * 6, "too_many_auctions", "5"),
        ([milk, listings("milk", slots=0)], "too_few_slots", "auctions[1]"),
        ([{"type": "listings", "searchQuery": "a"}], "missing_slots", "slots"),
        ([listings()], "missing_context", "searchQuery"),
        ([milk | {"products": {"ids": []}}], "no_products", "product ids"),
        ([{"type": "banners", "slots": 1}], "missing_slot_id", "slotId"),
        ([milk | {"products": scored | {"ids": ["tea"]}}], "bad_request", "qualityScores"),
        ([milk | {"products": scored | {"qualityScores": []}}], "bad_request", "qualityScores"),
        ([milk | {"filter": {}}], "bad_request", "filter"),
        ([milk | {"type": "video"}], "bad_request", "video"),
        ([listings(category={"ids": ["a", "b"]})], "bad_request", "category.ids"),
    ]:
        reply = api.call("POST", "/v2/auctions", {"auctions": auctions})
        assert (reply.status, reply.json["errCode"]) == (400, code), auctions
        assert named in reply.json["message"]
    for path, body, key, status, code in [
        ("/v2/auctions", b"", KEY, 400, "empty_request"),
        ("/v2/auctions", b"{", KEY, 400, "bad_request"),
        ("/v2/auctions/travel", {}, KEY, 400, "bad_request"),
        ("/v2/auctions", {"auctions": [milk]}, "wrong", 401, "invalid_api_key"),
        ("/v2/events", {}, None, 401, "invalid_api_key"),
        ("/v2/events", {}, KEY, 400, "empty_request"),
    ]:
        reply = api.call("POST", path, body, key)
        assert (reply.status, reply.json["errCode"]) == (status, code), path
    assert billing(site) == before
    eventually(lambda: not backlog_sizes(site.store))
    assert site.run("ledger", "verify").status == 0


def test_events_bill_each_click_once_and_credit_purchases_to_it(site, start_api):
    site.load(*BOOK)
    api = start_api(site)
    (milk,), (tea,), (again,), (banner,) = winners(
        api,
        listings("milk"),
        listings("tea"),
        listings("milk"),
        {"type": "banners", "slots": 1, "slotId": "top"},
    )
    organic = happened("o", entity={"type": "product", "id": "salt"})
    seen = [happened("i1", milk), happened("i2", tea), happened("i3", banner), organic]
    clicks = [happened("c1", milk), happened("c2", again, later=1), happened("c3", banner), organic]
    items = [
        {"productId": "milk", "unitPrice": 1.75, "quantity": 2},
        {"productId": "butter", "unitPrice": 3, "vendorId": "farm"},
        {"productId": "tea", "unitPrice": 9},
    ]
    order = happened("p1", later=2, items=items)
    for _ in range(2):
        assert report(api, purchases=[order], pageviews=[organic]).status == 204
        assert report(api, impressions=seen, clicks=clicks).status == 204
    billed = {name: (money, clicks) for name, (money, _, clicks) in billing(site).items() if money}
    assert billed == {"dairy": (500_000, 1), "banner": (4000, 1)}
    assert sales(site) == [(False, 3_500_000), (True, 3_000_000)]

    forged = happened("c4", {"resolvedBidId": "made-up"})
    reply = report(api, clicks=[forged, happened("c5", tea, user="u8")])
    assert (reply.status, reply.json["errCode"]) == (400, "resolved_bid_id_not_found")
    assert "clicks[0]" in reply.json["message"] and billing(site)["drinks"][0] == 300_000
    for events, code in [
        ({"purchases": [order | {"items": []}]}, "no_purchase_items"),
        ({"clicks": [organic | {"occurredAt": "soon"}]}, "bad_request"),
        ({"clicks": [organic | {"additionalAttribution": {"id": "a"}}]}, "bad_request"),
        ({"clicks": [organic] * 51}, "bad_request"),
    ]:
        assert report(api, **events).json["errCode"] == code

    ours = {"id": 2, "user": "u8", "items": [{"product": "tea", "price": 4}]}
    for body in (ours | {"id": 1, "consent": False}, ours | {"id": 3, "user": None}, ours, ours):
        assert api.call("POST", "/v1/purchases", body).status == 204
    assert api.call("POST", "/v1/purchases", ours, key=None).status == 401
    for fault in ({"items": []}, {"ts": "soon"}):
        assert api.call("POST", "/v1/purchases", ours | fault).status == 400
    assert sales(site) == [(False, 3_500_000), (False, 4_000_000), (True, 3_000_000)]
    status = {each["id"]: each for each in site.status()["campaigns"]}
    assert (status["dairy"]["orders"], status["dairy"]["sales_micros"]) == (1, 3_500_000)
    assert site.run("ledger", "verify").status == 0


def test_a_product_is_paused_in_every_campaign_by_route_or_command(site, start_api):
    rival = Campaign(id="rival", cpc_micros=1000, products=("milk", "a/b é"))
    site.load(DAIRY, DRINKS, rival)
    api = start_api(site, admin_key=ADMIN_KEY)

    def serves(*products):
        return eventually(lambda: {*ids(api, listings("milk", "tea", "a/b é"))} == {*products}, 10)

    assert api.call("POST", "/v1/products/milk/pause").status in (401, 403)
    for name in ("milk", "a%2Fb%20%C3%A9"):
        assert api.call("POST", f"/v1/products/{name}/pause", key=ADMIN_KEY).status == 200
    assert serves("tea")
    assert site.run("campaigns", "pause", "rival").status == 0
    assert site.run("products", "pause", "tea").status == 0
    assert site.run("products", "paused").out.splitlines() == ["a/b é", "milk", "tea"]
    assert serves()
    assert api.call("POST", "/v1/products/tea/resume", key=ADMIN_KEY).status == 200
    assert site.run("products", "resume", "milk").status == 0
    assert serves("milk", "tea")
    listed = api.call("GET", "/v1/products", key=ADMIN_KEY).json
    assert listed == {"products": [{"id": "a/b é", "status": "paused"}]}


def test_topsorts_own_client_works_with_only_its_host_changed(site, start_api, tool):
    sdk = npm_file(
        tool("npm", "npm"), SDK, SDK_SHA512, "package/dist/index.cjs", "topsort-0.3.8.cjs"
    )
    site.load(*BOOK)
    api = start_api(site)
    command = [tool("node", "nodejs"), "-e", SHOPPING, sdk, api.url, KEY]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert [[w["id"] for w in r["winners"]] for r in seen["results"]] == [
        ["milk", "cheese"],
        [LANDING],
    ]
    assert seen["reported"] == [{"ok": True, "retry": False}] * 3
    assert seen["refused"]["status"] == 401
    assert billing(site)["dairy"][::2] == (500_000, 1)
    assert sales(site) == [(False, 3_500_000)]
