"""Publish the backlogs that API processes leave in Redis. Workers adopt those of the dead."""

import logging
import time

from adalloc.broker.base import Broker, BrokerError
from adalloc.broker.publish import Publisher
from adalloc.engine.outbox import outbox_from
from adalloc.ledger.redis.api import Leases, backlog_sizes, drop_oldest, read_oldest
from adalloc.ledger.redis.connection import Store

log = logging.getLogger(__name__)

_TURN_SECONDS = 5.0  # that one backlog may keep the others, and the caller, waiting
_ROUND_BYTES, _MOST_OUTBOXES = 2_000_000, 1000


class Relay:
    """It makes no producer until there is something to send."""

    def __init__(self, broker: Broker, store: Store) -> None:
        self._broker, self._store, self._leases = broker, store, Leases(store)
        self._publisher: Publisher | None = None
        self._failing_since: float | None = None
        self.waiting = 0  # bytes in all backlogs, at the last look

    @property
    def stalled_for(self) -> float:
        """In seconds."""
        return 0 if (since := self._failing_since) is None else time.monotonic() - since

    def publish(self, own: str | None = None) -> None:
        """This process's backlog, and any that nobody leases. Kafka's trouble is only logged."""
        sizes = backlog_sizes(self._store)
        self.waiting = sum(sizes.values())
        if not sizes:  # another process may have sent it
            self._failing_since = None
        try:
            for source in sizes:
                if source == own:
                    self._drain(source, is_adopted=False)
                elif self._leases.hold(source):
                    log.info("publishing what %s left: %d bytes", source, sizes[source])
                    try:
                        self._drain(source, is_adopted=True)
                    finally:
                        self._leases.release(source)
        except BrokerError as error:
            if self._failing_since is None:
                log.warning("the API's decisions wait in Redis: %s", error)
                self._failing_since = time.monotonic()
            self.close()

    def close(self) -> None:
        if self._publisher:
            self._publisher.close()
        self._publisher = None

    def _drain(self, source: str, is_adopted: bool) -> None:
        until, count = time.monotonic() + _TURN_SECONDS, 50
        while stored := read_oldest(self._store, source, count):
            self._send(stored)
            drop_oldest(self._store, source, stored)
            if len(stored) < count or time.monotonic() > until:
                return
            if is_adopted and not self._leases.hold(source):
                return
            count = min(1 + count * _ROUND_BYTES // sum(map(len, stored)), _MOST_OUTBOXES)

    def _send(self, stored: list[bytes]) -> None:
        self._publisher = self._publisher or Publisher(self._broker, self._store)
        for outbox in map(outbox_from, stored):
            self._publisher.send(outbox, outbox.ids())
        self._publisher.flush()
        if self._failing_since is not None:
            log.info("Kafka takes the API's decisions again")
        self._failing_since = None
