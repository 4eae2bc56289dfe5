"""A thread that keeps an eye on Kafka, since a consumer is as silent in an outage as in a lull."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping

from adalloc.broker import open_broker
from adalloc.broker.base import Broker, Extent
from adalloc.daemon.partition import Gap
from adalloc.errors import AdallocError
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.metrics import Meters
from adalloc.settings import Settings

log = logging.getLogger(__name__)

_INTERVAL = 2.0


class Watch(threading.Thread):
    """`doubts` rises when the worker should check its footing again."""

    def __init__(
        self,
        settings: Settings,
        health: Health,
        meters: Meters,
        committed: Callable[[], Mapping[int, int]],
    ) -> None:
        super().__init__(name="watch", daemon=True)
        self._settings, self._health, self._meters = settings, health, meters
        self._committed = committed
        self.doubts = 0
        self.gaps: deque[Gap] = deque(maxlen=1000)
        self._extents: dict[int, Extent] = {}
        self._identity: str | None = None
        self._was_away = False

    def run(self) -> None:
        with open_broker(self._settings) as broker:
            while not self._health.stopping.is_set():
                try:
                    self.look(broker)
                except AdallocError as error:
                    self._health.report(str(error), part="kafka")
                    self._was_away = True
                    broker.close()
                else:
                    self._health.report(None, part="kafka")
                self._health.stopping.wait(_INTERVAL)

    def lag(self) -> dict[int, int]:
        extents = self._extents
        return {
            at: max(0, extents[at].end - max(offset, extents[at].first))
            for at, offset in self._committed().items()
            if at in extents
        }

    def look(self, broker: Broker) -> None:
        topic = self._settings.impressions_topic
        gaps = [self.gaps.popleft() for _ in range(len(self.gaps))]
        extents, identity = broker.extents(topic), broker.identity(topic)
        shrunk = any(extents.get(at, (0, -1))[1] < was.end for at, was in self._extents.items())
        if shrunk or self._was_away or self._identity not in (None, identity):
            self.doubts += 1
        self._extents, self._identity, self._was_away = extents, identity, False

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
