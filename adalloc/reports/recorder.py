"""`adalloc record`: copy the decisions, charges and changes topics into the facts.

Each turn reads, adds the rows that the facts lack, and commits them with the offsets. It needs no
Redis, and nothing that serves waits for it.
"""

import gc
import logging
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from statistics import median_low

import pyarrow as pa

from adalloc.broker import open_broker
from adalloc.broker.base import TIMEOUT_SECONDS, Broker, BrokerError, Consumer, Records
from adalloc.broker.changes import SplitChanges
from adalloc.broker.scan import too_short
from adalloc.errors import UnavailableError
from adalloc.model.history import Change
from adalloc.model.periods import DAY
from adalloc.monitor import metrics
from adalloc.monitor.health import Health
from adalloc.monitor.http import health_routes, listening
from adalloc.monitor.metrics import Meters
from adalloc.reports.changes import change_row, change_table
from adalloc.reports.manifest import LostRange, Manifest
from adalloc.reports.rows import (
    ChargeRecord,
    DecisionRecord,
    Record,
    charge_rows,
    decision_rows,
    decoded,
    sale_rows,
    stacked,
)
from adalloc.reports.schema import Table
from adalloc.reports.storage import open_storage
from adalloc.reports.writer import Writer
from adalloc.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_PORT = 9467
MOST_ROWS = 250_000  # of one topic in one turn, which bounds the recorder's memory
# A decision may reach Kafka after its charge, if the process that made it was killed. This is
# longer than it takes another to publish it.
WAIT_SECONDS = 120.0
_TIDY_SECONDS = 900
_SETTLED_AFTER_MS = 3 * DAY
_IDLE_SECONDS = 3600  # after which a silent source no longer keeps a month open

_RECORDS_A_READ, _WAIT_SECONDS = 20_000, 0.2


def record(settings: Settings, health: Health) -> None:
    """A server that is unreachable at the start is an error. Later it is waited for."""
    meters = Meters("recorder")
    with ExitStack() as stack:
        storage = stack.enter_context(open_storage(settings.facts, settings))
        broker = stack.enter_context(open_broker(settings))
        broker.brokers()
        stack.enter_context(
            listening(settings.http_address, DEFAULT_PORT, health_routes(health, meters))
        )
        writer = stack.enter_context(closing(Writer(storage, settings.namespace)))
        log.info("recording to %s, through %s", storage.place, broker.client)
        meters[metrics.RECORDER_LAG].set_function(lambda: writer.manifest.lag_seconds or 0)
        meters[metrics.RECORDER_GAPS].set_function(lambda: len(writer.manifest.gaps))
        gc.set_threshold(200_000)  # records make many short-lived objects and no cycles
        for outcome in ("read", "foreign"):
            meters[metrics.RECORDED].labels(outcome)
        has_failed = False
        while not health.stopping.is_set():
            try:
                if has_failed:
                    broker.brokers()
                    writer.open()
                _keep_recording(FactsRecorder(broker, writer, meters), settings, health)
            except UnavailableError as error:
                has_failed = True
                broker.close()
                health.back_off(str(error))
    log.info("stopped")


def _keep_recording(recorder: "FactsRecorder", settings: Settings, health: Health) -> None:
    with closing(recorder):
        while not health.stopping.is_set():
            due = time.monotonic() + settings.facts_interval
            is_caught_up = recorder.turn()
            health.report(None)
            if is_caught_up:
                health.stopping.wait(due - time.monotonic())


class TopicReader:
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
            for records in self._reader.poll(_RECORDS_A_READ, _WAIT_SECONDS):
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
            if time.monotonic() - heard > 3 * TIMEOUT_SECONDS:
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
        gap = LostRange(self.topic, partition, after_ts=self._manifest.complete_to)
        if gap not in self._manifest.gaps:
            self._manifest.gaps.append(gap)
        log.error("the facts lack records of %s partition %d: %s", self.topic, partition, cause)


