"""Verifying and rebuilding a ledger that has holds and charges."""

import json

import pytest

from adalloc.errors import HaltedError
from adalloc.model.campaign import Campaign
from tests.support.backups import backup, restore, tables
from tests.support.bench import Bench
from tests.support.events import bidding
from tests.support.notices import charges, notify, serve_notices

ACME = {"advertiser": "acme", "advertiser_total_budget_micros": 10**6}
CAMPAIGNS = (
    Campaign(id="a", billing="impression", daily_clicks=1, **ACME),
    Campaign(id="b", billing="click", **ACME),
)


@pytest.fixture
def backups(site):
    """Eight holds, of which notices have ended four; and Redis as it was along the way."""
    site.load(*CAMPAIGNS)
    taken = {"empty": {}}
    with Bench(site, allocator="greedy") as bench:
        for first, bids in ((0, {"a": 0.001}), (4, {"b": 0.1})):
            site.send(bidding(4, bids, first=first))
            bench.serve(4)
            taken[f"{first + 4} decisions"] = backup(site)
            one, two, *_ = (site.decisions(4)[f"e{first + at}"]["token"] for at in range(4))
            notify(site, ("impression", one), ("click", one), ("click", two))
            serve_notices(bench, 3)
    return taken


@pytest.mark.parametrize("lost_since", ["empty", "4 decisions", "8 decisions"])
def test_a_rebuild_restores_charges_and_open_holds_and_bills_nothing_twice(
    site, backups, lost_since
):
    true, key = tables(site), site.store.random_key("token_key").decode()
    assert "8 decisions and 6 charges" in site.run("ledger", "verify").out
    restore(site, backups[lost_since])
    assert "it is behind the published" in site.run("doctor").out
    with Bench(site) as bench, pytest.raises(HaltedError, match="behind what was published"):
        bench.serve(1)
    assert site.run("ledger", "rebuild").status == 0
    assert {k: sorted(v) for k, v in tables(site).items() if "notes" not in k} == {
        k: sorted(v) for k, v in true.items() if "notes" not in k
    }

    site.load(*CAMPAIGNS)
    notify(site, *(("click", each["token"]) for each in site.decisions(8).values()))
    with Bench(site, token_keys=key) as bench:
        bench.step_until(lambda: bench.metric("notices_total", outcome="counted") == 4)
        site.send(bidding(1, {"a": 0.001}, first=8))
        bench.step_until(lambda: bench.metric("events_total") == 1)
        bench.worker.finish()
    assert len({(each["hold"], each["type"]) for each in charges(site)}) == 10
    assert site.spend() == {"a": (4000, 4), "b": (400_000, 4)}
    assert site.run("ledger", "verify").status == 0


def test_verify_finds_a_hold_that_would_never_expire(site, backups):
    with site.store.redis() as client:
        client.delete(site.store.key("holds"))
    failed = site.run("ledger", "verify", "--json")
    assert {each["sheet"] for each in json.loads(failed.out)["differences"]} == {"open holds"}
    assert site.run("ledger", "rebuild").status == 0
    assert site.run("ledger", "verify").status == 0
