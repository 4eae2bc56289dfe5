"""Publish records to the impressions topic, keyed as exact frequency caps and repeats need."""

import time
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import msgspec

from adalloc.broker.base import Broker
from adalloc.model.event import is_placeholder_user

_AT_ONCE = 20_000
_TICKS_A_SECOND = 50


class _Keys(msgspec.Struct):
    id: Any = None
    user: Any = None


_decode = msgspec.json.Decoder(_Keys).decode


def key_of(record: bytes) -> str | None:
    """The user if there is one, or else the event's id."""
    try:
        keys = _decode(record)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    user = keys.user.get("id") if isinstance(keys.user, dict) else keys.user  # as in OpenRTB
    key = keys.id if user is None or is_placeholder_user(str(user)) else user
    return str(key)[:256] if isinstance(key, str | int) else None


def feed(broker: Broker, chunks: Iterable[list[bytes]], rate: float | None = None) -> Iterator[int]:
    """Yields how many records Kafka has acknowledged so far. `rate` is in records a second."""
    topic = broker.settings.impressions_topic
    broker.ensure_topics([topic])
    step = _AT_ONCE if rate is None else max(1, min(_AT_ONCE, int(rate / _TICKS_A_SECOND)))
    sent, started = 0, time.monotonic()
    with closing(broker.producer()) as producer:
        for chunk in chunks:
            for first in range(0, len(chunk), step):
                if rate is not None:
                    time.sleep(max(0.0, started + sent / rate - time.monotonic()))
                records = chunk[first : first + step]
                producer.send(topic, map(key_of, records), records)
                producer.flush()
                sent += len(records)
                yield sent
