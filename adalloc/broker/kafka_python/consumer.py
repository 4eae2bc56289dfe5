"""Reading with kafka-python."""

from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from contextlib import suppress
from operator import attrgetter
from typing import Any

import kafka
from kafka.errors import KafkaError

from adalloc.broker.base import FETCH_WAIT_MS, Consumer, Records
from adalloc.broker.kafka_python.link import TIMEOUT_MS, connect, failures
from adalloc.settings import Settings

_JOIN_WAIT_MS = 200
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
        self._given: Iterable[Any] | None = None  # the group's partitions; None in a rebalance
        self._joiner = futures.ThreadPoolExecutor(1, "joiner")
        self._joining: futures.Future[None] | None = None  # while set, it alone uses the client
        self._is_closing = False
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
                self._client.subscribe([topic], listener=_Listener(self._note))
                # It would join before it knows the topic's partitions, and be assigned none.
                with suppress(KafkaError):
                    self._client.beginning_offsets([self._place(0)], TIMEOUT_MS // 4)

    def poll(self, limit: int, wait: float) -> list[Records]:
        found = {}
        with failures(self._settings, f"reading {self._topic}: "):
            if self._joining is None:
                # This client sends its fetches only while it is given time to wait.
                found = self._client.poll(max(int(wait * 1000), 1), limit)
            elif futures.wait([self._joining], wait).done:
                joining, self._joining = self._joining, None
                joining.result()
        if self._group and not self.assignment.stable and self._joining is None:
            if (given := self._given) is None:
                self._joining = self._joiner.submit(self._join)
            else:
                self._rebalanced(given)
        return [_records(at.partition, held) for at, held in found.items() if held]

    def start(self, offsets: Mapping[int, int | None]) -> None:
        if self._joining:
            return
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
        if self._joining:
            return
        marks = {self._place(at): kafka.OffsetAndMetadata(to, "", -1) for at, to in offsets.items()}
        with suppress(KafkaError):
            self._client.commit_async(marks)

    def close(self) -> None:
        self._is_closing = True
        self._joiner.shutdown()
        with suppress(KafkaError):
            self._client.close(autocommit=False, timeout_ms=TIMEOUT_MS // 4)

    def _note(self, given: Iterable[Any] | None) -> None:
        """A loss shows at once, and a gain once `poll` has the client back."""
        self._given = given
        self._rebalanced(None)

    def _join(self) -> None:
        """The client drops a join that ends between two polls, and callers are busy then."""
        while self._given is None and not self._is_closing:
            self._client.poll(_JOIN_WAIT_MS, 1)

    def _place(self, partition: int) -> Any:
        return kafka.TopicPartition(self._topic, partition)


def _records(partition: int, messages: list[Any]) -> Records:
    offsets, values = list(map(_offset, messages)), list(map(_value, messages))
    return Records(partition, offsets, values, messages, _key, _time, _headers)
