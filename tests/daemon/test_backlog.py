"""A worker does not run far ahead of a trainer, and never waits for one in vain."""

import time

import pytest

from adalloc.daemon import backlog
from adalloc.ledger.redis import plans
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.campaign import Campaign
from adalloc.model.periods import HOUR, MINUTE
from tests.support.bench import Bench

START = 1_772_582_400_000  # a midnight


def minutes(count, start=START):
    return [{"id": f"e{at}", "ts": start + at * MINUTE, "bids": {"a": 1}} for at in range(count)]


@pytest.fixture
def long_waits(monkeypatch):
    """Waiting is never given up."""
    monkeypatch.setattr(backlog, "_WORKERS_WAIT_SECONDS", 1e9)
    monkeypatch.setattr(backlog, "_TRAINER_WAIT_SECONDS", 1e9)


@pytest.fixture
def announced(site):
    site.load(Campaign(id="a"))
    plans.announce(site.store, START)
    return site


def served_at_rest(bench, at_least):
    bench.step_until(lambda: bench.metric("events_total") >= at_least)
    for _ in range(10):
        bench.worker.step()
    return bench.metric("events_total")


@pytest.mark.parametrize("client", ["confluent", "kafka-python"])
def test_a_backlog_keeps_step_with_the_trainer_and_loses_nothing(announced, long_waits, client):
    announced.send(minutes(600))
    with Bench(announced, batch_size=50, kafka_client=client) as bench:
        assert served_at_rest(bench, 31) == 31
        assert bench.worker.owned.paused == {0}  # so memory is bounded
        plans.announce(announced.store, START + 2 * HOUR)
        assert served_at_rest(bench, 151) == 151
        plans.announce(announced.store, None)
        bench.serve(449)
    assert [each["offset"] for each in announced.published()] == list(range(600))


def test_a_partition_that_is_ahead_does_not_hold_up_the_others(announced, long_waits):
    announced.make_topics(partitions=2)
    early = [each | {"user": "x"} for each in minutes(20)]
    late = [each | {"id": f"{each['id']}+", "user": "u"} for each in minutes(20, START + 3 * HOUR)]
    announced.send(late + early)
    assert len({each.partition for each in announced.records()}) == 2
    with Bench(announced, partitions=(0, 1), batch_size=10) as bench:
        assert served_at_rest(bench, 20) == 20
        assert read_snapshot(announced.store).positions.popitem()[1].clock < START + HOUR


def test_a_trainer_that_is_stuck_delays_serving_but_does_not_stop_it(announced, monkeypatch):
    monkeypatch.setattr(backlog, "_TRAINER_WAIT_SECONDS", 0.2)
    announced.send(minutes(600))
    with Bench(announced) as bench:
        bench.serve(600)
    assert read_snapshot(announced.store).trained_to == START
    assert len(announced.decisions(600)) == 600


def test_live_traffic_never_waits(announced, long_waits):
    announced.send(minutes(20, int(time.time() * 1000) - 20 * MINUTE))
    with Bench(announced) as bench:
        assert served_at_rest(bench, 20) == 20


def test_an_allocator_with_no_plan_never_waits(announced, long_waits):
    announced.send(minutes(600))
    with Bench(announced, allocator="greedy") as bench:
        assert served_at_rest(bench, 600) == 600


def test_one_event_dated_ahead_holds_nothing_back(announced, long_waits):
    events = minutes(20)
    events[5]["ts"] += 2 * HOUR
    announced.send(events)
    with Bench(announced) as bench:
        assert served_at_rest(bench, 20) == 20
