"""Advertisers, their prepaid balances, and the history of changes."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from adalloc.ledger.redis.campaigns import read_document
from adalloc.model.campaign import Campaign
from tests.support.api import ADMIN_KEY, billing
from tests.support.site import eventually

ACME = "/v1/advertisers/acme"


@pytest.fixture
def api(site, start_api):
    started = start_api(site, ready=False, admin_key=ADMIN_KEY, admin_keys="ana=key=a, bo=key-b")
    started.admin = partial(started.call, key=ADMIN_KEY, If_Match="*")
    return started


def credit(api, amount, reference, route="credits"):
    body = {"amount": amount, "reference": reference}
    return api.call("POST", f"{ACME}/{route}", body, ADMIN_KEY)


def wins(api, times, price=1):
    eventually(api.is_ready)
    return sum(api.decide(bids={"a": price})["campaign"] == "a" for _ in range(times))


def history(api, query=""):
    return api.admin("GET", f"/v1/history{query}").json["changes"]


def undo(api, change):
    return api.admin("POST", f"/v1/history/{change['id']}/undo")


def test_an_advertiser_is_a_record_that_its_campaigns_show_and_do_not_own(api, site):
    made = api.admin("POST", "/v1/advertisers", {"id": "acme", "total_budget": "2.00"})
    assert (made.status, made.headers["Location"], read_document(site.store).version) == (
        201,
        ACME,
        0,
    )
    assert api.admin("POST", "/v1/advertisers", {"id": "acme"}).status == 409
    shown = api.admin("POST", "/v1/campaigns", {"id": "a", "advertiser": "acme"}).json
    assert (shown["advertiser_total_budget"], wins(api, 3)) == (2, 2)

    assert api.call("PATCH", ACME, {"name": "x"}, ADMIN_KEY).status == 428
    changed = api.call("PUT", ACME, made.json | {"total_budget": 3}, ADMIN_KEY).json
    assert api.call("PUT", ACME, made.json, ADMIN_KEY).status == 412
    assert (
        api.call("PUT", "/v1/campaigns/a", shown, ADMIN_KEY).status == 412
    )  # it would set 2 again
    assert api.admin("GET", "/v1/advertisers").json == {"advertisers": [changed]}

    site.load(Campaign(id="a", advertiser="acme"))  # a file's blank does not lift it
    assert wins(api, 2) == 1
    assert api.admin("PATCH", ACME, {"total_budget": None}).status == 200 and wins(api, 1) == 1
    for body in ({"cpm": 1}, {"id": "other"}, {"daily_budget": -1}, {"prepaid": "maybe"}):
        assert api.admin("PATCH", ACME, body).status == 400, body
    assert api.admin("DELETE", ACME).status == 409
    assert api.admin("DELETE", "/v1/campaigns/a").status == api.admin("DELETE", ACME).status == 204
    assert api.admin("GET", ACME).status == 404


def test_a_campaign_that_moves_does_not_overwrite_its_new_advertiser(api, site):
    terms = {"advertiser_prepaid": True, "advertiser_daily_budget_micros": 5}
    site.load(Campaign(id="a", advertiser="acme", **terms), Campaign(id="b", advertiser="other"))
    body = api.admin("GET", "/v1/campaigns/a").json | {"advertiser": "other"}
    assert len(api.admin("PUT", "/v1/campaigns/a", body).json["warnings"]) == 2
    assert read_document(site.store).advertisers["other"].terms == {}


def test_only_what_is_billed_while_prepaid_uses_credits_and_no_edit_mints_one(api, site):
    site.load(Campaign(id="a", advertiser="acme"))
    assert wins(api, 3) == 3
    api.admin("PATCH", ACME, {"prepaid": True})
    assert wins(api, 1) == 0
    assert [credit(api, amount, "r1").status for amount in (4, 4, 5)] == [201, 200, 409]
    assert wins(api, 1) == 1

    site.load()
    api.admin("DELETE", ACME)
    site.load(Campaign(id="a", advertiser="acme"))
    assert api.admin("PUT", ACME, {"name": "Acme"}).json["prepaid"] and wins(api, 1) == 1
    api.admin("PATCH", ACME, {"prepaid": False})
    assert wins(api, 5) == 5
    assert undo(api, history(api)[0]).json["after"]["prepaid"]
    (paid,) = (each for each in history(api) if each["kind"] == "credit")
    assert paid["after"] == {"amount": 4, "reference": "r1"} and undo(api, paid).status == 409

    left = credit(api, 1, "back", "refunds").json
    assert (left["credited_micros"], left["balance_micros"]) == (3_000_000, 1_000_000)
    assert wins(api, 3) == 1
    assert api.admin("GET", f"{ACME}/balance").json["days_left"] == 0
    for amount, reference in ((0, "x"), (-1, "x"), (True, "x"), ([1], "x"), (1, ""), (1, None)):
        assert credit(api, amount, reference).status == 400
    assert credit(api, 9, "too-much", "refunds").status == 409


def test_two_processes_bill_exactly_the_credits_of_one_made_prepaid_in_mid_stream(
    api, site, start_api
):
    site.load(Campaign(id="a", advertiser="acme"))
    apis = api, start_api(site, admin_key=ADMIN_KEY)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda at: credit(apis[at % 2], 10, f"r{at // 4}"), range(8)))
        serving = [pool.submit(wins, each, 40) for each in apis * 2]
        eventually(lambda: billing(site)["a"][0])
        api.admin("PATCH", ACME, {"prepaid": True})
    won = sum(each.result() for each in serving) + wins(api, 21)
    (switch,) = read_document(site.store).funds["acme"].switches
    assert won * 10**6 == billing(site)["a"][0] == switch.billed_micros + 20 * 10**6


def test_a_hold_is_not_billed_past_the_credits_once_its_campaign_has_left(api, site):
    held = Campaign(id="a", advertiser="acme", billing="impression", advertiser_prepaid=True)
    site.load(held)
    credit(api, 2, "r1")
    eventually(api.is_ready)
    urls = [api.decide(bids={"a": 1})["impression_url"] for _ in range(2)]
    assert wins(api, 1) == 0
    site.load(Campaign(id="a", billing="impression"))
    credit(api, 1, "back", "refunds")
    for url in urls:
        api.visit(url)
    assert billing(site)["a"][0] == 10**6


def test_the_history_has_every_edit_with_its_author_and_each_can_be_undone(api, site):
    url = "/v1/campaigns/a"
    made = api.call("POST", "/v1/campaigns", {"id": "a", "advertiser": "acme"}, "key=a").json
    patch = {"cpm": 2, "advertiser_daily_budget": 9, "version": made["version"]}
    changed = api.call("PATCH", url, patch, "key-b").json
    site.run("campaigns", "pause", "a")
    paused = api.admin("GET", url).json
    api.admin("DELETE", url)

    changes = history(api, "?campaign=a")
    assert [(each["before"], each["after"]) for each in changes] == [
        (paused, None),
        (changed, paused),
        (made, changed),
        (None, made),
    ]
    assert [each["by"].split()[-1] for each in changes] == ["admin", "line)", "bo", "ana"]
    assert history(api, "?advertiser=acme")[0]["after"] == api.admin("GET", ACME).json
    assert history(api, f"?limit=1&before={changes[0]['id']}") == [changes[1]]

    for change in changes:
        done = undo(api, change).json
        assert done == history(api)[0] and done["undoes"] == change["id"]
        assert done["after"] == change["before"]
    assert undo(api, changes[-1]).status == 409 and undo(api, {"id": 1}).status == 404
    for query in ("limit=0", "limit=x", "before=-1", "who=ana", "campaign=a&advertiser=b"):
        assert api.admin("GET", f"/v1/history?{query}").status == 400


@pytest.mark.parametrize("keys", ["secret", "a=secret,b=secret", "secret==", "a=decision-key"])
def test_keys_without_a_name_or_an_owner_are_refused_and_not_shown(site, keys):
    done = site.run("api", api_key="decision-key", admin_keys=keys)
    assert done.status == 1 and "ADALLOC_ADMIN_KEYS" in done.err and "secret" not in done.err
