"""Every route behind the keys, against every role."""

import re

import pytest

from adalloc.api.admin import Admin
from adalloc.ledger.redis.campaigns import read_document
from adalloc.model.campaign import Campaign
from tests.support.api import ADMIN_KEY
from tests.support.facts import add, decision, writing
from tests.support.site import eventually

NEW, PAYMENT = {"id": "new", "advertiser": "acme"}, {"amount": 5, "reference": "r"}
BUDGET, ACME = {"daily_budget": 7}, "/v1/advertisers/acme"
# In an order in which an admin can do them all: the body, and what the advertiser acme gets.
ROUTES = {
    "GET /v1/campaigns": (None, 200),
    "GET /v1/campaigns/own": (None, 200),
    "POST /v1/campaigns": (NEW, 403),
    "PUT /v1/campaigns/own": ({"advertiser": "acme", "cpm": 2, "total_budget": 9}, 200),
    "PATCH /v1/campaigns/own": (BUDGET, 200),
    "POST /v1/campaigns/own/pause": (None, 200),
    "POST /v1/campaigns/own/resume": (None, 200),
    "POST /v1/history/LAST/undo": (None, 200),
    "GET /v1/history": (None, 200),
    "GET /v1/products": (None, 200),
    "POST /v1/products/third/pause": (None, 403),
    "POST /v1/products/third/resume": (None, 403),
    "GET /v1/delivery": (None, 200),
    "GET /v1/reports": (None, 200),
    "GET /v1/advertisers": (None, 200),
    "POST /v1/advertisers": ({"id": "third"}, 403),
    f"GET {ACME}": (None, 200),
    f"PUT {ACME}": ({"name": "Acme"}, 403),
    f"PATCH {ACME}": (BUDGET, 403),
    f"POST {ACME}/credits": (PAYMENT, 403),
    f"POST {ACME}/refunds": (PAYMENT | {"reference": "back"}, 403),
    f"GET {ACME}/balance": (None, 200),
    "DELETE /v1/campaigns/own": (None, 403),
    "DELETE /v1/advertisers/third": (None, 404),
}


@pytest.fixture
def api(site, start_api, tmp_path):
    with writing(tmp_path) as facts:
        add(
            facts,
            [decision(0, "own", advertiser="acme"), decision(1, "rival-ad", advertiser="rival")],
        )
        facts.commit()
    site.load(
        Campaign(id="own", advertiser="acme", cpm_micros=2_000_000),
        Campaign(id="rival-ad", advertiser="rival", cpm_micros=9_000_000),
    )
    return start_api(site, admin_key=ADMIN_KEY, facts=str(tmp_path))


def key_for(site, role, *more):
    return site.run("keys", "create", f"the {role}", "--role", role, *more).out.strip()


def call(api, key, route, body=None):
    last = api.call("GET", "/v1/history", key=ADMIN_KEY).json["changes"][0]["id"]
    return api.call(*route.replace("LAST", str(last)).split(), body, key, If_Match="*")


def test_the_table_has_every_route(site):
    served = {
        f"{method} {each.path_format}"
        for each in Admin(site.settings).routes()
        for method in each.methods - {"HEAD"}
    }
    assert {re.sub("own|acme|third|LAST", "{id}", each) for each in ROUTES} == served


def test_each_role_gets_what_it_may_and_an_advertiser_nothing_of_another(api, site):
    eventually(lambda: api.decide()["campaign"] == "rival-ad")
    viewer, admin = key_for(site, "viewer"), key_for(site, "admin")
    advertiser = key_for(site, "advertiser", "--advertiser", "acme")
    before = read_document(site.store)
    for route, (body, _) in ROUTES.items():
        assert call(api, None, route, body).status == 401, route
        assert call(api, f"{viewer}x", route, body).status == 401, route
        assert call(api, viewer, route, body).status == (200 if "GET" in route else 403), route
        if (other := route.replace("own", "rival-ad").replace("acme", "rival")) != route:
            hidden, absent = (
                call(api, advertiser, r, body) for r in (other, other.replace("rival", "riv"))
            )
            assert hidden.status in (403, 404), other
            assert hidden.body.replace(b"rival", b"riv") == absent.body
    assert call(api, advertiser, "POST /v1/history/LAST/undo").status == 404  # the rival's
    assert call(api, advertiser, "GET /v1/delivery?campaign=rival-ad").status == 404
    assert read_document(site.store) == before

    for route, (body, status) in ROUTES.items():
        answer = call(api, advertiser, route, body)
        assert (answer.status, b"rival" in answer.body) == (status, False), route
    assert b"rival-ad" in call(api, viewer, "GET /v1/delivery").body
    for asked, rows in (("", 1), ("advertiser=rival", 0), ("advertiser=acme&advertiser=rival", 1)):
        assert len(call(api, advertiser, f"GET /v1/reports?{asked}").json["rows"]) == rows
    assert b"rival-ad" in call(api, viewer, "GET /v1/reports?advertiser=rival").body
    assert call(api, admin, "PATCH /v1/campaigns/own", {"priority": 3}).status == 200
    refusal = 403, "campaign 'own': only an admin may change priority"
    assert call(api, advertiser, "POST /v1/history/LAST/undo").error == refusal
    for route, (body, _) in ROUTES.items():
        assert 200 <= call(api, admin, route, body).status < 300, route

    with site.store.redis() as client:
        assert viewer[4:] not in str(client.hgetall(site.store.key("keys")))
    assert site.run("keys", "revoke", "the viewer").status == 0
    assert call(api, viewer, "GET /v1/campaigns").status == 401
    listed = site.run("keys", "list", "--json").json["keys"]
    assert [each["name"] for each in listed] == ["the admin", "the advertiser"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("create kim --role advertiser", "name one for the role advertiser"),
        ("create kim --role advertiser --advertiser nobody", "there is no advertiser 'nobody'"),
        ("create k<m --role admin", "is not 1 to 64 letters"),
        ("revoke kim", "no stored key has the name or id 'kim'"),
    ],
)
def test_a_wrong_key_command_says_why(site, arguments, cause):
    done = site.run("keys", *arguments.split())
    assert done.status and cause in done.err
