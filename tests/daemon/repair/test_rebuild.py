"""A ledger that has lost commits: noticing, verifying and rebuilding."""

import json
import signal
from contextlib import closing

import pytest
from kafka import KafkaAdminClient, TopicPartition

from adalloc.broker.scan import scan
from adalloc.daemon.repair.rebuild import rebuild
from adalloc.errors import AdallocError, HaltedError, UnavailableError
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.campaign import Campaign
from benchmarks.rig import saboteur
from tests.support.backups import backup, restore, tables
from tests.support.bench import Bench
from tests.support.events import DAY, HOUR, bidding
from tests.support.site import eventually

SHARED = {"advertiser": "acme", "advertiser_daily_budget_micros": 70_000}
SHARED |= {"advertiser_weekly_budget_micros": 500_000}
CAMPAIGNS = (
    Campaign(id="a", total_impressions=50, timezone="Asia/Kolkata", **SHARED),
    Campaign(id="b", daily_budget_micros=30_000, timezone="Asia/Kolkata", **SHARED),
)
BIDS = {"a": 0.001, "b": 0.002}


def serve(site, events):
    site.send(events)
    with Bench(site, partitions=[0, 1], allocator="greedy") as bench:
        bench.serve(len(events))


@pytest.fixture
def history(site):
    """Forty events on two days, and Redis as it was after the first twenty."""
    site.make_topics(partitions=2)
    site.load(*CAMPAIGNS)
    serve(site, bidding(20, BIDS, second=18 * HOUR))
    halfway = backup(site)
    serve(site, bidding(20, BIDS, first=20, second=19 * HOUR))
    return halfway


@pytest.mark.parametrize("lost", ["half", "all"])
def test_a_fresh_worker_refuses_an_old_ledger_and_a_rebuild_restores_it(site, history, lost):
    true = tables(site)
    restore(site, history if lost == "half" else {})
    site.send(bidding(60, BIDS, first=40, second=20 * HOUR))
    with Bench(site, partitions=[0, 1], allocator="greedy") as bench:
        with pytest.raises(HaltedError, match="behind what was published"):
            bench.serve(1)
        failed = site.run("ledger", "verify")
        assert (failed.status, "ledger rebuild" in failed.err) == (1, True)

        assert site.run("ledger", "rebuild").status == 0
        if lost == "all":
            with pytest.raises(UnavailableError, match="holds no campaigns"):
                bench.serve(1)
            site.load(*CAMPAIGNS)
        assert {k: sorted(v) for k, v in tables(site).items()} == {
            k: sorted(v) for k, v in true.items()
        }
        bench.step_until(lambda: bench.metric("events_total") == 60)
        bench.worker.finish()
    assert len(site.decisions(100)) == 100
    assert site.run("ledger", "verify", "--json").json["decisions"] == 100
    assert site.spend() == {"a": (40_000, 40), "b": (30_000, 15)}


def test_a_running_worker_notices_an_evicted_table(site, history):
    true = tables(site)
    with Bench(site, partitions=[0, 1], allocator="greedy") as bench:
        site.send(bidding(2, {}, first=40, second=19 * HOUR))
        bench.serve(2)
        with site.store.redis() as client:
            client.delete(site.store.key("ledger:total"))
        with pytest.raises(HaltedError, match="ledger:total has gone down"):
            bench.serve(1)
    differences = site.run("ledger", "verify").out
    assert "campaign:b" in differences
    assert site.run("ledger", "rebuild").status == 0
    assert tables(site) == true


def test_rebuilding_a_sound_ledger_changes_nothing(site, history):
    true, positions = tables(site), read_snapshot(site.store).positions
    assert "lacked 0 of them" in site.run("ledger", "rebuild").out
    assert (tables(site), read_snapshot(site.store).positions) == (true, positions)


def trim_decisions(site, partition, keep):
    """As retention does: delete all but the newest of one partition."""
    topic = site.settings.decisions_topic
    before = site.broker.extents(topic)[partition].end - keep
    with closing(KafkaAdminClient(bootstrap_servers=site.settings.kafka_bootstrap)) as admin:
        admin.delete_records({TopicPartition(topic, partition): before})
    eventually(lambda: site.broker.extents(topic)[partition].first == before)


@pytest.mark.parametrize("keep", [0, 2])
def test_one_partition_trimmed_past_the_backup_is_not_taken_for_the_whole(
    apache, site, history, keep
):
    restore(site, history)
    before = tables(site)
    trim_decisions(site, 1, keep)
    with pytest.raises(AdallocError, match=r"partition 1 .* totals would be too low"):
        rebuild(site.broker, site.store)
    assert tables(site) == before
    assert 0 < rebuild(site.broker, site.store, partial=True).restored < 20


def test_a_trimmed_topic_that_still_reaches_the_backup_restores_everything(apache, site, history):
    true = tables(site)
    restore(site, history)
    for records in scan(site.broker, site.settings.decisions_topic):
        newer = sum(int(json.loads(each)["id"][1:]) >= 20 for each in records.values)
        trim_decisions(site, records.partition, keep=newer + 1)
    assert rebuild(site.broker, site.store).restored == 20
    assert tables(site) == true


@pytest.mark.parametrize("backup_is", ["empty", "from before the reset"])
def test_a_reset_of_the_clock_survives_a_rebuild(site, backup_is):
    site.make_topics(partitions=2)
    site.load(Campaign(id="a"))
    older = backup(site)
    serve(site, bidding(20, BIDS, second=100 * DAY))
    older = older if backup_is == "empty" else backup(site)
    assert site.run("ledger", "reset-clock").status == 0
    serve(site, bidding(1, BIDS, first=20))
    restore(site, older)
    assert site.run("ledger", "rebuild").status == 0
    site.send(bidding(20, BIDS, first=21))
    with Bench(site, partitions=[0, 1]) as bench:
        bench.step_until(lambda: bench.metric("events_total") == 20)
        assert bench.metric("decisions_total", reason="late") == 0
        assert bench.metric("revenue_micros_total") == 20_000


def test_a_half_published_batch_that_redis_forgot_is_completed(site):
    site.program = saboteur.PROGRAM
    site.load(Campaign(id="a"))
    before = backup(site)
    worker = site.serve()
    saboteur.order(site.folder, "events", "mid_produce", signal.SIGKILL)
    site.send(bidding(100, {"a": 0.001}))
    worker.child.wait(60)
    assert 0 < len(site.published()) < 100
    restore(site, before)

    assert site.run("ledger", "rebuild").status == 0
    with Bench(site) as bench:
        bench.serve(100)
    assert len(site.published()) == len(site.decisions(100)) == 100
    assert site.spend() == {"a": (100_000, 100)}


def test_verify_finds_a_week_that_is_not_the_sum_of_its_days(site, history):
    with site.store.redis() as client:
        client.setrange(site.store.key("ledger:span-week:2026-03-08"), 0, bytes(8))
    differences = json.loads(site.run("ledger", "verify", "--json").out)["differences"]
    assert [(d["sheet"], d["account"]) for d in differences] == [
        ("span-week:2026-03-08", "campaign:a")
    ]
    assert site.run("ledger", "rebuild").status == site.run("ledger", "verify").status == 0
