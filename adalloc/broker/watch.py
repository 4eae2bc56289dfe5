"""A thread that keeps an eye on Kafka, since a consumer is as silent in an outage as in a lull."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import closing, suppress

from adalloc.broker import open_broker
from adalloc.broker.base import Broker, Extent, Gap
from adalloc.broker.changes import ChangeRelay
from adalloc.broker.publish import send_unsent
from adalloc.broker.relay import Relay
from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_INTERVAL_SECONDS = 2.0
_STALLED_AFTER_SECONDS = 60  # longer than the timeouts of one step add up to


class Watch(threading.Thread):
    """It measures lag, sends what waits in Redis for Kafka, and may set `must_verify`."""

    def __init__(self, settings: Settings, health: Health, meters: Meters) -> None:
        super().__init__(name="watch", daemon=True)
        self._settings, self._health, self._meters = settings, health, meters
        self.must_verify = threading.Event()  # the topic may have changed under the worker
        self.reads_notices = False
        # When it last asked, and where each partition of the notices ended: 0 if it was empty.
        self.notice_ends: tuple[float, dict[int, int | None]] = (-math.inf, {})
        self.gaps: deque[Gap] = deque(maxlen=1000)
        self._extents: dict[int, Extent] = {}  # as last seen
        self._leaderless: set[int] = set()
        self._identity: str | None = None
        self._was_away = False

    def run(self) -> None:
        with open_broker(self._settings) as broker, closing(Store(self._settings)) as store:
            relay, changes = Relay(broker, store), ChangeRelay(broker, store)
            while not self._health.stopping.is_set():
                self._health.report_stall(_STALLED_AFTER_SECONDS)
                try:
                    self.look(broker)
                except AdallocError as error:
                    self._health.report(str(error), part="kafka")
                    self._was_away = True
                    broker.close()
                else:
                    self._health.report(None, part="kafka")
                    with suppress(AdallocError):  # the worker reports Redis's outages
                        self._health.report(send_unsent(broker, store), "dead", logging.ERROR)
                        relay.publish()
                        relay.close()
                        changes.publish()
                self._health.stopping.wait(_INTERVAL_SECONDS)

    def lag(self, committed: Mapping[int, int]) -> dict[int, int]:
        """It counts the records that an open transaction holds back."""
        extents = self._extents
        return {
            at: max(0, extents[at].high_watermark - max(offset, extents[at].first))
            for at, offset in committed.items()
            if at in extents
        }

    def look(self, broker: Broker) -> None:
        topic = self._settings.impressions_topic
        gaps = [self.gaps.popleft() for _ in range(len(self.gaps))]
        found, identity = broker.known_extents(topic), broker.identity(topic)
        before, leaderless = self._extents, {at for at, each in found.items() if not each}
        extents = {at: seen for at, each in found.items() if (seen := each or before.get(at))}
        shrunk = any(at not in extents or extents[at].end < was.end for at, was in before.items())
        is_back = self._was_away or self._leaderless - leaderless
        if shrunk or is_back or self._identity not in (None, identity):
            self.must_verify.set()
        self._extents, self._identity, self._was_away = extents, identity, False
        self._leaderless, listed = leaderless, ", ".join(map(str, sorted(leaderless)))
        trouble = f"Kafka has no leader for {topic} partition {listed}; any others are served"
        self._health.report(trouble if leaderless else None, part="leaders")

        if self.reads_notices:
            self._look_at_notices(broker)
        self._report_lost(gaps)

    def _look_at_notices(self, broker: Broker) -> None:
        asked_at, found = time.monotonic(), broker.known_extents(self._settings.notices_topic)
        ends = {at: _end(each) if each else None for at, each in found.items()}
        self.notice_ends = asked_at, ends

    def _report_lost(self, gaps: list[Gap]) -> None:
        topic, extents = self._settings.impressions_topic, self._extents
        for partition, after, missing in gaps:
            if (
                partition in extents
                and (lost := min(missing, extents[partition].first - after)) > 0
            ):
                self._meters[metrics.LOST_RECORDS].inc(lost)
                log.error(
                    "%s partition %d: retention deleted %d offsets from %d on before they were "
                    "read; they have no decisions, and serving goes on",
                    *(topic, partition, lost, after),
                )


def _end(extent: Extent) -> int:
    return extent.high_watermark if extent.high_watermark > extent.first else 0
