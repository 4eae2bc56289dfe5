"""The confluent-kafka client, from the `fast` extra: librdkafka, in C."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby, repeat
from typing import Any

import confluent_kafka
from confluent_kafka import (
    OFFSET_BEGINNING,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from adalloc.broker.base import (
    FETCH_WAIT_MS,
    LINGER_MS,
    METADATA_AGE_MS,
    TIMEOUT,
    Broker,
    BrokerError,
    Consumer,
    Extent,
    Producer,
    Records,
)
from adalloc.settings import Settings

_message: Any = Message  # for its unbound methods, which `map` calls without a Python step
_EXTREMES = OffsetSpec.earliest, OffsetSpec.latest


class ConfluentBroker(Broker):
    client = "confluent-kafka"
    _held: "tuple[Any, _Link] | None" = None

    def topics(self) -> dict[str, int]:
        with self._admin() as admin:
            found = admin.list_topics(timeout=TIMEOUT / 2).topics
        return {name: len(topic.partitions) for name, topic in found.items()}

    def create_topic(self, topic: str, partitions: int, replicas: int | None = None) -> None:
        wanted = [NewTopic(topic, partitions, replicas or -1)]
        with self._admin() as admin, _ignoring(KafkaError.TOPIC_ALREADY_EXISTS):
            admin.create_topics(wanted, request_timeout=TIMEOUT)[topic].result()
        deadline = time.monotonic() + TIMEOUT
        while not self.topics().get(topic) and time.monotonic() < deadline:
            time.sleep(0.05)

    def extents(self, topic: str) -> dict[int, Extent]:
        if not (count := self.topics().get(topic, 0)):
            return {}
        firsts, ends = (self._offsets(topic, count, spec) for spec in _EXTREMES)
        return {at: Extent(firsts[at], ends[at]) for at in range(count)}

    def identity(self, topic: str) -> str | None:
        with self._admin() as admin, _ignoring(KafkaError.UNKNOWN_TOPIC_OR_PART):
            cluster = admin.list_topics(timeout=TIMEOUT / 2)
            if cluster.controller_id not in cluster.brokers:  # the client would wait for one
                return None
            described = admin.describe_topics(TopicCollection([topic]), request_timeout=TIMEOUT)
            found = described[topic].result().topic_id
            return str(found) if found.get_least_significant_bits() else None
        return None

    def member(self, topic: str) -> Consumer:
        return _Consumer(self.settings, topic, joins=True)

    def reader(self, topic: str) -> Consumer:
        return _Consumer(self.settings, topic, joins=False)

    def producer(self) -> Producer:
        return _Producer(self.settings)

    def close(self) -> None:
        self._held = None

    def _offsets(self, topic: str, count: int, spec: Callable[[], Any]) -> dict[int, int]:
        with self._admin() as admin:
            found = admin.list_offsets(
                {TopicPartition(topic, at): spec() for at in range(count)},
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=TIMEOUT,
            )
            return {place.partition: reply.result().offset for place, reply in found.items()}

    @contextmanager
    def _admin(self) -> Iterator[Any]:
        link = _Link(self.settings) if self._held is None else self._held[1]
        with link.failures():
            self._held = self._held or (AdminClient(link.options), link)
        admin = self._held[0]
        admin.poll(0)  # or its log lines would queue up for ever
        with link.failures(admin):
            yield admin


class _Link:
    """A client's options, and its last background error: that says more than a timeout does."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._trouble: deque[Any] = deque(maxlen=1)
        trouble = self._trouble

        def note(error: Any) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                trouble.append(error)

        self.options: dict[str, Any] = {
            "bootstrap.servers": settings.kafka_bootstrap,
            "client.id": "adalloc",
            "security.protocol": settings.kafka_security_protocol,
            "reconnect.backoff.max.ms": 2000,
            "topic.metadata.refresh.interval.ms": METADATA_AGE_MS,
            "allow.auto.create.topics": False,
            "socket.nagle.disable": True,
            "logger": logging.getLogger("kafka"),
            "error_cb": note,
        }
        files = {
            "ssl.ca.location": settings.kafka_ca_file,
            "ssl.certificate.location": settings.kafka_cert_file,
            "ssl.key.location": settings.kafka_key_file,
        }
        self.options |= {name: str(path) for name, path in files.items() if path}
        if "SASL" in settings.kafka_security_protocol and settings.kafka_sasl_password:
            self.options["sasl.mechanism"] = settings.kafka_sasl_mechanism
            self.options["sasl.username"] = settings.kafka_sasl_username
            self.options["sasl.password"] = settings.kafka_sasl_password.get_secret_value()

    @contextmanager
    def failures(self, client: Any = None) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            if client is not None:
                client.poll(0)
            causes = dict.fromkeys(each.str() for each in (error.args[0], *self._trouble))
            raise BrokerError(self._settings, "; ".join(causes)) from None


