"""Campaigns and delivery, behind the admin key."""

import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_campaigns
from adalloc.ledger.redis.campaigns import read_document
from adalloc.local.redis import LocalRedis
from adalloc.model.advertiser import Advertiser, advertisers_of
from adalloc.model.campaign import Campaign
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
    others += [("GET", "/v1/history"), ("POST", "/v1/advertisers/x/credits")]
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


def test_a_key_that_may_narrow_or_limit_a_campaign_is_refused(api, site):
    site.load(Campaign(id="a"))
    narrowing = {"country": "DE", "geo": {"city": "Rome"}, "devices": ["tv"], "ad_units": "top"}
    for key, value in (narrowing | {"prepaid_balance": 50}).items():
        for method, path, name in (("POST", "", "b"), ("PUT", "/a", "a"), ("PATCH", "/a", "a")):
            reply = api.admin(method, ALL + path, {"id": name, key: value}, If_Match="*")
            assert reply.status == 400 and key in reply.json["error"], (method, key)
    assert read_document(site.store).version == 1
    assert api.admin("POST", ALL, {"id": "b", "#country": "DE"}).status == 201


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
    for patch in ({"id": "c"}, {"advertiser_total_budget": -9}, {"end": "soon"}):
        assert api.admin("PATCH", f"{ALL}/b", patch, If_Match="*").status == 400
    assert api.admin("POST", ALL, {"id": "c", "advertiser_total_budget": 9} | shared).status == 400
    assert read_document(site.store).version == 1


@pytest.mark.parametrize("method", ["PATCH", "PUT"])
def test_a_shared_budget_stays_with_its_advertiser(api, site, method):
    shared = {"advertiser_daily_budget_micros": 10**8, "advertiser_timezone": "Asia/Tokyo"}
    acme = Advertiser("acme", 10**8, None, None, None, "Asia/Tokyo")

    def edit(**body):
        site.load(
            Campaign(id="a", advertiser="acme", **shared), Campaign(id="b", advertiser="acme")
        )
        reply = api.admin(method, f"{ALL}/a", body, If_Match="*")
        assert reply.status == 200, reply.body
        return advertisers_of(read_document(site.store).campaigns), reply.json

    advertisers, answer = edit(advertiser="other")
    assert advertisers == [Advertiser("other", None, None, None, None, "UTC"), acme]
    assert "advertiser_daily_budget" not in answer
    assert edit(advertiser=None)[0] == [acme]
    assert edit(advertiser="other", advertiser_daily_budget=5)[0][1] == acme
    advertisers, answer = edit(advertiser="acme", cpm=1)
    assert advertisers == [acme] and answer["advertiser_daily_budget"] == 100
    assert edit(advertiser="acme", advertiser_daily_budget=5)[0][0].daily_budget_micros == 5 * 10**6

    (advertiser,), answer = edit(advertiser="acme", advertiser_daily_budget=None)
    if method == "PUT":  # many clients write null for every field that they do not know
        assert advertiser == acme
    else:
        assert advertiser.daily_budget_micros is None and "no campaign of" in answer["warnings"][0]


def test_a_lone_campaign_keeps_its_advertisers_budget_and_a_removed_one_leaves_its_zone(api, site):
    site.load(
        Campaign(id="lone", advertiser="old", advertiser_total_budget_micros=10**6),
        Campaign(id="a", advertiser="acme", advertiser_timezone="Asia/Tokyo"),
        Campaign(id="b", advertiser="acme", advertiser_daily_budget_micros=5),
    )
    assert api.admin("PATCH", f"{ALL}/lone", {"advertiser": "new"}, If_Match="*").status == 200
    assert api.admin("DELETE", f"{ALL}/a", If_Match="*").status == 204
    assert advertisers_of(read_document(site.store).campaigns) == [
        Advertiser("new", None, None, None, 10**6, "UTC"),
        Advertiser("acme", 5, None, None, None, "Asia/Tokyo"),
    ]


def test_an_id_with_a_line_break_names_its_own_campaign(api, site):
    site.load(Campaign(id="a"), Campaign(id="a\n"), Campaign(id="a\r\nb"))
    for name in ("a%0A", "a%0D%0Ab"):
        assert api.admin("POST", f"{ALL}/{name}/pause").json["status"] == "paused"
        assert api.admin("DELETE", f"{ALL}/{name}", If_Match="*").status == 204
    assert read_document(site.store).campaigns == [Campaign(id="a")]


def test_if_none_match_spares_a_download_and_guards_a_write(api, site):
    made = api.admin("PUT", f"{ALL}/a", {"cpm": 1}, If_None_Match="*")
    assert (made.status, made.headers["Location"]) == (201, f"{ALL}/a")
    assert api.admin("PUT", f"{ALL}/b", {"id": "c"}, If_None_Match="*").status == 400
    for method in ("PUT", "PATCH", "DELETE"):
        for tag in ("*", made.headers["ETag"]):
            assert api.admin(method, f"{ALL}/a", {}, If_Match="*", If_None_Match=tag).status == 412

    paths = f"{ALL}/a", ALL, "/v1/delivery", "/openapi.json"
    tags = {path: f'"x", W/{api.admin("GET", path).headers["ETag"]}' for path in paths}
    replies = [api.admin("GET", path, If_None_Match=tag) for path, tag in tags.items()]
    assert {(each.status, each.body) for each in replies} == {(304, b"")}
    api.admin("POST", f"{ALL}/a/pause")
    statuses = [api.admin("GET", path, If_None_Match=tag).status for path, tag in tags.items()]
    assert statuses == [200, 200, 304, 304]


def test_the_first_call_after_redis_hung_up_works_and_no_answer_names_redis(
    make_site, start_api, tmp_path, caplog
):
    with LocalRedis(tmp_path) as redis:
        site = make_site(redis_url=redis.url)
        site.load(Campaign(id="a"))
        api = start_api(site, admin_key=ADMIN_KEY)
        for action in ("pause", "resume"):
            assert api.call("POST", f"{ALL}/a/{action}", key=ADMIN_KEY).status == 200
            redis.call("CLIENT", "KILL", "TYPE", "normal")
    for reply in (api.call("GET", ALL, key=ADMIN_KEY), api.ask({})):
        assert reply.status == 503 and str(redis.port) not in reply.error[1]
    assert f"delivery failed: cannot use Redis at 127.0.0.1:{redis.port}" in caplog.text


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


def test_one_cap_is_a_number_and_a_patch_may_replace_it_with_several(api):
    def caps_after(method, path, cap):
        answer = api.admin(method, path, {"id": "a", "frequency_cap": cap}, If_Match="*").json
        return answer["frequency_cap"], answer.get("frequency_period")

    assert caps_after("POST", ALL, "3 per week") == (3, "week")
    assert caps_after("PATCH", f"{ALL}/a", 4) == (4, "week")
    assert caps_after("PATCH", f"{ALL}/a", ["5/week", "2/day"]) == ("2 per day; 5 per week", None)
