"""Follow one topic from where the facts left it, and note any records that it lost meanwhile."""

import logging
import time
from collections.abc import Iterator

from adalloc.broker.base import TIMEOUT, Broker, BrokerError, Consumer, Records
from adalloc.broker.scan import too_short
from adalloc.reports.manifest import Gap, Manifest

log = logging.getLogger(__name__)

_AT_ONCE, _WAIT_SECONDS = 20_000, 0.2


class Follower:
    """It joins no group: the manifest has the offsets. It adds gaps there, but moves no offset.

    To read a record again is harmless, since rows are looked up before they are added.
    """

    def __init__(self, broker: Broker, topic: str, manifest: Manifest, reread: bool = False):
        self._broker, self.topic, self._manifest = broker, topic, manifest
        self.offsets = dict(manifest.offsets.get(topic, {}))  # the next to read
        self.is_at_end = False
        self._reread = reread
        self._reader: Consumer | None = None
        self._assigned: set[int] = set()
        self._published_to: dict[int, int] = {}

    @property
    def published_to(self) -> int:
        """Nothing that is still to be read was published before this time."""
        return min(self._published_to.values(), default=time.time_ns() // 1_000_000)

    def read(self, most: int) -> Iterator[Records]:
        """What the topic holds now, up to about so many records. A missing topic holds none."""
        looked_at, heard = time.time_ns() // 1_000_000, time.monotonic()
        ends = self._look()
        while (unread := self._unread(ends)) and most > 0:
            assert self._reader
            for records in self._reader.poll(_AT_ONCE, _WAIT_SECONDS):
                at, offsets = records.partition, records.offsets
                # Only adalloc writes these topics, and without transactions, so a jump is a loss.
                if offsets[-1] + 1 - max(self.offsets[at], offsets[0]) > len(offsets):
                    self._note_gap(at, "some were deleted, as by compaction")
                elif offsets[0] > self.offsets[at]:
                    self._note_gap(at, f"those before offset {offsets[0]} were deleted")
                self.offsets[at] = offsets[-1] + 1
                self._published_to[at] = records.time(-1) or self._published_to[at]
                most, heard = most - len(records), time.monotonic()
                yield records
            if time.monotonic() - heard > 3 * TIMEOUT:
                cause = f"partition {min(unread)} of {self.topic} stopped short of its end"
                raise BrokerError(self._broker.settings, cause)
        self._published_to |= dict.fromkeys(ends.keys() - unread, looked_at)
        self.is_at_end = not unread

    def end_gap(self, partition: int, ts: int) -> None:
        """Say about when the events were that have just been read from this partition."""
        for gap in self._manifest.gaps:
            if (gap.topic, gap.partition, gap.before_ts) == (self.topic, partition, None):
                gap.before_ts = ts

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader, self._assigned = None, set()

    def _unread(self, ends: dict[int, int]) -> set[int]:
        behind = {at for at, end in ends.items() if self.offsets[at] < end}
        return {at for at in behind if not self._reader or self._reader.position(at) < ends[at]}

    def _look(self) -> dict[int, int]:
        """Where each partition ends. The reader is set to follow them all."""
        broker, manifest, topic = self._broker, self._manifest, self.topic
        if not (extents := broker.extents(topic)):
            self._published_to = {}
            return {}
        known, found = manifest.topic_ids.get(topic), broker.identity(topic)
        lost = list(self.offsets) if known and found and known != found else []
        if not lost and any(extents[at].end < self.offsets.get(at, 0) for at in extents):
            lost = too_short(broker, topic, self.offsets)
        manifest.topic_ids[topic] = found or known
        for at in lost:
            self._note_gap(at, "it was made again, or has lost its end")
            del self.offsets[at]
            self.close()
        for at, extent in extents.items():
            self._published_to.setdefault(at, manifest.published_to)
            if self.offsets.setdefault(at, 0) < extent.first:
                self._note_gap(at, f"those before offset {extent.first} were deleted")
                self.offsets[at] = extent.first
                self.close()
            if self._reread:
                self.offsets[at] = extent.first
        self._reread = False
        if self._assigned != extents.keys():
            self.close()
            self._reader, self._assigned = broker.reader(topic), set(extents)
            self._reader.start({at: self.offsets[at] for at in extents})
        return {at: each.end for at, each in extents.items()}

    def _note_gap(self, partition: int, cause: str) -> None:
        gap = Gap(self.topic, partition, after_ts=self._manifest.complete_to)
        if gap not in self._manifest.gaps:
            self._manifest.gaps.append(gap)
        log.error("the facts lack records of %s partition %d: %s", self.topic, partition, cause)
