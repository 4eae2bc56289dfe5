"""Campaigns and delivery, behind the admin key."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from adalloc.errors import InputError
from adalloc.files.campaigns import read_campaigns
from adalloc.model.campaign import Campaign
from adalloc.store.campaigns import read_document
from tests.support.api import ADMIN_KEY, KEY
from tests.support.bench import Bench
from tests.support.site import eventually

ALL = "/v1/campaigns"
BOOTS = {
    "id": "boots/é 1",
    "cpm": 2.5,
    "Daily Budget": "1,000.10",
    "targeting": {"country": ["DE"], "hours": "0-24"},
    "start": "2020-03-04",
    "share_of_voice": "25%",
    "creative": {"price": 1.5, "sizes": [None]},
    "exclusion": ["shoes"],
}


@pytest.fixture
def api(site, start_api):
    started = start_api(site, ready=False, admin_key=ADMIN_KEY)
    started.admin = partial(started.call, key=ADMIN_KEY)
    return started


def test_only_the_admin_key_opens_them_and_without_it_they_are_off(api, site, start_api):
    site.load(Campaign(id="a"))
    off = start_api(site, api_key=None)
    one = [(method, f"{ALL}/a") for method in ("GET", "PUT", "PATCH", "DELETE")]
    others = [("GET", ALL), ("POST", ALL), ("POST", f"{ALL}/a/pause"), ("GET", "/v1/delivery")]
    for method, path in (*one, *others):
        assert {api.call(method, path, {}, key=key).status for key in (None, KEY)} == {401}
        assert {off.call(method, path, {}, key=key).status for key in (None, ADMIN_KEY)} == {404}
    assert read_document(site.store).version == 1


def test_a_campaign_is_created_changed_paused_and_removed(api, site, tmp_path):
    made = api.admin("POST", ALL, BOOTS | {"colour": "red"})
    assert (made.status, made.json["warnings"]) == (201, ["ignoring field colour"])
    (file := tmp_path / "boots.json").write_text(json.dumps([BOOTS]))
    assert read_document(site.store).campaigns == read_campaigns(file)
    assert api.admin("POST", ALL, BOOTS).status == 409
    eventually(api.is_ready)
    assert api.decide(attrs={"country": "DE"})["price_micros"] == 2500

    url = made.headers["Location"]
    assert api.admin("PUT", url, made.json).json["version"] == made.json["version"]
    assert read_document(site.store).version == 1  # what is read can be sent back, unchanged
    patch = {"CPM rate": 4, "daily_budget": None}
    changed = api.admin("PATCH", url, patch, If_Match=made.headers["ETag"]).json
    assert "daily_budget" not in changed and changed["creative"] == BOOTS["creative"]
    assert api.decide(attrs={"country": "DE"})["price_micros"] == 4000

    paused = api.admin("POST", f"{url}/pause").json
    replaced = api.admin("PUT", url, {"cpm": 1, "version": paused["version"]}).json
    assert replaced.keys() == {"id", "status", "pacing", "cpm", "version"}
    assert api.decide()["reason"] == "paused"
    resumed = api.admin("POST", f"{url}/resume").json
    assert api.admin("GET", ALL).json == {"campaigns": [resumed]} and api.decide()["campaign"]
    assert api.admin("DELETE", f"{url}?version={resumed['version']}").status == 204
    assert api.admin("GET", url).status == 404 and api.decide()["campaign"] is None


def test_two_editors_cannot_overwrite_each_other(api, site, start_api):
    site.load(Campaign(id="a"), Campaign(id="b"))
    apis = api, start_api(site, admin_key=ADMIN_KEY)
    a, b = (each["version"] for each in api.admin("GET", ALL).json["campaigns"])

    def edit(n):
        return apis[n % 2].call("PATCH", f"{ALL}/a", {"cpm": n + 1, "version": a}, ADMIN_KEY).status

    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(edit, range(8)))
    assert sorted(statuses) == [200, *[412] * 7]
    assert api.admin("GET", f"{ALL}/a").json["cpm"] == statuses.index(200) + 1
    for method in ("PUT", "PATCH", "DELETE"):
        assert api.admin(method, f"{ALL}/a", {}).status == 428
        assert api.admin(method, f"{ALL}/a", {}, If_Match=a).status == 412
    b = api.admin("PATCH", f"{ALL}/b", {"cpm": 1}, If_Match=f'W/"{b}"').json["version"]
    site.run("campaigns", "pause", "b")
    assert api.admin("POST", f"{ALL}/b/resume", If_Match=b).status == 412


def test_a_bad_campaign_gets_the_loaders_message_and_changes_nothing(api, site, tmp_path):
    shared = {"advertiser": "acme"}
    site.load(
        Campaign(id="a", advertiser_total_budget_micros=5, **shared), Campaign(id="b", **shared)
    )
    bad = {"id": "x", "cpm": -1, "daily_budgt": 5, "landing_url": "javascript:alert(1)"}
    (file := tmp_path / "bad.json").write_text(json.dumps([bad]))
    with pytest.raises(InputError) as loader:
        read_campaigns(file)
    assert api.admin("POST", ALL, bad).error == (
        400,
        str(loader.value).replace(str(file), "the body"),
    )
    for body in (b"", b"[]", b"{}", b'{"id":"\\ud800"}', b'{"id":"x","cpm":NaN}', b"[" * 9000):
        assert api.admin("POST", ALL, body).status == 400, body
    for patch in ({"id": "c"}, {"advertiser_total_budget": 9}, {"end": "soon"}):
        assert api.admin("PATCH", f"{ALL}/b", patch, If_Match="*").status == 400
    assert api.admin("DELETE", f"{ALL}/a", If_Match="*").status == 409
    assert read_document(site.store).version == 1


def test_delivery_is_by_campaign_and_local_day_as_json_and_csv(api, site):
    far = Campaign(id="=1+1", name="@x", timezone="Pacific/Auckland", advertiser="acme")
    site.load(far, Campaign(id="gone"), held := Campaign(id="held", billing="impression"))
    noon = 1772625600  # of 2026-03-04, in UTC
    names = "=1+1", "gone", "gone"
    site.send([{"id": n, "ts": noon, "bids": {name: 1}} for n, name in enumerate(names)])
    with Bench(site) as bench:
        bench.serve(3)
    site.load(far, held)
    eventually(api.is_ready)
    clicked, _ = api.decide(bids={"held": 2}), api.decide(bids={"held": 3})
    api.visit(clicked["click_url"])

    rows = api.admin("GET", "/v1/delivery").json["delivery"]
    assert [list(each.values()) for each in rows] == [
        ["gone", None, "2026-03-04", 2_000_000, 2, 0, 0, 0],
        ["=1+1", "@x", "2026-03-05", 1_000_000, 1, 0, 0, 0],
        ["held", None, clicked["day"], 2_000_000, 1, 1, 3_000_000, 0],
    ]
    assert (
        api.admin("GET", "/v1/delivery?campaign=gone&campaign=held").json["delivery"] == rows[::2]
    )
    text = api.admin("GET", "/v1/delivery?from=2026-03-05&to=2026-03-05", Accept="text/csv").body
    (row,) = csv.DictReader(io.StringIO(text.decode()))
    assert row == {k: str(v) for k, v in rows[1].items()} | {"campaign": "'=1+1", "name": "'@x"}
    for query in ("from=x", "from=2026-03-05&to=2026-03-04", "format=xml", "day=2026-03-04"):
        assert api.admin("GET", f"/v1/delivery?{query}").status == 400
    assert api.admin("GET", "/v1/delivery?campaign=never").status == 404
    with site.store.redis() as client:
        client.hset(site.store.key("state"), "closed", 739000)
    assert "only to 2026-03-04" in api.admin("GET", "/v1/delivery?from=2020-01-01").error[1]
