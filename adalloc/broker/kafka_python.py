"""The kafka-python client: pure Python, and always installed."""

import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from operator import attrgetter
from typing import Any

import kafka
from kafka.errors import KafkaError, TopicAlreadyExistsError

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
from adalloc.errors import InputError
from adalloc.settings import Settings

_TIMEOUT_MS = int(TIMEOUT * 1000)
_offset, _value, _key, _time = map(attrgetter, ("offset", "value", "key", "timestamp"))


class KafkaPythonBroker(Broker):
    client = "kafka-python"
    _held: Any = None

    def topics(self) -> dict[str, int]:
        with _failures(self.settings):
            described = self._admin().describe_topics()
        return {each["name"]: len(each["partitions"]) for each in described}

    def create_topic(self, topic: str, partitions: int, replicas: int | None = None) -> None:
        layout = {"num_partitions": partitions, "replication_factor": replicas or -1}
        with _failures(self.settings), suppress(TopicAlreadyExistsError):
            self._admin().create_topics({topic: layout}, _TIMEOUT_MS, wait_for_metadata=True)

    def extents(self, topic: str) -> dict[int, Extent]:
        places = [kafka.TopicPartition(topic, at) for at in range(self.topics().get(topic, 0))]
        if not places:
            return {}
        with _failures(self.settings):
            firsts, ends = (
                self._admin().list_partition_offsets(
                    dict.fromkeys(places, spec), kafka.IsolationLevel.READ_COMMITTED, _TIMEOUT_MS
                )
                for spec in (kafka.OffsetSpec.EARLIEST, kafka.OffsetSpec.LATEST)
            )
        return {at.partition: Extent(firsts[at].offset, ends[at].offset) for at in places}

    def identity(self, topic: str) -> str | None:
        with _failures(self.settings):
            described = self._admin().describe_topics()
        found = next((each.get("topic_id") for each in described if each["name"] == topic), None)
        return None if found is None else str(found)

    def member(self, topic: str) -> Consumer:
        return _Consumer(self.settings, topic, self.settings.group)

    def reader(self, topic: str) -> Consumer:
        return _Consumer(self.settings, topic, None)

    def producer(self) -> Producer:
        return _Producer(self.settings)

    def close(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            held.close()

    def _admin(self) -> Any:
        if self._held is None:
            options = _connection(self.settings)
            self._held = kafka.KafkaAdminClient(**options, request_timeout_ms=_TIMEOUT_MS)
        return self._held


class _Listener(kafka.ConsumerRebalanceListener):  # type: ignore[misc]
    """It runs on the client's I/O thread, where it must not block: so it only takes note."""

    def __init__(self, note: Callable[[Iterable[Any] | None], None]) -> None:
        self._note = note

    def on_partitions_revoked(self, _: Iterable[Any]) -> None:
        self._note(None)

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._note(assigned)


class _Consumer(Consumer):
    def __init__(self, settings: Settings, topic: str, group: str | None) -> None:
        self._settings, self._topic, self._group = settings, topic, group
        with _failures(settings):
            self._client = kafka.KafkaConsumer(
                **_connection(settings),
                group_id=group,
                metrics_enabled=False,
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                isolation_level="read_committed",
                allow_auto_create_topics=False,
                session_timeout_ms=settings.kafka_session_timeout_ms,
                heartbeat_interval_ms=min(1000, settings.kafka_session_timeout_ms // 3),
                fetch_max_wait_ms=FETCH_WAIT_MS,
            )
            if group:
                self._client.subscribe([topic], listener=_Listener(self._rebalanced))
                # It would join before it knows the topic's partitions, and be assigned none.
                with suppress(KafkaError):
                    self._client.beginning_offsets([self._place(0)], _TIMEOUT_MS // 4)

    def poll(self, limit: int, wait: float) -> list[Records]:
        with _failures(self._settings):
            found = self._client.poll(int(wait * 1000), limit)
        return [
            Records(
                at.partition,
                [*map(_offset, held)],
                [*map(_value, held)],
                held,
                _key,
                _time,
                attrgetter("headers"),
            )
            for at, held in found.items()
            if held
        ]

    def start(self, offsets: Mapping[int, int | None]) -> None:
        with _failures(self._settings):
            if not self._group:
                self._client.assign(list(map(self._place, offsets)))
            for place in self._client.assignment():
                # Another rebalance may have taken it already, which `assignment` will show.
                with suppress(ValueError, KeyError):
                    if place.partition not in offsets:
                        self._client.pause(place)
                        continue
                    if (offset := offsets[place.partition]) is None:
                        self._client.seek_to_beginning(place)
                    else:
                        self._client.seek(place, offset)
                    self._client.resume(place)

    def position(self, partition: int) -> int:
        with _failures(self._settings):
            offset = self._client.position(self._place(partition), _TIMEOUT_MS)
        return -1 if offset is None else int(offset)

    def note_progress(self, offsets: Mapping[int, int]) -> None:
        marks = {self._place(at): kafka.OffsetAndMetadata(to, "", -1) for at, to in offsets.items()}
        with suppress(KafkaError):
            self._client.commit_async(marks)

    def close(self) -> None:
        with suppress(KafkaError):
            self._client.close(autocommit=False, timeout_ms=_TIMEOUT_MS // 4)

    def _place(self, partition: int) -> Any:
        return kafka.TopicPartition(self._topic, partition)


class _Producer(Producer):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sent: list[Any] = []
        with _failures(settings):
            self._client = kafka.KafkaProducer(
                **_connection(settings),
                acks="all",
                metrics_enabled=False,
                linger_ms=LINGER_MS,
                batch_size=256 * 1024,
                max_block_ms=_TIMEOUT_MS,
                allow_auto_create_topics=False,
            )

    def send(self, topic: str, keys: Iterable[str | None], values: Iterable[bytes | None]) -> None:
        send = self._client.send
        with _failures(self._settings):
            self._sent += [
                send(topic, value, None if key is None else key.encode())
                for key, value in zip(keys, values, strict=True)
            ]

    def send_one(
        self, topic: str, key: bytes | None, value: bytes, headers: Sequence[tuple[str, bytes]]
    ) -> None:
        with _failures(self._settings):
            self._sent.append(self._client.send(topic, value, key, list(headers)))

    def flush(self) -> None:
        if not self._sent:
            return
        deadline = time.monotonic() + TIMEOUT
        with _failures(self._settings):
            self._client.flush(TIMEOUT)
            for future in self._sent:
                if not future.succeeded():
                    future.get(max(0.0, deadline - time.monotonic()))
        self._sent = []

    def close(self) -> None:
        try:
            self._client.close(timeout=0)
        except KafkaError:  # it flushes first, and gives up on closing if that times out
            self._client._sender.force_close()


def _connection(settings: Settings) -> dict[str, Any]:
    options: dict[str, Any] = {
        "bootstrap_servers": [each.strip() for each in settings.kafka_bootstrap.split(",")],
        "client_id": "adalloc",
        "bootstrap_timeout_ms": _TIMEOUT_MS // 2,
        "reconnect_backoff_max_ms": 2000,
        "metadata_max_age_ms": METADATA_AGE_MS,
        "security_protocol": settings.kafka_security_protocol,
    }
    if "SSL" in settings.kafka_security_protocol:
        try:
            options["ssl_context"] = ssl.create_default_context(cafile=settings.kafka_ca_file)
            if certificate := settings.kafka_cert_file:
                options["ssl_context"].load_cert_chain(certificate, settings.kafka_key_file)
        except OSError as error:
            raise InputError(f"cannot load the Kafka certificates: {error}") from None
    if "SASL" in settings.kafka_security_protocol and settings.kafka_sasl_password:
        options["sasl_mechanism"] = settings.kafka_sasl_mechanism
        options["sasl_plain_username"] = settings.kafka_sasl_username
        options["sasl_plain_password"] = settings.kafka_sasl_password.get_secret_value()
    return options


@contextmanager
def _failures(settings: Settings) -> Iterator[None]:
    try:
        yield
    except (KafkaError, OSError) as error:
        raise BrokerError(settings, error) from None
