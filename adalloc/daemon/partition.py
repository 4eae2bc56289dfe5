"""A partition of the impressions topic as a source: whether its records truly follow on."""

from zlib import crc32

from adalloc.broker.base import Gap, Records
from adalloc.engine.commit import StoredSource
from adalloc.engine.outbox import dead_letter
from adalloc.engine.source import Source, SourceBatch
from adalloc.formats.codecs.base import Codec


class RewoundError(Exception):
    """The consumer went back to records that have been committed."""


class DivergedError(Exception):
    """The partition no longer holds the record that was committed last."""


class Partition(Source):
    def __init__(self, number: int, stored: StoredSource, duplicate_window: int) -> None:
        super().__init__(number, stored.position, duplicate_window, stored.recent_ids)
        self.number = number
        self._expected = self.position.next_offset
        self._verified = self._expected <= 0

    @property
    def resume_at(self) -> int | None:
        """At first the last committed record is read again, to see that it is still the same."""
        if self._expected <= 0:
            return None
        return self._expected if self._verified else self._expected - 1

    def start_over(self) -> None:
        self._expected, self._verified = -1, True

    def follow(self, records: Records) -> tuple[Records, Gap | None]:
        """The records that are new, which may be none."""
        if records.offsets[0] < self._expected:
            if self._verified:
                raise RewoundError
            same = self.position.checksum in (None, checksum(records.values[0]))
            if records.offsets[0] != self._expected - 1 or not same:
                raise DivergedError(f"partition {self.number} holds other records than it did")
            records = records[1:]
        self._verified = True
        if not records:
            return records, None
        after, self._expected = self._expected, records.offsets[-1] + 1
        missing = self._expected - after - len(records)
        return records, Gap(self.number, after, missing) if missing and after >= 0 else None

    def decode(self, records: Records, codec: Codec) -> SourceBatch:
        offsets, values = records.offsets, records.values
        arrivals, invalid = codec.decode(values, records.time, records.headers)
        dead = [
            dead_letter(
                self.number, offsets[at], records.key(at), values[at], records.headers(at), reason
            )
            for at, reason in invalid
        ]
        return self.take(arrivals, offsets, checksum(values[-1]), dead)


def checksum(value: bytes | None) -> int:
    return crc32(value or b"")
