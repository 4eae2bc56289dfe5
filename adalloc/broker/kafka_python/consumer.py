"""Reading with kafka-python."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

import kafka
from kafka.errors import KafkaError

from adalloc.broker.base import FETCH_WAIT_MS, Consumer, Records
from adalloc.broker.kafka_python.link import TIMEOUT_MS, connect, failures
from adalloc.settings import Settings

_JOIN_WAIT_MS = 50
_offset, _value = attrgetter("offset"), attrgetter("value")
_key, _time, _headers = map(attrgetter, ("key", "timestamp", "headers"))


class _Listener(kafka.ConsumerRebalanceListener):  # type: ignore[misc]
    """It runs on the client's I/O thread, where it must not block: so it only takes note."""

    def __init__(self, note: Callable[[Iterable[Any] | None], None]) -> None:
        self._note = note

    def on_partitions_revoked(self, _: Iterable[Any]) -> None:
        self._note(None)

    def on_partitions_assigned(self, assigned: Iterable[Any]) -> None:
        self._note(assigned)


class KafkaPythonConsumer(Consumer):
    def __init__(self, settings: Settings, topic: str, group: str | None) -> None:
        self._settings, self._topic, self._group = settings, topic, group
        with failures(settings):
            self._client = connect(
                kafka.KafkaConsumer,
                settings,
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
                    self._client.beginning_offsets([self._place(0)], TIMEOUT_MS // 4)

    def poll(self, limit: int, wait: float) -> list[Records]:
        # This client joins its group, and sends its fetches, only while it is given time to wait.
        least = 1 if self.assignment.stable or not self._group else _JOIN_WAIT_MS
        with failures(self._settings, f"reading {self._topic}: "):
            found = self._client.poll(max(int(wait * 1000), least), limit)
        return [_records(at.partition, held) for at, held in found.items() if held]

    def start(self, offsets: Mapping[int, int | None]) -> None:
        with failures(self._settings):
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
        with failures(self._settings):
            offset = self._client.position(self._place(partition), TIMEOUT_MS)
        return -1 if offset is None else int(offset)

    def note_progress(self, offsets: Mapping[int, int]) -> None:
        marks = {self._place(at): kafka.OffsetAndMetadata(to, "", -1) for at, to in offsets.items()}
        with suppress(KafkaError):
            self._client.commit_async(marks)

    def close(self) -> None:
        with suppress(KafkaError):
            self._client.close(autocommit=False, timeout_ms=TIMEOUT_MS // 4)

    def _place(self, partition: int) -> Any:
        return kafka.TopicPartition(self._topic, partition)


def _records(partition: int, messages: list[Any]) -> Records:
    offsets, values = list(map(_offset, messages)), list(map(_value, messages))
    return Records(partition, offsets, values, messages, _key, _time, _headers)
