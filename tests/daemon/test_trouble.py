"""Trouble that a worker must not pass over in silence, nor let stop more than it has to."""

import random
import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient
from kafka.admin import NewTopic

from adalloc.broker.publish import send_unsent
from adalloc.broker.scan import scan
from adalloc.broker.watch import Watch
from adalloc.engine.outcomes import RECENT
from adalloc.errors import InputError
from adalloc.ledger.redis import unsent
from adalloc.ledger.redis.ledger import read_outcomes
from adalloc.local.processes import free_port
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from benchmarks.rig.proxy import Proxy
from tests.support.bench import Bench
from tests.support.events import DAY, MIDNIGHT, bidding, event
from tests.support.site import eventually, scrape

BIDS = {"a": 0.001}


@pytest.mark.parametrize("client", ["confluent", "kafka-python"])
def test_a_dead_letter_that_kafka_refuses_waits_and_stops_nothing(
    apache, make_site, client, caplog
):
    site = make_site(kafka_client=client)
    dead = site.settings.dead_topic
    with closing(KafkaAdminClient(bootstrap_servers=site.settings.kafka_bootstrap)) as admin:
        admin.create_topics([NewTopic(dead, 1, 1, topic_configs={"max.message.bytes": "5000"})])
    site.load(Campaign(id="a"))
    too_large = random.Random(1).randbytes(50_000)
    with Bench(site) as bench:
        site.send([too_large, *bidding(3, BIDS)])
        bench.serve(4)
        site.send(bidding(3, BIDS, first=3))
        bench.serve(3)
    assert len(site.published()) == 6  # none was sent twice
    assert f"{dead} did not take 1 dead letters" in caplog.text
    assert unsent.count(site.store) == 1

    assert send_unsent(site.broker, site.store) is None
    (letters,) = scan(site.broker, dead)
    assert (letters.values, unsent.count(site.store)) == ([too_large[:1000]], 0)
    assert dict(letters.headers(0))["cut_from_bytes"] == b"50000"


def test_restarts_do_not_let_a_thin_stream_be_diverted_whole(site):
    site.load(Campaign(id="a"))
    few = [b"<xml/>"] * (RECENT // 4)
    for _ in range(3):
        site.send(few)
        with Bench(site) as bench:
            bench.serve(len(few))
    site.send(few)
    with Bench(site) as bench, pytest.raises(InputError, match="2,000 of the last 2,000 records"):
        bench.serve(len(few))


@pytest.mark.parametrize("served_before", [0, 5])
def test_no_number_of_events_carries_the_clock_far_past_the_wall(site, served_before):
    site.load(Campaign(id="a"))
    ahead = [event(f"x{at}", bids=BIDS, ts=time.time() + 3 * DAY + at) for at in range(50)]
    site.send([*bidding(served_before, BIDS), *ahead])
    with Bench(site) as bench:
        bench.serve(served_before + 50)
        assert bench.metric("decisions_total", reason="future") == 50
        site.send(bidding(5, BIDS, first=5))
        bench.serve(5)
    assert site.spend() == {"a": (1000 * (served_before + 5), served_before + 5)}
    assert read_outcomes(site.store, MIDNIGHT // DAY)["served"] == served_before + 5


@pytest.mark.parametrize(("hours_ahead", "setting"), [(0, 24), (24 * 30, 24 * 32)])
def test_a_made_up_day_can_be_fed_at_speed(site, hours_ahead, setting):
    site.load(Campaign(id="a"))
    start = time.time() + 3600 * hours_ahead
    site.send([event(at, bids=BIDS, ts=start + at * 600) for at in range(144)])
    with Bench(site, max_hours_ahead=setting) as bench:
        bench.serve(144)
        assert bench.metric("decisions_total", reason="served") == 144


def test_a_worker_that_cannot_use_redis_hands_over_and_stays_not_ready(make_site, tmp_path):
    with LocalRedis(tmp_path) as redis, Proxy(redis.port) as line:
        site = make_site(redis_url=redis.url)
        site.make_topics(partitions=2)
        site.load(Campaign(id="a"))
        cut_off, other = site.serve(redis_url=f"redis://127.0.0.1:{line.port}"), site.serve()
        eventually(lambda: scrape(other)["adalloc_partitions"] == 1)
        line.cut()
        site.send(bidding(40, {"unknown": 1}))
        site.decisions(40)  # long before the group would have given up on it
        assert scrape(cut_off)["adalloc_ready"] == 0
        assert eventually(lambda: "bids only for unknown campaigns" in other.output())

        redis.call("REPLICAOF", "127.0.0.1", free_port())
        site.send(bidding(40, BIDS, first=40))
        eventually(lambda: scrape(other)["adalloc_partitions"] == 0)
        logged = len(other.output())
        for _ in range(30):
            assert other.get("/readyz")[0] == 503
            time.sleep(0.1)
        assert " ready\n" not in other.output()[logged:]
        redis.call("REPLICAOF", "NO", "ONE")
        assert len(site.decisions(80)) == 80
        site.close()


def test_a_worker_that_hangs_says_so_and_is_not_ready(make_site, monkeypatch, caplog):
    monkeypatch.setattr("adalloc.broker.watch._STALLED_AFTER_SECONDS", 1)
    site, health = make_site(), Health()
    site.load(Campaign(id="a"))
    health.report(None)
    watch = Watch(site.settings, health, Meters("worker"))
    watch.start()
    try:
        eventually(lambda: "has not turned" in caplog.text)
        assert "has not turned" in health.trouble
        eventually(lambda: health.report(None) or health.trouble is None)
    finally:
        health.stopping.set()
        watch.join()
