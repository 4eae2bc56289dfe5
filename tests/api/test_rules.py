"""Plans and edits of a large book are taken up beside serving."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager

import pytest

from adalloc.api import rules
from adalloc.model.campaign import Ad, Campaign
from tests.support.api import ADMIN_KEY, billing
from tests.support.site import eventually, scrape

BOOK = [
    Campaign(id="a", billing="impression"),
    Campaign(id="b", billing="impression"),
    Campaign(id="prepaid", advertiser="acme"),
    Campaign(id="shop", cpm_micros=1000, ads=(Ad(id="milk", product="milk"),)),
    *(Campaign(id=f"other-{n}") for n in range(26)),
]


@pytest.fixture
def api(site, start_api, monkeypatch):
    """Within `api.slow_loading()`, no load begins."""
    may_load, load = threading.Event(), rules._Loader.load

    @contextmanager
    def slow_loading():
        may_load.clear()
        try:
            yield
        finally:
            may_load.set()

    may_load.set()
    monkeypatch.setattr(rules, "_MANY_ADS", 10)
    monkeypatch.setattr(rules._Loader, "load", lambda *given: may_load.wait() and load(*given))
    site.load(*BOOK)
    started = start_api(site, admin_key=ADMIN_KEY)
    started.slow_loading = slow_loading
    return started


def edit(api, method, path, body=None):
    assert api.call(method, f"/v1/{path}", body, ADMIN_KEY, If_Match="*").status < 300


def winner(api, **bids):
    return api.decide(bids=bids)["campaign"]


def test_what_an_edit_left_alone_serves_and_bills_meanwhile_and_the_rest_waits(api, site):
    of_a, of_b = (api.decide(bids={name: 1})["impression_url"] for name in "ab")
    assert winner(api, prepaid=1) == "prepaid"
    assert api.decide(attrs={}, products=["milk"])["product"] == "milk"
    with ThreadPoolExecutor() as pool, api.slow_loading():
        edit(api, "PATCH", "campaigns/a", {"total_budget": 0.25})
        assert winner(api, a=2, b=1) == "b"
        edit(api, "PATCH", "advertisers/acme", {"prepaid": True})
        edit(api, "POST", "products/milk/pause")
        edit(api, "POST", "campaigns", {"id": "new"})
        assert winner(api, new=3, prepaid=2, b=1) == "b"
        assert api.decide(attrs={}, products=["milk"])["campaign"] is None
        assert api.visit(of_b).status == 200
        assert not wait([notice := pool.submit(api.visit, of_a)], 0.3).done
    assert notice.result().status == 200
    assert (billing(site)["a"][0], billing(site)["b"][0]) == (250_000, 1_000_000)
    assert winner(api, new=3, b=1) == "new"


def test_a_refund_holds_at_once_and_requests_wait_for_an_edit_of_many_campaigns(api, site):
    edit(api, "PATCH", "advertisers/acme", {"prepaid": True})
    edit(api, "POST", "advertisers/acme/credits", {"amount": 5, "reference": "in"})
    eventually(lambda: winner(api, prepaid=1))
    with ThreadPoolExecutor() as pool, api.slow_loading():
        edit(api, "POST", "advertisers/acme/refunds", {"amount": 4, "reference": "out"})
        assert winner(api, prepaid=1) is None
        site.load(*(each.model_copy(update={"priority": 1}) for each in BOOK))
        assert not wait([asked := pool.submit(winner, api, b=1)], 0.3).done
    assert asked.result() == "b"


def test_the_old_plan_serves_until_the_new_one_is_ready(api, site):
    history = site.folder / "history.jsonl"
    now = api.decide(bids={"b": 1})["ts"]
    lines = (f'{{"id":"{n}","ts":{now - 1000 * n},"bids":{{"b":1}}}}' for n in range(50, 0, -1))
    history.write_text("\n".join(lines))
    with api.slow_loading():
        assert site.run("train", "--once", "--history", history).status == 0
        assert [winner(api, b=1) for _ in range(3)] == ["b"] * 3
        assert scrape(api)["adalloc_plan_version"] == 0
    eventually(lambda: scrape(api)["adalloc_plan_version"] == 1)


def test_what_is_spent_beside_the_first_weekly_budget_counts_in_the_week(api, site):
    with ThreadPoolExecutor() as pool, api.slow_loading():
        edit(api, "PATCH", "campaigns/a", {"weekly_budget": 5})
        wait([asked := pool.submit(winner, api, prepaid=1)], 0.3)
    assert asked.result() == "prepaid"
    assert site.run("ledger", "verify").status == 0