class FactsRecorder:
    """After any error, close it, open the writer again and make another."""

    def __init__(self, broker: Broker, writer: Writer, meters: Meters) -> None:
        self._broker, self._writer, self._meters = broker, writer, meters
        settings, manifest = broker.settings, writer.manifest
        manifest.notice_hours = settings.notice_hours
        self._decisions = TopicReader(broker, settings.decisions_topic, manifest)
        self._charges = TopicReader(broker, settings.charges_topic, manifest)
        # From its start, since a change may come in pieces on both sides of any offset.
        self._changes = TopicReader(broker, settings.changes_topic_name, manifest, reread=True)
        self._change_ids, self._pieces = writer.change_ids(), SplitChanges()
        # Charges whose decisions have not been read, and sales whose clicks have not.
        self._waiting: dict[Table, pa.Table] = {"charges": stacked([]), "sales": stacked([])}
        self._waiting_since = math.inf
        self._clocks: dict[str, tuple[int, float]] = {}  # by source: its time, and when it spoke
        self._tidy_at = 0.0

    def turn(self) -> bool:
        """Returns whether it has read all that was published."""
        writer, manifest = self._writer, self._writer.manifest
        followers = self._changes, self._charges, self._decisions
        # 1. Charges are read before decisions, so that nearly all find theirs at once.
        self._add_changes()
        self._read_charges()
        self._add_decisions()
        self._add_charges()

        # 2. While any charge waits, that topic's offsets stay, and a restart reads it again.
        is_waiting = any(map(len, self._waiting.values()))
        for each in followers:
            if not (is_waiting and each is self._charges):
                manifest.offsets[each.topic] = dict(each.offsets)
        manifest.published_to = min(each.published_to for each in followers)
        is_caught_up = all(each.is_at_end for each in followers)
        if is_caught_up and not is_waiting:
            self._note_complete()

        # 3. The rows count, and the offsets move, in one step.
        writer.commit()
        settled_before = 0
        if time.monotonic() >= self._tidy_at:
            settled_before = manifest.last_ts - _SETTLED_AFTER_MS
            self._meters[metrics.RECORDER_RETENTION].set(self._retention_seconds())
            self._tidy_at = time.monotonic() + _TIDY_SECONDS
        writer.merge(settled_before)
        writer.commit()
        return is_caught_up

    def close(self) -> None:
        for each in (self._changes, self._charges, self._decisions):
            each.close()

    def _add_changes(self) -> None:
        rows = []
        for records in self._changes.read(MOST_ROWS):
            for change in decoded(Change, list(self._pieces.joined(records)), self._changes.topic):
                self._changes.end_gap(records.partition, change.ts)
                if change.id not in self._change_ids and (row := change_row(change)):
                    self._change_ids.add(change.id)
                    rows.append(row)
        self._writer.add_changes(change_table(rows))

    def _read_charges(self) -> None:
        """In a backlog, charges that are ahead of the decisions hold up the rest."""
        is_ahead = len(self._waiting["charges"]) and not self._decisions.is_at_end
        room = 0 if is_ahead else MOST_ROWS - sum(map(len, self._waiting.values()))
        charges, sales = [self._waiting["charges"]], [self._waiting["sales"]]
        for records in self._records(self._charges, ChargeRecord, room):
            charges.append(charge_rows(records))
            sales.append(sale_rows(records))
        self._waiting = {"charges": stacked(charges), "sales": stacked(sales)}

    def _add_decisions(self) -> None:
        runs = self._records(self._decisions, DecisionRecord, MOST_ROWS)
        rows = self._writer.unrecorded("decisions", stacked(list(map(decision_rows, runs))))
        self._writer.add_decisions(rows)
        for each in rows.group_by("source").aggregate([("ts", "max")]).to_pylist():
            if each["ts_max"] is not None:
                self._clocks[each["source"]] = each["ts_max"], time.monotonic()

    def _add_charges(self) -> None:
        """What has waited too long, or fills the room, is added without its attributes."""
        is_due = time.monotonic() - self._waiting_since >= WAIT_SECONDS
        is_full = sum(map(len, self._waiting.values())) >= MOST_ROWS
        may_wait = not (self._decisions.is_at_end and (is_due or is_full))
        for table, rows in self._waiting.items():
            fresh = self._writer.unrecorded(table, rows)
            self._waiting[table] = self._writer.add_joined(table, fresh, may_wait)
        if not any(map(len, self._waiting.values())):
            self._waiting_since = math.inf
        elif self._decisions.is_at_end:
            self._waiting_since = min(self._waiting_since, time.monotonic())

    def _records(self, topic: TopicReader, kind: type[Record], most: int) -> Iterator[list[Record]]:
        """Yield the topic's records that are adalloc's, in lists long enough to convert quickly."""
        counter, found = self._meters[metrics.RECORDED], []
        for records in topic.read(most):
            found += (ours := decoded(kind, records.values, topic.topic))
            counter.labels("read").inc(len(ours))
            counter.labels("foreign").inc(len(records) - len(ours))
            if ours and self._writer.manifest.gaps:
                topic.end_gap(records.partition, median_low(each.ts for each in ours))
            if len(found) >= MOST_ROWS // 20:
                yield found
                found = []
        if found:
            yield found

    def _note_complete(self) -> None:
        """Up to the clock of the slowest source: one in a backlog has older events to decide."""
        manifest, since = self._writer.manifest, time.monotonic() - _IDLE_SECONDS
        clocks = [ts for ts, heard in self._clocks.values() if heard >= since]
        manifest.complete_to = max(manifest.complete_to, min(clocks, default=manifest.last_ts))
        for gap in manifest.gaps:
            if gap.before_ts is None and manifest.last_ts:
                gap.before_ts = manifest.last_ts

    def _retention_seconds(self) -> float:
        """The shorter of the two topics'. It is infinite if this user may not see them."""
        topics = filter(self._broker.partitions, (self._decisions.topic, self._charges.topic))
        kept = [int(self._broker.config(each).get("retention.ms", -1)) for each in topics]
        return min((each / 1000 for each in kept if each >= 0), default=math.inf)
