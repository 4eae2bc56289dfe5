"""The kafka-python client: pure Python, and always installed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import kafka
from kafka import errors
from kafka.admin import ConfigResource

from adalloc.broker.base import Broker, BrokerError, Consumer, Mark, Producer, Replicas
from adalloc.broker.kafka_python.consumer import KafkaPythonConsumer
from adalloc.broker.kafka_python.link import TIMEOUT_MS, connect, failures
from adalloc.broker.kafka_python.producer import KafkaPythonProducer

_QUERIES = {
    "first": (kafka.OffsetSpec.EARLIEST, kafka.IsolationLevel.READ_COMMITTED),
    "end": (kafka.OffsetSpec.LATEST, kafka.IsolationLevel.READ_COMMITTED),
    "high_watermark": (kafka.OffsetSpec.LATEST, kafka.IsolationLevel.READ_UNCOMMITTED),
}


class KafkaPythonBroker(Broker):
    client = "kafka-python"
    _held: Any = None

    def brokers(self) -> int:
        with self._admin() as admin:
            return sum(not each.get("is_fenced") for each in admin.describe_cluster()["brokers"])

    def partitions(self, topic: str) -> dict[int, Replicas]:
        return {
            each["partition_index"]: Replicas(
                None if each["leader_id"] < 0 else each["leader_id"],
                len(each["replica_nodes"]),
                len(each["isr_nodes"]),
            )
            for each in self._describe(topic).get("partitions", ())
        }

    def config(self, topic: str) -> dict[str, str]:
        with self._admin(topic) as admin:
            found = admin.describe_configs([ConfigResource("topic", topic)], config_filter="all")
        entries = found["topic"][topic].items()
        return {name: each["value"] for name, each in entries if each["value"] is not None}

    def identity(self, topic: str) -> str | None:
        found = self._describe(topic).get("topic_id")
        return None if found is None else str(found)

    def member(self, topic: str, group: str) -> Consumer:
        return KafkaPythonConsumer(self.settings, topic, group)

    def reader(self, topic: str) -> Consumer:
        return KafkaPythonConsumer(self.settings, topic, None)

    def producer(self) -> Producer:
        return KafkaPythonProducer(self.settings)

    def close(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            held.close()

    def set_config(self, topic: str, config: Mapping[str, str]) -> None:
        asked = ConfigResource("topic", topic, dict(config))
        with self._admin(topic) as admin:
            outcome = admin.alter_configs([asked], raise_on_unknown=False)["topic"][topic]
        if outcome != "OK":
            raise BrokerError(self.settings, f"{topic}: {outcome}")

    def _create(
        self, topic: str, partitions: int, replicas: int, config: Mapping[str, str]
    ) -> None:
        layout = {"num_partitions": partitions, "replication_factor": replicas, "configs": config}
        with self._admin(topic) as admin, suppress(errors.TopicAlreadyExistsError):
            (outcome,) = admin.create_topics({topic: layout}, TIMEOUT_MS, raise_errors=False)[
                "topics"
            ]
            _require(outcome["error_code"], outcome.get("error_message"))

    def _grow(self, topic: str, partitions: int) -> None:
        with self._admin(topic) as admin:
            reply = admin.create_partitions({topic: partitions}, TIMEOUT_MS, raise_errors=False)
            _require(reply.results[0].error_code, reply.results[0].error_message)

    def _offsets(self, topic: str, partitions: Sequence[int], mark: Mark) -> dict[int, int]:
        spec, level = _QUERIES[mark]
        asked = {kafka.TopicPartition(topic, at): spec for at in partitions}
        with self._admin(topic) as admin:
            found = admin.list_partition_offsets(asked, level, TIMEOUT_MS // 2)
        return {place.partition: each.offset for place, each in found.items()}

    def _describe(self, topic: str) -> dict[str, Any]:
        with self._admin(topic) as admin, suppress(errors.UnknownTopicOrPartitionError):
            (found,) = admin.describe_topics([topic])
            _require(found["error_code"])
            return dict(found)
        return {}

    @contextmanager
    def _admin(self, topic: str | None = None) -> Iterator[Any]:
        if self._held is None:
            kind = kafka.KafkaAdminClient
            self._held = connect(kind, self.settings, request_timeout_ms=TIMEOUT_MS)
        with failures(self.settings, f"{topic}: " if topic else ""):
            yield self._held


def _require(code: int, message: str | None = None) -> None:
    if code:
        raise errors.for_code(code)(*filter(None, [message]))
