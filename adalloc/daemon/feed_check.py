"""Foresee which of the events being fed the workers will refuse as `late` or `future`.

It is an estimate: it keeps one clock where the workers keep one for each partition.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import numpy as np

from adalloc.broker.base import Broker
from adalloc.broker.scan import scan
from adalloc.engine.clock import FAR, Clock
from adalloc.errors import AdallocError
from adalloc.formats.codecs import codec_for, make_codec
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.model.decision import Reason
from adalloc.model.periods import BEGINNING, DAY, HOUR, rfc3339
from adalloc.model.progress import Position, Progress, SourceName

log = logging.getLogger(__name__)

_TAIL_RECORDS = 200  # records of each partition


class FeedCheck:
    """Make it before anything is sent. It does without Redis or the topic if it must."""

    def __init__(self, broker: Broker) -> None:
        self.refused = Counter[str]()  # by reason
        self._settings = settings = broker.settings
        self._codec = make_codec(settings.input_format, settings.currency)
        self._closed, self._found_at = self._stream_time(broker)
        self._clock = Clock(self._found_at, self._found_at)

    def watching(
        self, chunks: Iterable[list[bytes]], warn: Callable[[str], None]
    ) -> Iterator[list[bytes]]:
        """The same chunks. `warn` hears of the first event for each reason, before it is sent."""
        for records in chunks:
            self._check(records, warn)
            yield records

    def _check(self, records: list[bytes], warn: Callable[[str], None]) -> None:
        arrivals, _ = self._codec.decode(records, lambda _: _now())
        screened = self._clock.screen(
            arrivals.request_time, closed=self._closed, ceiling=self._ceiling()
        )
        refused, readings, self._clock = screened.take(arrivals.request)
        for reason, cause in (Reason.LATE, self._why_late), (Reason.FUTURE, self._why_future):
            found = np.flatnonzero(refused == reason.value)
            if len(found) and not self.refused[reason.label]:
                name, when = arrivals.ids[found[0]], int(arrivals.time[found[0]])
                warn(
                    f"workers will refuse event {name[:80]}, dated {rfc3339(when)}, as "
                    f"{reason.label}: {cause(when, int(readings[found[0]]))}"
                )
            self.refused += Counter({reason.label: len(found)})

    def _why_late(self, when: int, clock: int) -> str:
        if when >= self._closed and when // DAY >= self._found_at // DAY - 1:
            return (
                f"the events sent before it had reached {rfc3339(clock)}. If the log is out of "
                "order, feed it with --order time"
            )
        if self._found_at > _now() + FAR:
            return (
                f"the stream's clock is in the future, at {rfc3339(self._found_at)}. If wrongly "
                "dated events moved it, run `adalloc ledger reset-clock`"
            )
        return (
            f"the stream has already reached {rfc3339(max(self._found_at, self._closed))}. Use "
            "`adalloc replay` for an old log, or give it a namespace and topics of its own"
        )

    def _why_future(self, when: int, clock: int) -> str:
        if when <= self._ceiling():
            return "it is hours ahead of the events around it, so its time is probably wrong"
        return (
            f"that is more than {self._settings.max_hours_ahead} hours from now. Check the unit "
            "and the zone of its time; for made-up days, raise ADALLOC_MAX_HOURS_AHEAD"
        )

    def _stream_time(self, broker: Broker) -> tuple[int, int]:
        """Before when the ledger is closed, and the clock once the topic has been served."""
        settings, closed, clock = self._settings, BEGINNING, BEGINNING
        positions: dict[SourceName, Position] = {}
        try:
            with closing(Store(settings, timeout=1)) as store:
                snapshot = read_snapshot(store)
            closed, positions = snapshot.closed, dict(snapshot.positions)
            clock = Progress(positions).confirmed
        except AdallocError as error:
            log.debug("judging by the topic alone: %s", error)
        try:
            codec = codec_for(settings) if settings.schema_registry_url else self._codec
            for records in scan(
                broker, settings.impressions_topic, _TAIL_RECORDS, skip_leaderless=True
            ):
                served = positions.get(records.partition, Position()).next_offset
                waiting = records[int(np.searchsorted(records.offsets, served)) :]
                arrivals, _ = codec.decode(waiting.values, waiting.time, waiting.headers)
                screened = Clock().screen(arrivals.time, ceiling=self._ceiling())
                clock = max(clock, screened.clock.time)
        except AdallocError as error:
            if not positions:
                log.warning("cannot tell whether these events are late for the stream: %s", error)
        return closed, clock

    def _ceiling(self) -> int:
        return _now() + self._settings.max_hours_ahead * HOUR


def _now() -> int:
    return time.time_ns() // 1_000_000
