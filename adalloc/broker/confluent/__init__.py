"""The confluent-kafka client, from the `fast` extra: librdkafka, in C."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    OffsetSpec,
)
from confluent_kafka.cimpl import NewPartitions, NewTopic

from adalloc.broker.base import TIMEOUT_SECONDS, Broker, Consumer, Mark, Producer, Replicas
from adalloc.broker.confluent.consumer import ConfluentConsumer
from adalloc.broker.confluent.link import Link
from adalloc.broker.confluent.producer import ConfluentProducer

_QUERIES: dict[Mark, tuple[Any, Any]] = {
    "first": (OffsetSpec.earliest, IsolationLevel.READ_COMMITTED),
    "end": (OffsetSpec.latest, IsolationLevel.READ_COMMITTED),
    "high_watermark": (OffsetSpec.latest, IsolationLevel.READ_UNCOMMITTED),
}


class ConfluentBroker(Broker):
    client = "confluent-kafka"
    _held: tuple[Any, Link] | None = None

    def brokers(self) -> int:
        with self._admin() as admin:
            return len(admin.list_topics(timeout=TIMEOUT_SECONDS / 2).brokers)

    def partitions(self, topic: str) -> dict[int, Replicas]:
        with self._admin(topic) as admin, _ignoring(KafkaError.UNKNOWN_TOPIC_OR_PART):
            found = admin.list_topics(topic, timeout=TIMEOUT_SECONDS / 2).topics[topic]
            if found.error:
                raise KafkaException(found.error)
            return {
                at: Replicas(None if it.leader < 0 else it.leader, len(it.replicas), len(it.isrs))
                for at, it in found.partitions.items()
            }
        return {}

    def config(self, topic: str) -> dict[str, str]:
        with self._admin(topic) as admin, _ignoring(KafkaError.TOPIC_AUTHORIZATION_FAILED):
            asked = ConfigResource("topic", topic)
            found = admin.describe_configs([asked], request_timeout=TIMEOUT_SECONDS)[asked].result()
            return {name: each.value for name, each in found.items() if each.value is not None}
        return {}

    def identity(self, topic: str) -> str | None:
        with self._admin(topic) as admin, _ignoring(KafkaError.UNKNOWN_TOPIC_OR_PART):
            cluster = admin.list_topics(topic, timeout=TIMEOUT_SECONDS / 2)
            if cluster.controller_id not in cluster.brokers:  # the client would wait for one
                return None
            described = admin.describe_topics(
                TopicCollection([topic]), request_timeout=TIMEOUT_SECONDS
            )
            found = described[topic].result().topic_id
            return str(found) if found.get_least_significant_bits() else None
        return None

    def member(self, topic: str, group: str) -> Consumer:
        return ConfluentConsumer(self.settings, topic, group)

    def reader(self, topic: str) -> Consumer:
        return ConfluentConsumer(self.settings, topic, None)

    def producer(self) -> Producer:
        return ConfluentProducer(self.settings)

    def close(self) -> None:
        self._held = None

    def set_config(self, topic: str, config: Mapping[str, str]) -> None:
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        asked = ConfigResource("topic", topic, incremental_configs=entries)
        with self._admin(topic) as admin:
            admin.incremental_alter_configs([asked], request_timeout=TIMEOUT_SECONDS)[
                asked
            ].result()

    def _create(
        self, topic: str, partitions: int, replicas: int, config: Mapping[str, str]
    ) -> None:
        wanted = NewTopic(topic, partitions, replicas, config=dict(config))
        with self._admin(topic) as admin, _ignoring(KafkaError.TOPIC_ALREADY_EXISTS):
            admin.create_topics([wanted], request_timeout=TIMEOUT_SECONDS)[topic].result()

    def _grow(self, topic: str, partitions: int) -> None:
        wanted = NewPartitions(topic, partitions)
        with self._admin(topic) as admin:
            admin.create_partitions([wanted], request_timeout=TIMEOUT_SECONDS)[topic].result()

    def _offsets(self, topic: str, partitions: Sequence[int], mark: Mark) -> dict[int, int]:
        spec, level = _QUERIES[mark]
        asked = {TopicPartition(topic, at): spec() for at in partitions}
        with self._admin(topic) as admin:
            found = admin.list_offsets(
                asked, isolation_level=level, request_timeout=TIMEOUT_SECONDS / 2
            )
            return {place.partition: reply.result().offset for place, reply in found.items()}

    @contextmanager
    def _admin(self, topic: str | None = None) -> Iterator[Any]:
        if self._held is None:
            link = Link(self.settings)
            self._held = link.connect(AdminClient, {}), link
        admin, link = self._held
        admin.poll(0)  # or its log lines would queue up for ever
        with link.failures(admin, about=f"{topic}: " if topic else ""):
            yield admin


@contextmanager
def _ignoring(code: int) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        if error.args[0].code() != code:
            raise
