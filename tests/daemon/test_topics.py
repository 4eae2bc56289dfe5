"""The impressions topic as it changes under a worker."""

import confluent_kafka
import kafka as kafka_python
import pytest

from adalloc.errors import HaltedError
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import bidding, records
from tests.support.site import eventually

BIDS = {"a": 0.001}


def remake(site):
    topic = site.settings.impressions_topic
    admin = kafka_python.KafkaAdminClient(bootstrap_servers=site.settings.kafka_bootstrap)
    admin.delete_topics([topic])
    admin.close()
    eventually(lambda: topic not in site.broker.topics())
    site.broker.create_topic(topic, 1)


@pytest.mark.parametrize("refilled", [5, 20, 50])
def test_a_topic_made_again_is_refused_until_repositioned(site, refilled):
    site.load(Campaign(id="a", daily_impressions=24))
    site.send(bidding(20, BIDS))
    with Bench(site) as bench:
        bench.serve(20)
    assert site.run("ledger", "reposition").status == 1
    remake(site)
    site.send(bidding(refilled, BIDS, first=20))
    with Bench(site) as bench:
        with pytest.raises(HaltedError, match="made again.*ledger reposition"):  # noqa: RUF043
            bench.serve(1)
        assert site.spend() == {"a": (20_000, 20)}
        assert site.run("ledger", "reposition").status == 0
        bench.serve(refilled)
    assert len(site.decisions(20 + refilled)) == 20 + refilled
    assert site.spend() == {"a": (24_000, 24)}
    assert site.run("ledger", "verify").status == 0


def test_a_running_worker_notices_a_topic_made_again(site):
    site.load(Campaign(id="a"))
    site.send(bidding(20, BIDS))
    # librdkafka crashes on Tansu's reply to a fetch from a deleted topic.
    with Bench(site, kafka_client="kafka-python") as bench:
        bench.serve(20)
        bench.watch.look(site.broker)
        remake(site)
        site.send(bidding(20, BIDS, first=20))
        bench.watch.look(site.broker)
        with pytest.raises(HaltedError, match="made again"):
            bench.serve(1)


def test_transaction_markers_leave_gaps_that_lose_nothing(site):
    site.load(Campaign(id="a"))
    site.make_topics()
    options = {"bootstrap.servers": site.settings.kafka_bootstrap, "log_level": 0}
    producer = confluent_kafka.Producer(options | {"transactional.id": site.settings.namespace})
    producer.init_transactions(30)
    for round_ in range(2):
        for record in records(bidding(3, BIDS, first=3 * round_)):
            producer.begin_transaction()
            producer.produce(site.settings.impressions_topic, record)
            producer.commit_transaction(30)
        with Bench(site) as bench:
            bench.serve(3)
            bench.watch.look(site.broker)
            assert bench.metric("lost_records_total") == 0
    assert [each["offset"] for each in site.decisions(6).values()] == [0, 2, 4, 6, 8, 10]


def test_a_partition_that_is_new_to_the_ledger_is_read_from_its_start(site):
    site.load(Campaign(id="a"))
    site.make_topics(partitions=2)
    site.send(bidding(100, BIDS))
    in_first = sum(len(each) for each in site.records() if each.partition == 0)
    with Bench(site, partitions=[0]) as bench:
        bench.serve(in_first)
        bench.assign([0, 1])
        bench.serve(100 - in_first)
    assert site.spend() == {"a": (100_000, 100)}


def test_offsets_lost_to_retention_are_counted_and_serving_goes_on(make_site, caplog):
    """librdkafka's mock cluster deletes a partition's oldest records beyond five megabytes."""
    host = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (broker,) = host.list_topics(timeout=30).brokers.values()
    site = make_site(kafka_bootstrap=f"{broker.host}:{broker.port}", kafka_client="confluent")
    for topic in site.settings.topics:
        host.list_topics(topic, timeout=30)  # which makes it

    def send(events):
        for record in records(events):
            host.produce(site.settings.impressions_topic, record, partition=0)
        assert host.flush(30) == 0

    site.load(Campaign(id="a"))
    send(bidding(5, BIDS))
    with Bench(site) as bench:
        bench.serve(5)
    send([each | {"padding": "." * 100_000} for each in bidding(80, BIDS, first=5)])
    first, end = site.broker.extents(site.settings.impressions_topic)[0]
    assert first > 5
    with Bench(site) as bench:
        bench.serve(end - first)
        bench.watch.look(site.broker)
        assert bench.metric("lost_records_total") == first - 5
    assert f"retention deleted {first - 5} offsets from 5 on" in caplog.text
    site.close()
