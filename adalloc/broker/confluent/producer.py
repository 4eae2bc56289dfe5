"""Writing with librdkafka."""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import confluent_kafka
from confluent_kafka import KafkaException

from adalloc.broker.base import LINGER_MS, TIMEOUT_SECONDS, BrokerError, Producer
from adalloc.broker.confluent.link import Link, look_up
from adalloc.settings import Settings

_POLL_SECONDS = 0.25  # between looks for a refusal, while other records are awaited


class ConfluentProducer(Producer):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._link = Link(settings)
        self._failed: dict[str, Any] = {}  # the first error of each topic
        self._met: set[str] = set()
        self._unflushed: set[str] = set()
        failed = self._failed
        options = {
            "enable.idempotence": True,
            "linger.ms": LINGER_MS,
            "partitioner": "murmur2_random",
            "queue.buffering.max.messages": 0,  # no limit: every batch is flushed before the next
            "delivery.report.only.error": True,
            "on_delivery": lambda error, record: failed.setdefault(record.topic(), error),
        }
        self._client = self._link.connect(confluent_kafka.Producer, options)

    def send(self, topic: str, keys: Iterable[str | None], values: Iterable[bytes | None]) -> None:
        with self._link.failures(about=f"writing to {topic}: "):
            self._meet(topic)
            deque(map(self._client.produce, repeat(topic), values, keys), maxlen=0)

    def send_one(
        self, topic: str, key: bytes | None, value: bytes, headers: Sequence[tuple[str, bytes]]
    ) -> None:
        with self._link.failures(about=f"writing to {topic}: "):
            self._meet(topic)
            self._client.produce(topic, value, key, headers=list(headers))

    def flush(self) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        about = f"writing to {' and '.join(sorted(self._unflushed))}: "
        with self._link.failures(about=about):
            while (waiting := self._client.flush(_POLL_SECONDS)) and not self._failed:
                if time.monotonic() > deadline:
                    cause = f"{about}{waiting:,} records are not acknowledged"
                    raise BrokerError(self._settings, cause)
        for topic, error in self._failed.items():
            raise BrokerError(self._settings, f"writing to {topic}: {error.str()}")
        self._unflushed.clear()

    def close(self) -> None:
        with suppress(KafkaException, BrokerError):
            self._client.purge()
            self._client.flush(0)

    def _meet(self, topic: str) -> None:
        self._unflushed.add(topic)
        if topic not in self._met:
            self._met.add(topic)
            look_up(self._client, topic)
