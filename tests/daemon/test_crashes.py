"""Real processes that share limits, die, freeze, and lose their servers."""

import signal
from collections import Counter

import pytest

from adalloc.local.kafka import start_kafka
from adalloc.local.redis import LocalRedis
from adalloc.model.campaign import Campaign
from benchmarks.rig import saboteur
from benchmarks.rig.proxy import Proxy
from tests.support.events import bidding, event
from tests.support.long import first_and_long
from tests.support.site import eventually, scrape
from tests.support.topics import CLIENTS

BIDS = {"a": 0.001, "b": 0.002}
CAMPAIGNS = Campaign(id="a"), Campaign(id="b", daily_impressions=150)


def assert_exact(site, count):
    """Each event has one outcome, and the ledger is the sum of them."""
    decisions = site.decisions(count)
    assert len(decisions) == count
    wins = Counter(each["campaign"] for each in decisions.values())
    assert wins["a"] + wins["b"] == count
    assert wins["b"] <= 150
    assert site.spend() == {"a": (1000 * wins["a"], wins["a"]), "b": (2000 * wins["b"], wins["b"])}


def await_shares(workers, partitions):
    share = partitions // len(workers)
    eventually(lambda: all(scrape(each)["adalloc_partitions"] == share for each in workers))


def test_four_workers_share_limits_and_caps_exactly(site):
    site.make_topics(partitions=4)
    crowd = [Campaign(id=f"c{at}", daily_impressions=3) for at in range(400)]
    site.load(Campaign(id="ten", daily_impressions=10), Campaign(id="cap", frequency_cap=2), *crowd)
    workers = site.serve(4, batch_size=100, allocator="greedy")
    await_shares(workers, 4)

    events = bidding(1000, {"ten": 1})
    events += [event(f"u{at}", bids={"cap": 1}, user=f"user{at % 50}") for at in range(500)]
    events += [
        event(f"c{at}", bids={f"c{(at * 7 + step * 53) % 400}": 1 for step in range(8)})
        for at in range(4000)
    ]
    site.send(events)
    wins = Counter(each["campaign"] for each in site.decisions(len(events)).values())
    del wins[None]
    assert wins == {"ten": 10, "cap": 100} | {each.id: 3 for each in crowd}
    assert {name: won for name, (_, won) in site.spend().items()} == wins

    shown = list(map(scrape, workers))
    assert all(each["adalloc_events_total"] for each in shown)
    assert sum(each.get(("adalloc_campaign_impressions", "ten"), 0) for each in shown) == 10


@pytest.mark.parametrize("client", first_and_long("confluent", CLIENTS))
def test_sigkill_at_any_point_leaves_one_outcome_and_one_charge(make_site, client):
    site = make_site(kafka_client=client, batch_size=40)
    site.program = saboteur.PROGRAM
    site.load(*CAMPAIGNS)
    points = saboteur.POINTS if client == "confluent" else ["mid_produce"]
    for done, point in enumerate(points):
        worker = site.serve()
        if done:
            assert_exact(site, 100 * done)
        saboteur.order(site.folder, "events", point, signal.SIGKILL)
        site.send(bidding(100, BIDS, first=100 * done))
        assert worker.child.wait(60) == -signal.SIGKILL
    site.serve()
    assert_exact(site, 100 * len(points))
    assert len(site.published()) > 100 * len(points)  # some were published again
    assert site.run("ledger", "verify").status == 0


@pytest.mark.parametrize(
    ("client", "point"), [("confluent", "before_commit"), ("kafka-python", "after_commit")]
)
def test_a_frozen_worker_that_wakes_without_its_partitions_does_no_harm(make_site, client, point):
    site = make_site(kafka_client=client, batch_size=40)
    site.program = saboteur.PROGRAM
    site.make_topics(partitions=2)
    site.load(*CAMPAIGNS)
    workers = site.serve(2)
    await_shares(workers, 2)
    saboteur.order(site.folder, "events", point, signal.SIGSTOP)
    site.send(bidding(300, BIDS))
    (sleeper,) = eventually(lambda: [each for each in workers if saboteur.receipt(each).exists()])
    (other,) = set(workers) - {sleeper}
    await_shares([other], 2)
    assert_exact(site, 300)

    sleeper.child.send_signal(signal.SIGCONT)
    await_shares(workers, 2)
    site.send(bidding(100, BIDS, first=300))
    assert_exact(site, 400)
    if point == "before_commit":
        assert scrape(sleeper)["adalloc_commits_total", "fenced"] >= 1


def test_it_waits_out_a_lost_reply_and_outages_of_both_servers(make_site, tmp_path, broker_kind):
    with (
        Proxy() as kafka_line,
        start_kafka(broker_kind, tmp_path, advertised_port=kafka_line.port) as kafka,
        LocalRedis(tmp_path, ["--appendonly", "yes", "--appendfsync", "always"]) as redis,
        Proxy(redis.port) as redis_line,
    ):
        kafka_line.target = kafka.port
        site = make_site(kafka_bootstrap=kafka.bootstrap, redis_url=redis.url)
        site.load(*CAMPAIGNS)
        worker = site.serve(redis_url=f"redis://127.0.0.1:{redis_line.port}")
        site.send(bidding(100, BIDS))
        assert_exact(site, 100)

        redis_line.lose_reply_to(b"next_offset")
        site.send(bidding(100, BIDS, first=100))
        assert_exact(site, 200)
        assert redis_line.replies_lost == 1

        redis.kill()
        site.send(bidding(100, BIDS, first=200))
        assert eventually(lambda: "Redis" in worker.get("/readyz")[1])
        assert worker.get("/healthz")[0] == 200
        assert scrape(worker)["adalloc_ready"] == 0
        redis.start()
        worker.await_ready()
        assert_exact(site, 300)

        kafka_line.cut()
        assert eventually(lambda: "Kafka" in worker.get("/readyz")[1])
        kafka_line.mend()
        worker.await_ready()
        site.broker.close()
        site.send(bidding(100, BIDS, first=300))
        assert_exact(site, 400)
        assert "Traceback" not in worker.output()
        site.close()


def test_redis_coming_back_empty_halts_serving_until_the_ledger_is_rebuilt(make_site, tmp_path):
    with LocalRedis(tmp_path, ["--maxmemory-policy", "allkeys-lru"]) as redis:
        site = make_site(redis_url=redis.url)
        site.load(*CAMPAIGNS)
        worker = site.serve(allocator="greedy")
        assert "allkeys-lru could drop the ledger" in worker.output()
        site.send(bidding(200, BIDS))
        assert_exact(site, 200)

        redis.kill()
        redis.start()
        site.store.close()
        site.load(*CAMPAIGNS)
        site.send(bidding(100, BIDS, first=200))
        assert eventually(lambda: "ledger rebuild" in worker.get("/readyz")[1])
        assert scrape(worker)["adalloc_ledger_behind"] == 1
        assert site.run("ledger", "verify").status == 1
        assert len(site.decisions(200)) == 200

        assert site.run("ledger", "rebuild").status == 0
        assert_exact(site, 300)
        assert site.run("ledger", "verify").status == 0
        assert eventually(lambda: scrape(worker)["adalloc_ledger_behind"] == 0)
        site.close()
