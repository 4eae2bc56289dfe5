"""Signing in, forged forms, and every page against every role."""

import pytest

from adalloc.console.app import PAGES
from adalloc.console.service import serve
from adalloc.errors import InputError
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.history import read_history
from adalloc.ledger.redis.keys import add_proxied_user, revoke
from adalloc.model.roles import User
from tests.support.console import Person

# What a viewer gets, and the advertiser acme. A POST has no fields, so it is 400 or 409 if let in.
ROUTES = {
    "GET /": (200, 200),
    "GET /campaigns": (200, 200),
    "GET /campaigns.csv": (200, 200),
    "GET /campaign?id=own": (200, 200),
    "GET /campaign/preview?id=own": (200, 200),
    "POST /campaign/pause?id=own": (403, 200),
    "GET /history/undo?id=LAST": (403, 200),
    "POST /history/undo?id=LAST": (403, 409),
    "POST /campaign/resume?id=own": (403, 200),
    "GET /campaign/edit?id=own": (403, 200),
    "POST /campaign/edit?id=own": (403, 409),
    "GET /campaign/ad?id=own": (403, 200),
    "POST /campaign/ad?id=own": (403, 400),
    "POST /campaign/ad/remove?id=own&ad=red": (403, 200),
    "GET /campaign/new?copy=own": (403, 403),
    "POST /campaign/new": (403, 403),
    "POST /campaign/forecast?id=own": (403, 403),
    "GET /advertisers": (200, 200),
    "GET /advertiser?id=acme": (200, 200),
    "GET /advertiser/edit?id=acme": (403, 403),
    "POST /advertiser/edit?id=acme": (403, 403),
    "POST /advertiser/credit?id=acme": (403, 403),
    "GET /upload": (403, 200),
    "POST /upload": (403, 400),
    "GET /history": (200, 200),
    "GET /reports?by=campaign&then=advertiser": (200, 200),
    "GET /invoices?month=2026-06": (200, 200),
    "GET /keys": (403, 403),
    "POST /keys": (403, 403),
    "POST /keys/revoke?id=the+viewer": (403, 403),
}


def visit(person, route, site):
    method, path = route.replace("LAST", str(read_history(site.store, 1)[0].id)).split()
    return person.get(path) if method == "GET" else person.post(path)


def test_the_table_has_every_page():
    assert {each.partition("?")[0] for each in ROUTES} == {f"{p.method} {p.path}" for p in PAGES}


def test_each_role_gets_what_it_may_and_an_advertiser_nothing_of_another(with_facts, site):
    admin = with_facts.person()
    viewer, advertiser = with_facts.person("viewer"), with_facts.person("advertiser", "acme")
    for name in ("own", "rival-ad"):
        admin.get(f"/campaign/ad?id={name}").submit("/campaign/ad", id="red")
    before = read_document(site.store)
    for route, (status, _) in ROUTES.items():
        assert visit(Person(with_facts.port), route, site).status == 401, route
        assert visit(viewer, route, site).status == status, route
        other = route.replace("own", "rival-ad").replace("acme", "rival")
        if other != route or "LAST" in route:  # the last change is the rival's
            assert visit(advertiser, other, site).status in (403, 404), other
    for path in (
        "/campaigns?q=iva",
        "/history?campaign=other",
        "/reports?by=advertiser&format=csv",
    ):
        assert b"rival" not in advertiser.get(path).body
    assert "9.87" not in advertiser.get("/reports?advertiser=rival").text
    assert advertiser.get("/invoices?month=2026-06&advertiser=rival&format=print").status == 404
    assert read_document(site.store) == before

    for route, (_, status) in ROUTES.items():
        answer = visit(advertiser, route, site)
        assert (answer.status, "rival" in answer.text, "9.87" in answer.text) == (
            *(status, False, False),
        ), route
    for route in ROUTES:
        assert visit(admin, route, site).status not in (401, 403, 500, 503), route