class _Consumer(Consumer):
    def __init__(self, settings: Settings, topic: str, joins: bool) -> None:
        self._topic = topic
        self._link = _Link(settings)
        options = {
            "group.id": settings.group,  # required, though only `subscribe` joins
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            "session.timeout.ms": settings.kafka_session_timeout_ms,
            "heartbeat.interval.ms": min(1000, settings.kafka_session_timeout_ms // 3),
            "fetch.wait.max.ms": FETCH_WAIT_MS,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 4 * settings.batch_size,
        }
        with self._link.failures():
            self._client: Any = confluent_kafka.Consumer(self._link.options | options)
            if joins:
                self._client.subscribe([topic], on_assign=self._assigned, on_revoke=self._revoked)
            else:
                _look_up(self._client, topic)

    def poll(self, limit: int, wait: float) -> list[Records]:
        with self._link.failures():
            if (first := self._client.poll(wait)) is None:
                return []
            # `consume` with a timeout would wait for the batch to fill.
            messages = [first, *(self._client.consume(limit - 1, 0) if limit > 1 else ())]
            if errors := list(filter(None, map(_message.error, messages))):
                raise KafkaException(errors[0])
        by_partition: dict[int, list[Any]] = {}
        for partition, run in groupby(messages, _message.partition):
            by_partition.setdefault(partition, []).extend(run)
        return [_records(*each) for each in by_partition.items()]

    def start(self, offsets: Mapping[int, int | None]) -> None:
        places = {at: OFFSET_BEGINNING if to is None else to for at, to in offsets.items()}
        with self._link.failures():
            self._client.assign(self._places(places))

    def position(self, partition: int) -> int:
        with self._link.failures():
            return max(-1, int(self._client.position(self._places({partition: -1}))[0].offset))

    def note_progress(self, offsets: Mapping[int, int]) -> None:
        with suppress(KafkaException):
            self._client.commit(offsets=self._places(offsets), asynchronous=True)

    def close(self) -> None:
        with suppress(KafkaException):
            self._client.close()

    def _assigned(self, client: Any, partitions: list[Any]) -> None:
        client.assign([])  # nothing is fetched until `start` says from where
        self._rebalanced(partitions)

    def _revoked(self, *_: object) -> None:
        self._rebalanced(None)

    def _places(self, offsets: Mapping[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, *each) for each in offsets.items()]


class _Producer(Producer):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._link = _Link(settings)
        self._failed: deque[Any] = deque(maxlen=1)
        self._topics: set[str] = set()
        failed = self._failed
        options = {
            "enable.idempotence": True,
            "linger.ms": LINGER_MS,
            "partitioner": "murmur2_random",
            "queue.buffering.max.messages": 0,  # no limit: every batch is flushed before the next
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failed.append(error),
        }
        with self._link.failures():
            self._client: Any = confluent_kafka.Producer(self._link.options | options)

    def send(self, topic: str, keys: Iterable[str | None], values: Iterable[bytes | None]) -> None:
        with self._link.failures():
            self._meet(topic)
            deque(map(self._client.produce, repeat(topic), values, keys), maxlen=0)

    def send_one(
        self, topic: str, key: bytes | None, value: bytes, headers: Sequence[tuple[str, bytes]]
    ) -> None:
        with self._link.failures():
            self._meet(topic)
            self._client.produce(topic, value, key, headers=list(headers))

    def flush(self) -> None:
        with self._link.failures():
            if waiting := self._client.flush(TIMEOUT):
                raise BrokerError(self._settings, f"{waiting} records are not acknowledged")
            if self._failed:
                raise KafkaException(self._failed[0])

    def close(self) -> None:
        with suppress(KafkaException):
            self._client.purge()
            self._client.flush(0)

    def _meet(self, topic: str) -> None:
        if topic not in self._topics:
            self._topics.add(topic)
            _look_up(self._client, topic)


def _look_up(client: Any, topic: str) -> None:
    """Left to itself, a new client takes up to a second to ask where a topic is."""
    with suppress(KafkaException):  # the first real request will say what is wrong
        client.list_topics(topic, timeout=1)


@contextmanager
def _ignoring(code: int) -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        if error.args[0].code() != code:
            raise


def _records(partition: int, messages: list[Any]) -> Records:
    offsets, values = list(map(_message.offset, messages)), list(map(_message.value, messages))
    readers = _message.key, lambda message: message.timestamp()[1], _message.headers
    return Records(partition, offsets, values, messages, *readers)
