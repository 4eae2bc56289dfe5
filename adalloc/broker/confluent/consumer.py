"""Reading with librdkafka."""

import logging
import threading
from collections.abc import Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any

import confluent_kafka
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from adalloc.broker.base import FETCH_WAIT_MS, TIMEOUT_SECONDS, Consumer, Records
from adalloc.broker.confluent.link import Link, look_up
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_CLOSE_WAIT_SECONDS = TIMEOUT_SECONDS / 2
_message: Any = Message  # for its unbound methods, which `map` calls without a Python step


class ConfluentConsumer(Consumer):
    def __init__(self, settings: Settings, topic: str, group: str | None) -> None:
        self._topic = topic
        # The client looks for the group's coordinator even if it never joins.
        self._harmless = () if group else (KafkaError.GROUP_AUTHORIZATION_FAILED,)
        self._link = Link(settings)
        options = {
            "group.id": group or settings.group,  # required, though only `subscribe` joins
            "group.protocol": "classic",  # KIP-848's takes its timeouts from the broker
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
        self._client = self._link.connect(confluent_kafka.Consumer, options)
        with self._link.failures():
            if group:
                self._client.subscribe([topic], on_assign=self._assigned, on_revoke=self._revoked)
            else:
                look_up(self._client, topic)

    def poll(self, limit: int, wait: float) -> list[Records]:
        with self._link.failures(about=f"reading {self._topic}: "):
            if (first := self._client.poll(wait)) is None:
                return []
            # `consume` with a timeout would wait for the batch to fill.
            messages = [first, *(self._client.consume(limit - 1, 0) if limit > 1 else ())]
            if errors := list(filter(None, map(_message.error, messages))):
                if grave := [each for each in errors if each.code() not in self._harmless]:
                    raise KafkaException(grave[0])
                messages = [each for each in messages if not each.error()]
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
        """The client can wait for ever if it closes in a rebalance, and takes no timeout."""
        closer = threading.Thread(target=self._close, name="closer", daemon=True)
        closer.start()
        closer.join(_CLOSE_WAIT_SECONDS)
        if closer.is_alive():
            log.warning("the reader of %s has not closed: going on without it", self._topic)

    def _close(self) -> None:
        with suppress(KafkaException):
            self._client.close()

    def _assigned(self, client: Any, partitions: list[Any]) -> None:
        client.assign([])  # nothing is fetched until `start` says from where
        self._rebalanced(partitions)

    def _revoked(self, *_: object) -> None:
        self._rebalanced(None)

    def _places(self, offsets: Mapping[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, *each) for each in offsets.items()]


def _records(partition: int, messages: list[Any]) -> Records:
    offsets, values = list(map(_message.offset, messages)), list(map(_message.value, messages))
    return Records(partition, offsets, values, messages, _message.key, _time, _message.headers)


def _time(message: Any) -> int:
    return int(message.timestamp()[1])
