"""The changes topic. An edit needs no Kafka: its changes wait in Redis for a worker or the API."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing

from adalloc.broker.base import Broker, BrokerError, Records
from adalloc.broker.scan import scan
from adalloc.ledger.redis.api import Leases
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.history import changes_from, drop_unsent, has_unsent, read_unsent

log = logging.getLogger(__name__)

PIECE_BYTES = 900_000  # under the limit that Kafka sets by default
_AT_ONCE = 200
_LEASE = "changes"
_TURN_SECONDS, _RETRY_SECONDS, _REMIND_SECONDS = 2.0, 10.0, 600.0


class ChangeRelay:
    """A change may be published twice, and is the same both times."""

    def __init__(self, broker: Broker, store: Store) -> None:
        self._broker, self._store, self._leases = broker, store, Leases(store)
        self._retry_at = self._remind_at = 0.0

    def publish(self) -> None:
        """Kafka's trouble is only logged."""
        if time.monotonic() < self._retry_at or not has_unsent(self._store):
            return
        if not self._leases.hold(_LEASE):
            return
        try:
            self._send()
        except BrokerError as error:
            self._retry_at = (now := time.monotonic()) + _RETRY_SECONDS
            if now >= self._remind_at:
                log.warning("changes wait in Redis, and a rebuild would lack them: %s", error)
                self._remind_at = now + _REMIND_SECONDS
        finally:
            self._leases.release(_LEASE)

    def _send(self) -> None:
        topic, until = self._broker.settings.changes_topic_name, time.monotonic() + _TURN_SECONDS
        self._broker.ensure_topics([topic])
        with closing(self._broker.producer()) as producer:
            while unsent := read_unsent(self._store, _AT_ONCE):
                producer.send(topic, *zip(*_records(unsent), strict=True))
                producer.flush()
                drop_unsent(self._store, unsent)
                if time.monotonic() > until:
                    return


class SplitChanges:
    """The parts of changes that were too large for one record, until all of each have come."""

    def __init__(self) -> None:
        self._by_change: dict[bytes, dict[int, bytes]] = defaultdict(dict)

    def joined(self, records: Records) -> Iterator[bytes]:
        """Each change that these records hold or complete, as JSON."""
        pieces = self._by_change
        for at, value in enumerate(records.values):
            match (records.key(at) or b"").split(b"/"):
                case [name, number, count] if number.isdigit() and count.isdigit():
                    pieces[name][int(number)] = value or b""
                    if len(pieces[name]) == int(count):
                        yield b"".join(piece for _, piece in sorted(pieces.pop(name).items()))
                case _ if value:
                    yield value


def read_published(broker: Broker) -> Iterator[bytes]:
    """Each change on the topic, as JSON, in any order and perhaps more than once."""
    pieces = SplitChanges()
    for records in scan(broker, broker.settings.changes_topic_name):
        yield from pieces.joined(records)


def _records(unsent: Sequence[bytes]) -> Iterator[tuple[str, bytes]]:
    """Keys and values. A change that is too large for one record goes in pieces."""
    for change, text in zip(changes_from(unsent), unsent, strict=True):
        starts = range(0, len(text), PIECE_BYTES)
        for number, start in enumerate(starts, 1):
            key = f"{change.id}/{number}/{len(starts)}" if len(starts) > 1 else str(change.id)
            yield key, text[start : start + PIECE_BYTES]
