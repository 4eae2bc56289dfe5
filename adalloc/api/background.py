"""What no request waits for: publishing to Kafka, and expiring holds."""

import logging
import threading
import time

from adalloc.api.source import ApiSource
from adalloc.broker import open_broker
from adalloc.broker.base import BrokerError
from adalloc.broker.changes import ChangeRelay
from adalloc.broker.expiry import stream_time
from adalloc.broker.relay import Relay
from adalloc.engine.commit import Snapshot
from adalloc.engine.rules import Rules
from adalloc.engine.service import AllocationService
from adalloc.errors import UnavailableError
from adalloc.ledger.redis.commit import RedisLedger
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.notice import notices_source
from adalloc.monitor import metrics
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_AFTER_A_FAILURE_SECONDS = 5.0
_PUBLISH_EVERY_SECONDS = 0.2
_EXPIRE_EVERY_SECONDS = 2.0
_LAST_PUBLISH_SECONDS = 5.0


class Background(threading.Thread):
    def __init__(self, settings: Settings, source: ApiSource, meters: Meters) -> None:
        super().__init__(name="background", daemon=True)
        self._settings, self._source, self._finishing = settings, source, threading.Event()
        self._broker, self._store = open_broker(settings), Store(settings)
        self._relay = Relay(self._broker, self._store)
        self._changes = ChangeRelay(self._broker, self._store)
        self._has_seen_notices = False
        meters[metrics.API_BACKLOG].set_function(lambda: self._relay.waiting)
        meters[metrics.API_STALLED].set_function(lambda: self._relay.stalled_for)

    def run(self) -> None:
        is_last, expired_at = False, time.monotonic()
        while not is_last:
            is_last = self._finishing.wait(_PUBLISH_EVERY_SECONDS)
            try:
                self._relay.publish(self._source.name)
                if not self._relay.stalled_for:
                    self._changes.publish()
                if not is_last and time.monotonic() - expired_at > _EXPIRE_EVERY_SECONDS:
                    expired_at = time.monotonic()
                    self._expire_holds()
            except UnavailableError:
                pass  # the committer reports Redis's outages
            except Exception:
                log.exception("publishing or expiry failed, and will be tried again")
                self._finishing.wait(_AFTER_A_FAILURE_SECONDS)
        self._relay.close()
        self._broker.close()
        self._store.close()

    def finish(self) -> None:
        """What Kafka does not take soon is left for another process."""
        self._finishing.set()
        self.join(_LAST_PUBLISH_SECONDS)

    def _expire_holds(self) -> None:
        """Expire holds, so that a deployment needs no worker. One that reads notices does it
        too."""
        snapshot = read_snapshot(self._store)
        if not snapshot.has_held or (now := stream_time(snapshot)) is None:
            return
        ledger = RedisLedger(self._store)
        if not self._may_notices_wait(snapshot) and ledger.expired_holds(now, 1):
            rules = Rules(self._source.rules.laid_out)
            rules.lifetimes = self._source.rules.lifetimes
            service, until = AllocationService(ledger, rules, snapshot), time.monotonic() + 1
            while service.expire_holds(now) and time.monotonic() < until:
                pass

    def _may_notices_wait(self, snapshot: Snapshot) -> bool:
        """Whether the topic may hold unread notices. While Kafka is away it may, unless none has
        ever come that way."""
        try:
            extents = self._broker.extents(self._settings.notices_topic)
        except BrokerError:
            self._broker.close()
            return self._has_seen_notices or any(
                str(name).startswith("notices") for name in snapshot.positions
            )
        self._has_seen_notices = any(each.high_watermark for each in extents.values())
        return any(
            each.high_watermark > max(each.first, snapshot.position(notices_source(at)).next_offset)
            for at, each in extents.items()
        )
