"""Kafka away, Redis away or emptied, and a process that is stopped or killed."""

import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor, as_completed

import pytest

from adalloc.broker.base import BrokerError
from adalloc.broker.publish import Publisher
from adalloc.ledger.redis.api import backlog_sizes, drop_oldest, read_oldest
from adalloc.local.kafka import Tansu
from adalloc.local.processes import LOOPBACK, is_listening
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from benchmarks.rig.proxy import Proxy
from tests.support.api import KEY, ApiProcess, billing
from tests.support.bench import Bench
from tests.support.outages import frozen
from tests.support.site import eventually, scrape

A = {"a": 1}


@pytest.fixture
def kafka_away(monkeypatch):
    """For the APIs on this process's threads, until `undo`."""

    def fail(publisher, *_):
        raise BrokerError(publisher._settings, "it is away")

    monkeypatch.setattr(Publisher, "send", fail)
    return monkeypatch


def test_it_serves_without_kafka_until_the_backlog_is_full(site, start_api, kafka_away):
    site.load(Campaign(id="a"), Campaign(id="b", billing="impression"))
    api, served = start_api(site, api_backlog_mb=0.005), 0
    held = api.decide(bids={"b": 1})
    while (reply := api.ask({"bids": A})).status == 200:
        served += 1
        assert served < 100
    assert served > 10 and "ADALLOC_API_BACKLOG_MB" in reply.error[1]
    assert api.visit(held["impression_url"]).status == 200
    assert site.spend() == {"a": (served * 1_000_000, served), "b": (1_000_000, 1)}
    served += 1
    assert not site.published()
    assert f"agrees with {served} decisions" in site.run("ledger", "verify").out
    assert eventually(lambda: scrape(api)["adalloc_api_backlog_bytes"] >= 5000)

    kafka_away.undo()
    assert len(site.decisions(served)) == served
    eventually(lambda: api.ask({"bids": A}).status == 200)


def test_two_publishers_of_one_backlog_drop_nothing_unsent(site, start_api, kafka_away):
    site.load(Campaign(id="a"))
    api = start_api(site)
    for name in "wxyz":
        api.decide(id=name)
    both_read = read_oldest(site.store, "api-0", 2)
    for _ in range(2):
        drop_oldest(site.store, "api-0", both_read)
    left = read_oldest(site.store, "api-0", 9)
    assert len(left) == 2 and backlog_sizes(site.store) == {"api-0": sum(map(len, left))}


def test_a_worker_publishes_what_a_process_killed_in_a_kafka_outage_left(make_site, tmp_path):
    with Proxy() as line, Tansu(tmp_path, line.port) as kafka:
        line.target = kafka.port
        site = make_site(kafka_bootstrap=kafka.bootstrap, allocator="greedy")
        site.load(Campaign(id="a"))
        api = ApiProcess(site)
        line.cut()
        answers = [api.decide(bids=A) for _ in range(5)]
        assert api.is_ready()
        api.process.kill()
        line.mend()
        with site.store.redis() as client:
            assert 0 < client.pttl(site.store.key("lease:api-0")) < 20_000
            client.pexpire(site.store.key("lease:api-0"), 500)  # to spare the wait
        with Bench(site) as worker:
            worker.watch.start()
            assert site.decisions(5).keys() == {each["id"] for each in answers}
            eventually(lambda: not backlog_sizes(site.store))
            worker.watch._health.stopping.set()
            worker.watch.join()
        assert len(site.run("export").out.splitlines()) == 5


def test_sigterm_lets_a_request_finish_and_publishes_it(site):
    site.load(Campaign(id="a"))
    api, body = ApiProcess(site, log_level="debug"), b'{"id":"last","bids":{"a":1}}'
    assert api.call("POST", f"/openrtb2/bid?key={KEY}", {}, key=None).status == 400
    head = f"POST /v1/decisions HTTP/1.1\r\nAuthorization: Bearer {KEY}\r\nExpect: 100-continue\r\n"
    with socket.create_connection((LOOPBACK, api.port), timeout=60) as line:
        line.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n".encode())
        assert b" 100 " in line.recv(1000)
        api.process.child.send_signal(signal.SIGTERM)
        eventually(lambda: not is_listening(api.port))
        line.sendall(body)
        answer = line.makefile("rb").read().partition(b"\r\n\r\n")[2]
    assert json.loads(answer)["decisions"][0]["campaign"] == "a"
    assert api.process.child.wait(60) == 0
    assert [each["id"] for each in site.published()] == ["last"]
    assert KEY not in api.process.output()


