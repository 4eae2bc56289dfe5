"""A cluster of Apache Kafka, and the leaders of its partitions."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

import kafka
from kafka.errors import KafkaError

from adalloc.errors import UnavailableError
from adalloc.local.apache import LISTENERS, ApacheKafka
from adalloc.local.processes import LOOPBACK, free_port

_PREFERRED_ELECTION = 0


class KafkaCluster:
    """`config` adds to each node's server.properties, and `listeners` names further listeners with
    their security protocols. With `advertised_ports`, clients reach each node through a proxy."""

    def __init__(
        self,
        folder: Path,
        nodes: int = 1,
        config: Mapping[str, object] | None = None,
        listeners: Mapping[str, str] | None = None,
        advertised_ports: Sequence[int] = (),
    ) -> None:
        protocols = dict.fromkeys(LISTENERS, "PLAINTEXT") | dict(listeners or {})
        bound = [{name: free_port() for name in protocols} for _ in range(nodes)]
        voters = (f"{at}@{LOOPBACK}:{ports['CONTROLLER']}" for at, ports in enumerate(bound))
        replicas, cluster = min(3, nodes), uuid.uuid4()
        shared = {
            "controller.quorum.voters": ",".join(voters),
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "offsets.topic.replication.factor": replicas,
            "transaction.state.log.replication.factor": replicas,
            "transaction.state.log.min.isr": max(1, replicas - 1),
            **(config or {}),
        }
        self.nodes: list[ApacheKafka] = []  # by node id
        try:
            for at, ports in enumerate(bound):
                proxy = advertised_ports[at] if advertised_ports else None
                home, own = folder / f"kafka-{at}", shared | {"node.id": at}
                self.nodes.append(
                    ApacheKafka(home, proxy, ports=ports, config=own, cluster=cluster)
                )
            self.await_ready()
        except BaseException:
            self.__exit__()
            raise
        self.bootstrap = ",".join(node.bootstrap for node in self.nodes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for node in self.nodes:
            node.kill()

    def await_ready(self) -> None:
        """Wait until every node serves clients, for which most of them must be running."""
        for node in self.nodes:
            node.await_ready()


def leaders(cluster: KafkaCluster, topic: str) -> dict[int, int]:
    """The node that leads each partition; -1 if none does."""
    with admin_of(cluster) as admin:
        return {at.partition: each["leader_id"] for at, each in _partitions(admin, [topic]).items()}


def is_in_sync(cluster: KafkaCluster) -> bool:
    """Whether every replica has caught up, so that another node may be stopped."""
    with admin_of(cluster) as admin:
        partitions = _partitions(admin, None).values()
    return all(set(each["isr_nodes"]) == set(each["replica_nodes"]) for each in partitions)


def move_leaders(cluster: KafkaCluster, topics: Sequence[str]) -> None:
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
def admin_of(cluster: KafkaCluster) -> Iterator[Any]:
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
