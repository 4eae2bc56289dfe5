"""Writing with kafka-python."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import kafka
from kafka.errors import KafkaError

from adalloc.broker.base import LINGER_MS, TIMEOUT_SECONDS, Producer
from adalloc.broker.kafka_python.link import TIMEOUT_MS, connect, failures
from adalloc.settings import Settings


class KafkaPythonProducer(Producer):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._sent: dict[str, list[Any]] = defaultdict(list)  # futures, by topic
        self._client = connect(
            kafka.KafkaProducer,
            settings,
            acks="all",
            enable_idempotence=True,
            metrics_enabled=False,
            linger_ms=LINGER_MS,
            batch_size=256 * 1024,
            max_block_ms=TIMEOUT_MS,
            allow_auto_create_topics=False,
        )

    def send(self, topic: str, keys: Iterable[str | None], values: Iterable[bytes | None]) -> None:
        send = self._client.send
        with failures(self._settings, f"writing to {topic}: "):
            self._sent[topic] += [
                send(topic, value, None if key is None else key.encode())
                for key, value in zip(keys, values, strict=True)
            ]

    def send_one(
        self, topic: str, key: bytes | None, value: bytes, headers: Sequence[tuple[str, bytes]]
    ) -> None:
        with failures(self._settings, f"writing to {topic}: "):
            self._sent[topic].append(self._client.send(topic, value, key, list(headers)))

    def flush(self) -> None:
        if not self._sent:
            return
        deadline = time.monotonic() + TIMEOUT_SECONDS
        with suppress(KafkaError):  # a record's own future says what is wrong
            self._client.flush(TIMEOUT_SECONDS)
        for topic, futures in self._sent.items():
            with failures(self._settings, f"writing to {topic}: "):
                for future in futures:
                    if not future.succeeded():
                        future.get(max(0.0, deadline - time.monotonic()))
        self._sent.clear()

    def close(self) -> None:
        try:
            self._client.close(timeout=0)
        except KafkaError:  # it flushes first, and gives up on closing if that times out
            self._client._sender.force_close()
