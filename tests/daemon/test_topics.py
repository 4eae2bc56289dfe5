"""The impressions topic as it changes under a worker."""

from contextlib import closing

import pytest

from adalloc.broker.scan import scan
from adalloc.errors import HaltedError
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import bidding, records
from tests.support.site import eventually, scrape
from tests.support.topics import Upstream, admin_of, delete_before

BIDS = {"a": 0.001}


def remake(site):
    topic = site.settings.impressions_topic
    with admin_of(site.settings) as admin:
        admin.delete_topics([topic])
    eventually(lambda: not site.broker.partitions(topic))
    site.broker.create_topic(topic, 1)


@pytest.mark.parametrize("refilled", [5, 20, 50])
def test_a_topic_made_again_is_refused_until_repositioned(make_site, refilled):
    site = make_site(allocator="greedy")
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


def test_only_committed_transactions_are_charged_and_an_open_one_is_lag(apache, make_site, client):
    site = make_site(kafka_client=client)
    site.load(Campaign(id="a"))
    site.make_topics()
    upstream = Upstream(site.settings, transactional=True)
    for first, end in ((0, upstream.commit), (100, upstream.abort), (3, upstream.commit)):
        upstream.begin(records(bidding(3, BIDS, first=first)))
        end()
    upstream.begin(records(bidding(50, BIDS, first=6)))
    assert "behind an open" not in site.run("doctor").out  # there is work before it
    with Bench(site) as bench:
        bench.serve(6)
        bench.worker.step()
        bench.watch.look(site.broker)
        assert site.spend() == {"a": (6000, 6)}
        assert bench.watch.lag(bench.worker.offsets) == {0: 51}  # with a marker
        upstream.commit()
        bench.serve(50)
        bench.watch.look(site.broker)
        assert bench.metric("lost_records_total") == 0
    offsets = sorted(each["offset"] for each in site.decisions(56).values())
    assert offsets == [0, 1, 2, 8, 9, 10, *range(12, 62)]


def test_the_doctor_names_a_transaction_that_holds_a_partition_up(apache, site):
    site.make_topics()
    upstream = Upstream(site.settings, transactional=True)
    upstream.begin(records(bidding(5, BIDS)))
    assert "5 records are waiting, behind an open transaction" in site.run("doctor").out
    upstream.abort()


def test_a_running_worker_reads_an_added_partition_from_its_start(apache, make_site, client):
    ages = {
        "confluent": "topic.metadata.refresh.interval.ms",
        "kafka-python": "metadata.max.age.ms",
    }
    site = make_site(kafka_client=client, allocator="greedy")
    site.load(Campaign(id="a"))
    site.make_topics(partitions=1)
    worker = site.serve(kafka_options=f"{ages[client]}=500")
    site.send(bidding(20, BIDS))
    site.decisions(20)
    assert site.run("topics", "create", "--partitions", 3, "--alter").status == 0
    site.send(bidding(80, BIDS, first=20))
    assert {each["partition"] for each in site.decisions(100).values()} == {0, 1, 2}
    assert site.spend() == {"a": (100_000, 100)}
    assert scrape(worker)["adalloc_lost_records_total"] == 0


def test_offsets_lost_to_retention_are_counted_and_serving_goes_on(
    apache, make_site, client, caplog
):
    site = make_site(kafka_client=client)
    site.load(Campaign(id="a"))
    site.send(bidding(5, BIDS))
    with Bench(site) as bench:
        bench.serve(5)
    site.send(bidding(80, BIDS, first=5))
    delete_before(site.broker, site.settings.impressions_topic, 65)
    with Bench(site) as bench:
        bench.serve(20)
        bench.watch.look(site.broker)
        assert bench.metric("lost_records_total") == 60
    assert "retention deleted 60 offsets from 5 on" in caplog.text
    assert site.spend() == {"a": (25_000, 25)}


def test_compaction_may_take_even_the_last_record_that_was_decided(apache, make_site, client):
    site = make_site(kafka_client=client)
    topic = site.settings.impressions_topic
    eager = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0"}
    site.broker.create_topic(topic, 1, config=eager)
    site.load(Campaign(id="a"))

    def send(keys, first):
        with closing(site.broker.producer()) as producer:
            producer.send(topic, keys, records(bidding(len(keys), BIDS, first=first)))
            producer.flush()

    send("ab", first=0)
    with Bench(site) as bench:
        bench.serve(2)
    send("bbbc", first=2)
    send("d", first=6)  # which closes the segment before
    eventually(
        lambda: [at for each in scan(site.broker, topic) for at in each.offsets] == [0, 4, 5, 6],
        pause=0.5,
    )
    with Bench(site) as bench:
        bench.serve(3)
        bench.watch.look(site.broker)
        assert bench.metric("lost_records_total") == 0
    assert sorted(each["offset"] for each in site.decisions(5).values()) == [0, 1, 4, 5, 6]