def test_a_retry_after_a_lost_reply_is_charged_once(make_site, start_api, redis_url):
    site = make_site(allocator="greedy")
    site.load(Campaign(id="a"))
    with Proxy(int(redis_url.rpartition(":")[2].partition("/")[0])) as line:
        api = start_api(site, redis_url=f"redis://{LOOPBACK}:{line.port}")
        api.decide()  # so that Redis knows the script
        line.lose_reply_to(b"unanswered")
        assert api.ask({"id": "unanswered", "bids": A}).status == 503
        line.cut()
        refused = api.ask({"bids": A})
        assert (refused.status, refused.headers["Retry-After"]) == (503, "1")
        line.mend()
        eventually(api.is_ready)
        assert api.decide(id="unanswered", bids=A)["campaign"] == "a"
        assert site.spend() == {"a": (1_000_000, 1)}
        api.stop()


def test_a_click_leads_on_while_redis_is_away_and_is_billed_afterwards(
    make_site, start_api, tmp_path, monkeypatch
):
    monkeypatch.setattr("adalloc.api.committer._MOST_UNBILLED_CLICKS", 2)
    with LocalRedis(tmp_path) as redis:
        site, landing = make_site(redis_url=redis.url, allocator="greedy"), "https://a.example/"
        site.load(Campaign(id="a", cpc_micros=500_000, ctr=0.5, landing_url=landing))
        with Proxy(redis.port) as line:
            api = start_api(site, redis_url=f"redis://{LOOPBACK}:{line.port}")
            slow, away = (api.decide()["click_url"] for _ in range(2))
            with frozen(redis):
                assert api.visit(slow).headers["Location"] == landing
            line.cut()
            assert {api.visit(url).headers["Location"] for url in (away, away)} == {landing}
            assert api.visit(away, "POST").status == 503  # a server can try again
            line.mend()
            eventually(lambda: billing(site)["a"] == (1_000_000, 0, 2))
            eventually(lambda: scrape(api)["adalloc_api_clicks_waiting"] == 0)

            urls = [api.decide()["click_url"] for _ in range(3)]
            line.cut()
            assert {api.visit(url).status for url in (*urls, urls[0])} == {302}
            assert scrape(api)["adalloc_api_clicks_waiting"] == 2
            assert scrape(api)["adalloc_api_clicks_lost_total"] == 1
            line.mend()
            eventually(lambda: billing(site)["a"][::2] == (2_000_000, 4))
            api.stop()


def test_a_full_queue_is_refused_at_once_and_an_emptied_redis_halts(make_site, start_api, tmp_path):
    with LocalRedis(tmp_path) as redis:
        site = make_site(redis_url=redis.url, allocator="greedy")
        site.load(campaign := Campaign(id="a", total_budget_micros=5_000_000))
        api = start_api(site, api_queue=3)
        with ThreadPoolExecutor(4) as pool:
            with frozen(redis):
                asked = [pool.submit(api.ask, {"bids": A}) for _ in range(4)]
                status, cause = next(as_completed(asked)).result().error
            assert status == 503 and "ADALLOC_API_QUEUE" in cause
            assert sorted(each.result().status for each in asked) == [200, 200, 200, 503]
        site.decisions(3)

        redis.call("FLUSHALL")
        site.load(campaign)
        eventually(lambda: "ledger rebuild" in api.ask({"bids": A}).error[1])
        assert scrape(api)["adalloc_ledger_behind"] == 1
        assert site.run("ledger", "rebuild").status == 0
        eventually(api.is_ready)
        after = [api.decide(bids=A) for _ in range(3)]
        assert [each["campaign"] for each in after] == ["a", "a", None]
        assert after[0]["offset"] == 3
        assert site.run("ledger", "verify").status == 0
        api.stop()