def test_an_advertiser_sets_no_closed_field_by_form_upload_or_undo(console, site):
    kim, admin = console.person("advertiser", "acme"), console.person()
    form = kim.get("/campaign/edit?id=own")
    to, fields = form.form("/campaign/edit")
    assert "daily_budget" in fields and not {"priority", "cpm", "ctr", "billing"} & fields.keys()
    assert kim.post(to, **fields | {"daily_budget": "5", "priority": "9", "cpm": "0"}).status == 200
    own = read_document(site.store).by_id["own"]
    assert (own.daily_budget_micros, own.priority, own.cpm_micros) == (5_000_000, 0, 2_000_000)

    exported = kim.get("/campaigns.csv").body.decode()
    assert "only an admin may change cpm" in kim.upload("a.csv", exported.replace("2.00", "1")).text
    assert "only an admin may replace" in kim.upload("a.csv", exported, mode="replace").text
    assert kim.upload("a.csv", "id,advertiser\nrival-ad,acme").status == 403
    assert "loaded" in kim.upload("a.csv", exported.replace("5.00", "6")).submit("/upload").text

    admin.get("/campaign/edit?id=own").submit("/campaign/edit", priority="-1")
    assert "only an admin may change priority" in kim.get("/history").follow("Undo").text
    assert read_document(site.store).by_id["own"].priority == -1


def test_a_session_ends_with_its_key_or_on_signing_out(console, site):
    person, key = Person(console.port), console.key_for("viewer")
    asked = person.get("/campaign?id=own")
    assert "wrong, or has been revoked" in asked.submit("/sign-in", key=f"{key}x").about("key")
    assert asked.submit("/sign-in", key=key, then="//elsewhere.example").path == "/"
    page = asked.submit("/sign-in", key=f" {key} ")
    assert page.path == "/campaign?id=own" and "HttpOnly" in person.cookie
    with_old_cookie = Person(console.port, **person.headers)
    assert page.submit("/sign-out").status == with_old_cookie.get("/").status == 401
    assert asked.submit("/sign-in", key=key).status == 200
    revoke(site.store, "the viewer")
    assert person.get("/").status == 401


def test_a_forged_form_changes_nothing(console, site):
    admin, other = console.person(), console.person(name="other")
    pause, token = "/campaign/pause?id=own", admin.get("/").token
    for wrong in ("", "é", other.get("/").token):
        assert admin.post(pause, token=wrong).status == 403
    for sent in ({"Origin": "http://elsewhere.example"}, {"Sec-Fetch-Site": "same-site"}):
        assert admin.send("POST", pause, f"token={token}", **sent).status == 403
        assert admin.send("POST", "/sign-in", "key=any", **sent).status == 403
    assert admin.get(pause).status == 405
    assert admin.send("POST", pause, "x", **{"Content-Length": str(1 << 30)}).status == 413
    assert read_document(site.store).by_id["own"].status == "active"
    assert admin.send("POST", pause, f"token={token}", Origin=console.url).status == 200


@pytest.mark.parametrize(("proxies", "status"), [("127.0.0.0/8", 200), ("192.0.2.1", 401)])
def test_only_a_trusted_proxy_may_name_the_user(site, start_console, proxies, status):
    add_proxied_user(site.store, User("ana@site.example", "viewer"))
    url = "https://ads.example"
    port = start_console(
        console_user_header="X-User", console_proxies=proxies, console_url=url
    ).port
    sent = {"Host": "ads.example", "X-User": "Ana@site.example", "X-Forwarded-For": "192.0.2.1"}
    assert Person(port, **sent).get("/").status == status
    assert Person(port, **sent | {"Host": "elsewhere.example"}).get("/").status == 401
    assert Person(port, **sent | {"X-User": "bo"}).get("/").status == (
        403 if status == 200 else 401
    )


def test_a_header_that_anyone_could_send_is_refused_at_the_start(site):
    with pytest.raises(InputError, match="also set ADALLOC_CONSOLE_PROXIES"):
        serve(site.settings.model_copy(update={"console_user_header": "X-User"}), None)


def test_an_admin_gives_out_a_key_and_revokes_it(console):
    page = console.person().get("/keys")
    refused = page.submit("/keys", name="kim", role="advertiser", advertiser="nobody")
    assert "There is no advertiser 'nobody'" in refused.about("advertiser")
    made = refused.submit("/keys", advertiser="acme")
    key, kim = made.text.split("shown again: ")[1].split()[0], Person(console.port)
    assert "kim · advertiser" in kim.get("/").submit("/sign-in", key=key).text
    assert key not in made.submit("/keys/revoke").text and kim.get("/").status == 401
