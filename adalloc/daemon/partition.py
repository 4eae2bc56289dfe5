"""One owned partition: where it has got to, and whether new records truly follow on."""

from dataclasses import dataclass
from typing import NamedTuple
from zlib import crc32

from adalloc.broker.base import Records
from adalloc.codecs.base import Codec
from adalloc.engine.duplicates import RecentIds
from adalloc.model.arrivals import Arrivals
from adalloc.store.ledger import StoredPartition
from adalloc.store.outbox import DeadLetter, dead_letter


class RewoundError(Exception):
    """The consumer went back to records that have been committed."""


class RemadeError(Exception):
    """The partition no longer holds the records that were committed."""


class Gap(NamedTuple):
    """Offsets with no record. Compaction and transactions leave them, and so does retention."""

    partition: int
    after: int  # the offset that was expected
    missing: int


@dataclass(frozen=True)
class Intake:
    """Records as events. This much does not depend on the ledger or the campaigns."""

    partition: "Partition"
    records: Records
    arrivals: Arrivals  # without repeats
    items: list[int] | None  # where a record holds several events, each one's place in it
    dead: list[DeadLetter]
    duplicates: int


class Partition:
    def __init__(self, number: int, stored: StoredPartition, duplicate_window: int) -> None:
        self.number = number
        self.position = stored.position
        self.recent = RecentIds(duplicate_window)
        for ids in stored.recent:
            self.recent.remember(ids)
        self._expected = self.position.next_offset
        self._verified = self._expected <= 0

    @property
    def resume_at(self) -> int | None:
        """At first the last committed record is read again, to see that it is still the same."""
        if self._expected <= 0:
            return None
        return self._expected if self._verified else self._expected - 1

    def follow(self, records: Records) -> tuple[Records, Gap | None]:
        """The records that are new, which may be none."""
        if records.offsets[0] < self._expected:
            if self._verified:
                raise RewoundError
            same = self.position.checksum in (None, checksum(records.values[0]))
            if records.offsets[0] != self._expected - 1 or not same:
                raise RemadeError(f"partition {self.number} holds other records than it did")
            records = records[1:]
        self._verified = True
        if not records:
            return records, None
        after, self._expected = self._expected, records.offsets[-1] + 1
        missing = self._expected - after - len(records)
        return records, Gap(self.number, after, missing) if missing and after >= 0 else None

    def take_in(self, records: Records, codec: Codec) -> Intake:
        arrivals, invalid = codec.decode(records.values, records.time)
        dead = [
            dead_letter(self.number, records.offsets[at], records.key(at), records.values[at], why)
            for at, why in invalid
        ]
        fresh = self.recent.fresh(arrivals)
        items = None if codec.is_one_event_a_record else _items(arrivals, fresh)
        return Intake(self, records, fresh, items, dead, len(arrivals) - len(fresh))


def checksum(value: bytes | None) -> int:
    return crc32(value or b"")


def _items(arrivals: Arrivals, fresh: Arrivals) -> list[int]:
    starts = arrivals.record.searchsorted(arrivals.record).tolist()
    place = {id(event): at - starts[at] for at, event in enumerate(arrivals.events)}
    return [place[id(event)] for event in fresh.events]
