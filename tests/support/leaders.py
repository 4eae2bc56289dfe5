"""Who leads each partition of a local cluster, and making it someone else."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import kafka
from kafka.errors import KafkaError

from adalloc.errors import UnavailableError
from adalloc.local.apache import ApacheKafka
from adalloc.local.processes import LOOPBACK

_PREFERRED_ELECTION = 0


def leaders(cluster: ApacheKafka, topic: str) -> dict[int, int]:
    """The node that leads each partition; -1 if none does."""
    with admin_of(cluster) as admin:
        return {at.partition: each["leader_id"] for at, each in _partitions(admin, [topic]).items()}


def is_in_sync(cluster: ApacheKafka) -> bool:
    """Whether every replica has caught up, so that another node may be stopped."""
    with admin_of(cluster) as admin:
        partitions = _partitions(admin, None).values()
    return all(set(each["isr_nodes"]) == set(each["replica_nodes"]) for each in partitions)


def move_leaders(cluster: ApacheKafka, topics: Sequence[str]) -> None:
    """Hand each partition to another replica, if one is in sync."""
    with admin_of(cluster) as admin:
        orders = {}
        for place, each in _partitions(admin, topics).items():
            nodes = each["replica_nodes"]
            if heirs := [n for n in nodes if n in each["isr_nodes"] and n != each["leader_id"]]:
                orders[place] = [heirs[-1], *(node for node in nodes if node != heirs[-1])]
        admin.alter_partition_reassignments(orders)
        admin.elect_leaders(_PREFERRED_ELECTION, list(topics), raise_errors=False)


@contextmanager
def admin_of(cluster: ApacheKafka) -> Iterator[Any]:
    """kafka-python's admin client."""
    running = [f"{LOOPBACK}:{node.port}" for node in cluster.nodes if node.child.poll() is None]
    try:
        with closing(kafka.KafkaAdminClient(bootstrap_servers=running)) as admin:
            yield admin
    except KafkaError as error:
        raise UnavailableError(f"cannot manage Kafka at {cluster.bootstrap}: {error}") from None


def _partitions(admin: Any, topics: Sequence[str] | None) -> dict[Any, dict[str, Any]]:
    return {
        kafka.TopicPartition(topic["name"], each["partition_index"]): each
        for topic in admin.describe_topics(topics)
        for each in topic["partitions"]
    }
