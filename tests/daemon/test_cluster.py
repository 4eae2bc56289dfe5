"""Workers on three nodes of Apache Kafka, while leaders move and a node dies."""

from contextlib import ExitStack, suppress

import pytest

from adalloc.broker.base import BrokerError
from adalloc.errors import UnavailableError
from adalloc.model.campaign import Campaign
from tests.support.bench import Bench
from tests.support.events import bidding, records
from tests.support.kafka_cluster import KafkaCluster, admin_of, leaders, move_leaders
from tests.support.site import eventually
from tests.support.topics import CLIENTS, Upstream

BIDS = {"a": 0.001}
DOOMED = 2


@pytest.fixture
def cluster(apache, tmp_path):
    with KafkaCluster(tmp_path, nodes=3) as started:
        yield started


def prepare(site, cluster):
    """Partition 1 of the events has its only replica on the doomed node. The rest have three."""
    events, decisions, _ = site.settings.topics
    with admin_of(cluster) as admin:
        layout = {"assignments": {0: [0], 1: [DOOMED]}}
        admin.create_topics({events: layout}, wait_for_metadata=True)
    assert "decisions: made; partitions: 4; replicas: 3" in site.run("topics", "create").out
    assert site.broker.config(decisions)["min.insync.replicas"] == "2"
    site.load(Campaign(id="a"))


def send(site, partition, first):
    Upstream(site.settings).send(records(bidding(20, BIDS, first=first)), partition)


def await_no_leader(cluster, topic, partition):
    def has_none():
        with suppress(UnavailableError):  # the client may ask the node that is dead
            return leaders(cluster, topic)[partition] == -1

    eventually(has_none)


def serve(bench, count):
    """As the service does: after an error of Kafka's, it connects anew."""

    def is_done():
        try:
            bench.worker.step()
            if bench.metric("events_total") >= count and bench.worker.owned:
                bench.worker.finish()
                return True
        except BrokerError:
            bench.worker.disconnect()
        return False

    eventually(is_done, timeout=120, pause=0)


# One test for both clients and every fault, because a cluster takes long to start.
@pytest.mark.timeout(600)
@pytest.mark.long
def test_serving_goes_on_through_moved_leaders_a_dead_node_and_a_leaderless_partition(
    make_site, cluster, caplog
):
    with ExitStack() as stack:
        pairs = []
        for client in CLIENTS:
            site = make_site(kafka_bootstrap=cluster.bootstrap, kafka_client=client)
            prepare(site, cluster)
            bench = stack.enter_context(Bench(site, allocator="greedy"))
            del bench.broker.member  # so that it joins the group
            pairs.append((site, bench))

        for site, bench in pairs:
            send(site, 0, first=0)
            serve(bench, 20)
            decisions = site.settings.decisions_topic
            before = leaders(cluster, decisions)
            move_leaders(cluster, [decisions])
            eventually(lambda: leaders(cluster, decisions) != before)  # noqa: B023
            send(site, 0, first=20)
            serve(bench, 40)
            send(site, 1, first=40)

        cluster.nodes[DOOMED].kill()
        for site, bench in pairs:
            events = site.settings.impressions_topic
            await_no_leader(cluster, events, 1)
            bench.worker.disconnect()  # the partitions are taken up anew, as at a rebalance
            send(site, 0, first=60)
            serve(bench, 60)
            assert set(bench.worker.offsets) == {0, 1}
            bench.watch.look(site.broker)
            assert f"no leader for {events} partition 1;" in caplog.text
            assert f"{events}: partition 1 has no leader" in site.run("doctor").out
        assert f"no leader answers for {events} partition 1" in site.run("export").err

        cluster.nodes[DOOMED].start()
        cluster.await_ready()
        for site, bench in pairs:
            serve(bench, 80)
            assert len(site.decisions(80)) == 80
            assert site.spend() == {"a": (80_000, 80)}
            assert site.run("ledger", "verify").status == 0
            site.close()
