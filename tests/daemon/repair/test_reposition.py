"""An impressions topic that lost records: only what differs moves, and nothing is charged twice."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from adalloc.errors import HaltedError
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.local.kafka import start_kafka
from adalloc.local.processes import free_port
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import bidding, records
from tests.support.site import eventually

BIDS = {"a": 0.001}
WINDOW = {"duplicate_window": 4, "batch_size": 2}  # so that old ids do not save it


def send(site, events):
    """To one partition, by their key."""
    with closing(site.broker.producer()) as producer:
        for key, group in events.items():
            producer.send(site.settings.impressions_topic, [key] * len(group), records(group))
        producer.flush()


def remake(site, events):
    topic = site.settings.impressions_topic
    with closing(KafkaAdminClient(bootstrap_servers=site.settings.kafka_bootstrap)) as admin:
        admin.delete_topics([topic])
    eventually(lambda: not site.broker.partitions(topic))
    site.make_topics(partitions=2)
    send(site, events)


def serve(site, count):
    with Bench(site, partitions=[0, 1]) as bench:
        bench.serve(count)


@pytest.fixture
def served(make_site):
    site = make_site(**WINDOW)
    site.load(Campaign(id="a"))
    site.make_topics(partitions=2)
    site.events = {"x": bidding(20, BIDS), "u": bidding(20, BIDS, first=20)}
    send(site, site.events)
    serve(site, 40)
    assert [each.next_offset for each in read_snapshot(site.store).positions.values()] == [20, 20]
    return site


@pytest.mark.long
def test_a_power_cut_that_takes_one_partitions_tail_charges_nothing_twice(
    apache, make_site, tmp_path
):
    with start_kafka("apache", tmp_path) as kafka:
        site = make_site(kafka_bootstrap=kafka.bootstrap, **WINDOW)
        site.load(Campaign(id="a"))
        site.make_topics(partitions=2)
        send(site, {"x": bidding(17, BIDS), "u": bidding(20, BIDS, first=20)})
        logs = kafka.data.glob(f"{site.settings.impressions_topic}-*/*.log")
        on_disk = {log: log.stat().st_size for log in logs}
        send(site, {"x": bidding(3, BIDS, first=17)})
        serve(site, 40)
        kafka.kill()
        for log, size in on_disk.items():
            with log.open("r+b") as file:
                file.truncate(size)
        kafka.start()
        kafka.await_ready()
        site.broker.close()

        with pytest.raises(HaltedError, match=r"lost records .* is shorter"):
            serve(site, 1)
        send(site, {"x": bidding(5, BIDS, first=100)})  # it grows past its old end
        moved = site.run("ledger", "reposition")
        assert moved.out.count("Partition") == 1
        assert "was at offset 20, and will be read from offset 17" in moved.out
        serve(site, 5)
        assert site.spend() == {"a": (45_000, 45)}
        assert site.run("ledger", "verify", "--json").json["decisions"] == 45
        site.close()


def test_a_topic_restored_from_a_mirror_is_read_from_where_it_differs(served):
    x, u = served.events.values()
    remake(served, {"x": x[:10] + bidding(15, BIDS, first=100), "u": u})
    with pytest.raises(HaltedError, match="ledger reposition"):
        serve(served, 1)
    assert served.run("ledger", "reposition").status == 0
    serve(served, 15)
    assert served.spend() == {"a": (55_000, 55)}

    with served.store.redis() as client:
        client.delete(*client.keys(served.store.key("*")))
    served.load(Campaign(id="a"))
    assert served.run("ledger", "rebuild").status == 0
    assert served.run("ledger", "verify", "--json").json["decisions"] == 55


def test_events_that_would_be_charged_again_are_counted_and_need_force(served):
    x, u = served.events.values()
    remake(served, {"x": bidding(1, BIDS, first=100) + x[:7], "u": u})
    refused = served.run("ledger", "reposition")
    assert (refused.status, "7 of the events" in refused.err) == (1, True)
    assert [each.epoch for each in read_snapshot(served.store).positions.values()] == [0, 0]
    assert (
        "7 of its events may be charged again" in served.run("ledger", "reposition", "--force").out
    )
    serve(served, 8)
    assert served.spend() == {"a": (48_000, 48)}


def test_a_sound_topic_is_read_again_only_by_force_and_with_a_count(served):
    assert "nothing needs moving" in served.run("ledger", "reposition").err
    assert served.run("ledger", "reposition", "--force").out.count("may be charged again") == 2


def test_without_kafka_it_rewinds_only_a_topic_known_to_be_new(apache, served):
    away = {"kafka_bootstrap": f"127.0.0.1:{free_port()}"}
    remake(served, {"x": bidding(3, BIDS, first=100)})
    with pytest.raises(HaltedError, match="its id has changed"):
        serve(served, 1)
    assert "not examined" in served.run("ledger", "reposition", **away).out
    serve(served, 3)
    assert served.spend() == {"a": (43_000, 43)}
