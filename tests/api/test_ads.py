"""A campaign's several ads, written and served over HTTP."""

from adalloc.ledger.redis.api import backlog_sizes
from adalloc.model.campaign import Campaign
from tests.support.api import ADMIN_KEY, billing
from tests.support.notices import charges
from tests.support.site import eventually

MARKUP = '<a href="${CLICK_URL}"><img src="${IMPRESSION_URL}"></a>'
ADS = [
    {"id": "wide", "size": "728x90", "creative": MARKUP, "landing_url": "https://a.example/wide"},
    {"id": "box", "size": "300x250", "bid": 0.005},
]
SHOES = {"cpm": 2, "creative": "<b>Shoes</b>", "landing_url": "https://a.example/", "ads": ADS}


def test_ads_are_written_served_and_counted_though_billed_at_the_decision(site, start_api):
    site.load(Campaign(id="shoes"))
    api = start_api(site, admin_key=ADMIN_KEY)

    def admin(method, body=None):
        return api.call(method, "/v1/campaigns/shoes", body, ADMIN_KEY, If_Match="*")

    status, cause = admin("PUT", SHOES | {"ads": [ADS[0], {"id": "x", "size": "big"}]}).error
    assert status in (400, 422) and "ad 2, size" in cause
    assert admin("PUT", SHOES).status == 200
    assert admin("GET").json["ads"] == ADS

    wide = eventually(lambda: (d := api.decide(attrs={"size": "728x90"}))["campaign"] and d, 10)
    box = api.decide(attrs={"size": "300x250"})
    assert (wide["ad"], wide["price_micros"], wide["creative"]) == ("wide", 2000, MARKUP)
    assert (box["ad"], box["price_micros"], box["creative"]) == ("box", 5000, "<b>Shoes</b>")
    assert api.decide(attrs={"size": "1x1"})["campaign"] is None
    for _ in range(2):
        assert api.visit(wide["impression_url"]).status == 200
        assert api.visit(wide["click_url"]).headers["Location"] == "https://a.example/wide"
        assert api.visit(box["impression_url"]).status == 200
    assert billing(site)["shoes"] == (7000, 0, 1)
    eventually(lambda: not backlog_sizes(site.store))
    counted = [(c["ad"], c["type"], c["billing"], c["billed_micros"]) for c in charges(site)]
    assert sorted(counted) == [
        ("box", "impression", "decision", 0),
        ("wide", "click", "decision", 0),
        ("wide", "impression", "decision", 0),
    ]
    assert site.spend()["shoes"] == (7000, 2)

    imp = {"id": "1", "banner": {"w": 728, "h": 90}}
    (bid,) = api.call("POST", "/openrtb2/bid", {"id": "r", "imp": [imp]}).json["seatbid"][0]["bid"]
    assert (bid["w"], bid["h"]) == (728, 90)
    assert bid["adm"] == f'<a href="{bid["ext"]["click_url"]}"><img src="{bid["burl"]}"></a>'

    assert admin("PATCH", {"ads": [ADS[0] | {"status": "paused"}, ADS[1]]}).status == 200
    eventually(lambda: api.decide(attrs={"size": "728x90"})["campaign"] is None, 10)
    eventually(lambda: not backlog_sizes(site.store))
    assert site.run("ledger", "verify").status == 0
