"""POST /v1/decisions, on the same ledger as the workers."""

import json
import math
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from adalloc.engine.commit import Advance, Commit
from adalloc.ledger.redis.api import ApiLedger, backlog_sizes
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.commit import MANY_ACCOUNTS
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.sample import read_bucket, read_counts
from adalloc.model.campaign import Campaign, Targeting
from adalloc.model.counters import MONEY
from adalloc.model.ledger import TOTAL
from adalloc.model.periods import BUCKET
from adalloc.model.progress import Position
from tests.support.api import billing
from tests.support.bench import Bench
from tests.support.site import eventually, scrape

A = {"a": 1}


def test_a_decision_is_charged_and_then_published_with_its_event(site, start_api):
    germans = Targeting(include={"country": ("DE",)})
    site.load(Campaign(id="a", cpm_micros=2_000_000, targeting=germans))
    api = start_api(site)
    won = api.decide(id=7, ts="1999-01-01", attrs={"country": "DE"}, outcome={"shown": False})
    assert (won["id"], won["campaign"], won["price_micros"]) == ("7", "a", 2000)
    assert abs(won["ts"] / 1000 - time.time()) < 60
    assert site.spend() == {"a": (2000, 1)}
    lost, other = api.decide(attrs={"country": "FR"}), api.decide(id=None)
    assert (lost["campaign"], lost["reason"]) == (None, "no_candidates")

    published = site.decisions(3)
    assert all(published[each["id"]].items() <= each.items() for each in (won, lost, other))
    eventually(lambda: not backlog_sizes(site.store))
    exported = [json.loads(line) for line in site.run("export").out.splitlines()]
    assert exported[0] == {"id": 7, "ts": won["ts"] / 1000, "attrs": {"country": "DE"}}
    assert [each["id"] for each in exported] == [7, lost["id"], other["id"]]
    assert not site.records()  # so no worker decides them again
    assert "agrees with 3 decisions" in site.run("ledger", "verify").out
    assert scrape(api)["adalloc_events_total"] == 3
    assert sum(read_counts(site.store).values()) == 3  # for the trainer
    assert read_bucket(site.store, won["ts"] // BUCKET).ids.count("7") == 1

    site.send([b'{"id":"r","ts":5,"imp":[{"id":"1"}]}'])
    apart = site.run("export", input_format="openrtb")
    assert len(apart.out.splitlines()) == 1 and "--only api" in apart.err
    assert len(site.run("export", "--only", "api", input_format="openrtb").out.splitlines()) == 3


def test_slots_are_filled_best_first_with_rivals_apart_and_repeat_as_one(site, start_api):
    cars = {"exclusion": ("cars",), "billing": "impression"}
    site.load(Campaign(id="a", **cars), Campaign(id="b", **cars), Campaign(id="c"))
    api, page = start_api(site), {"id": "p", "slots": 3, "bids": {"a": 2, "b": 3, "c": 1}}
    first = api.ask(page).json["decisions"]
    assert [(d["id"], d["campaign"]) for d in first] == [("p:1", "b"), ("p:2", "c"), ("p:3", None)]
    assert api.ask(page).json["decisions"] == first
    assert "slots" in api.ask({"slots": 41}).error[1]
    site.decisions(3)
    assert "agrees with 3 decisions" in site.run("ledger", "verify").out


def test_processes_and_a_worker_share_one_budget(site, start_api):
    site.load(Campaign(id="a", total_budget_micros=100_000_000))
    apis = start_api(site), start_api(site)
    site.send([{"id": f"k{n}", "ts": time.time(), "bids": A} for n in range(30)])
    with Bench(site) as bench, ThreadPoolExecutor(24) as pool:
        answers = pool.map(lambda n: apis[n % 2].decide(bids=A), range(200))
        bench.serve(30)
        answers = list(answers)
    published = site.decisions(230)
    assert all(published[each["id"]]["campaign"] == each["campaign"] for each in answers)
    assert sum(each["campaign"] == "a" for each in published.values()) == 100
    assert site.run("ledger", "verify").status == 0
    assert sum(scrape(api)["adalloc_commits_total", "committed"] for api in apis) < 200


def test_a_large_ledger_is_not_read_for_each_request_and_its_limits_hold(site, start_api):
    shared = {"advertiser": "x", "advertiser_total_budget_micros": 30_000_000}
    limited = Campaign(id="held", billing="impression", total_impressions=10, **shared)
    others = [Campaign(id=f"c{n}") for n in range(MANY_ACCOUNTS)]
    site.load(Campaign(id="a", **shared), *others, limited)
    apis = start_api(site), start_api(site)
    spread = [f"c{n}" for n in range(0, MANY_ACCOUNTS, 7)]
    with ThreadPoolExecutor(16) as pool:
        names = ["held"] * 20 + spread
        held = list(pool.map(lambda n: apis[n % 2].decide(bids={names[n]: 1}), range(len(names))))
        shown = [each["impression_url"] for each in held if each["campaign"] == "held"]
        assert len(shown) == 10 and {each.status for each in pool.map(apis[0].visit, shown)} == {
            200
        }
        list(pool.map(lambda n: apis[n % 2].decide(bids=A), range(60)))
    spent = {name: money for name, (money, *_) in billing(site).items() if money}
    assert spent == {"a": 20_000_000, "held": 10_000_000} | dict.fromkeys(spread, 1_000_000)
    assert site.run("ledger", "verify").status == 0

    ledger = ApiLedger(site.store, site.settings)
    seen, catalog = ledger.snapshot([TOTAL]), read_catalog(site.store)
    apis[0].decide(bids={"c1": 1})
    mine = [Advance("mine", -1, Position(next_offset=0))]
    ledger.read_at = math.inf  # however long that request took
    for advances, news in ((mine, 0), ([], 1_000_000)):
        after = ledger.commit(Commit(catalog, seen, [TOTAL], {}, None, advances)).snapshot
        assert after.ledger.tables[TOTAL][catalog.rows["campaign:c1"], MONEY] == news


def test_a_repeat_gets_the_same_answer_from_any_process_and_is_charged_once(site, start_api):
    site.load(Campaign(id="a"))
    apis = start_api(site), start_api(site)

    def answer(at, **event):
        """Its URLs must lead to the host that was asked."""
        decision = apis[at].decide(**event)
        assert decision["click_url"].startswith(f"{apis[at].url}/")
        return json.dumps(decision).replace(apis[at].url, "")

    with ThreadPoolExecutor(24) as pool:
        answers = list(pool.map(lambda n: answer(n % 2, id=n // 8, bids=A), range(80)))
    assert all(each == answers[n // 8 * 8] for n, each in enumerate(answers))
    assert answer(0, id="3", bids={"a": 9}) == answers[24]
    assert site.spend() == {"a": (10_000_000, 10)}
    assert sum(scrape(api)["adalloc_duplicates_total"] for api in apis) == 71
    with site.store.redis() as client:
        kept = [client.pttl(key) for key in client.scan_iter(site.store.key("answer:*"))]
    assert len(kept) == 10 and all(200_000 < each <= 300_000 for each in kept)


def kept_answers(site):
    """How many there are, and the bytes that they count for."""
    with site.store.redis() as client:
        counted = int(client.get(site.store.key("answers-bytes")))
        return len(client.keys(site.store.key("answer:*"))), counted


def test_the_oldest_answers_make_room_for_new_ones(site, start_api, caplog):
    site.load(Campaign(id="a"))
    api = start_api(site, api_answers_mb=0.004)
    answers = [api.decide(id=n, bids=A) for n in range(30)]
    count, counted = kept_answers(site)
    assert 8 <= count <= 12 and 3500 < counted <= 4000
    assert caplog.text.count("ADALLOC_API_ANSWERS_MB") == 1
    assert scrape(api)["adalloc_api_answers_dropped_total"] == 30 - count
    assert api.decide(id=25, bids=A) == answers[25] and api.decide(id=0, bids=A) != answers[0]


def test_expired_answers_take_no_room(site, start_api, monkeypatch):
    site.load(Campaign(id="a"))
    api = start_api(site)
    for name in range(5):
        api.decide(id=name, bids=A)
    counted = kept_answers(site)[1]
    later = SimpleNamespace(monotonic=time.monotonic, time_ns=lambda: time.time_ns() + 301 * 10**9)
    monkeypatch.setattr("adalloc.ledger.redis.api.time", later)
    first = api.decide(id=5, bids=A)
    assert kept_answers(site)[1] < counted / 4 and api.decide(id=5, bids=A) == first


def test_it_waits_for_campaigns_follows_edits_and_leaves_its_name_to_the_next(site, start_api):
    api = start_api(site, ready=False)
    status, cause = api.ask({}).error
    assert status == 503 and "campaigns load" in cause
    assert api.call("GET", "/healthz").status == 200 and not api.is_ready()
    site.load(Campaign(id="a"))
    eventually(api.is_ready)
    assert api.decide(bids=A)["campaign"] == "a"
    site.load(Campaign(id="a", status="paused"))
    assert api.decide(bids=A)["reason"] == "paused"
    api.stop()
    later = start_api(site).decide(bids=A)
    assert (later["source"], later["offset"]) == ("api-0", 2)
    assert read_snapshot(site.store).positions.keys() == {"api-0"}


def test_the_servers_clock_is_believed_beside_a_stream_from_long_ago(site, start_api):
    site.load(Campaign(id="a"))
    site.send([{"id": f"k{n}", "ts": 1e9 + n, "bids": A} for n in range(20)])
    with Bench(site) as bench:
        bench.serve(20)
    assert start_api(site).decide(bids=A)["campaign"] == "a"
