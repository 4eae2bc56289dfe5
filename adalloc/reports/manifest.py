"""The list of the files that count, and how far the topics have been recorded in them.

It is replaced in one step, after the files that it names are whole. So a reader never sees half a
file, and a recorder that is killed starts again from exactly what was kept.
"""

import time

import msgspec
from msgspec import Struct

from adalloc.errors import AdallocError
from adalloc.model.periods import BEGINNING, DAY, FOREVER, HOUR
from adalloc.reports.schema import FACTS_FORMAT, Table

Offsets = dict[str, tuple[int, int]]  # the least and the greatest, by source and epoch


class File(Struct, omit_defaults=True):
    name: str
    table: Table
    date: str
    rows: int
    first_ts: int
    last_ts: int
    offsets: Offsets | None = None  # noted while its date is recent, to spare reading it

    def may_hold(self, offsets: Offsets | None) -> bool:
        """Whether this file may have a row with one of these offsets."""
        if self.offsets is None or offsets is None:
            return True
        return any(
            first <= offsets[source][1] and offsets[source][0] <= last
            for source, (first, last) in self.offsets.items()
            if source in offsets
        )


class LostRange(Struct):
    """Records that Kafka lost or deleted before they were recorded."""

    topic: str
    partition: int
    # About when the events before and after them were. The second is None until that is known.
    after_ts: int
    before_ts: int | None = None


class Versioned(Struct):
    format: int = FACTS_FORMAT


class Manifest(Versioned):
    namespace: str | None = None  # None for a replay's
    generation: int = 0  # rises whenever another writer takes over
    writer: str = ""
    notice_hours: int = 0
    first_ts: int | None = None  # of the earliest decision
    last_ts: int = 0
    complete_to: int = 0  # the stream's time when the topics had last been read to their ends
    attributes: list[str] = []
    topic_ids: dict[str, str | None] = {}
    offsets: dict[str, dict[int, int]] = {}  # the next to read, by topic and partition
    published_to: int = 0  # by the wall clock: all that was published before has been read
    gaps: list[LostRange] = []
    files: list[File] = []

    @property
    def is_replay(self) -> bool:
        return self.namespace is None and self.generation > 0

    @property
    def lag_seconds(self) -> float | None:
        """How long ago the oldest record that it may lack was published, if that is known."""
        return max(time.time() - self.published_to / 1000, 0) if self.published_to else None

    def files_of(self, *tables: Table, span: tuple[int, int] = (BEGINNING, FOREVER)) -> list[File]:
        """Return the files that may hold rows from one of these times to the other, inclusive."""
        return [
            each
            for each in self.files
            if each.table in tables and span[0] <= each.last_ts and each.first_ts <= span[1]
        ]

    def closes_at(self, end: int) -> int:
        """The stream's time from which nothing more is billed for events before `end`.

        An event is served until the end of the next UTC day, and its notice may follow.
        """
        return ((end - 1) // DAY + 2) * DAY + self.notice_hours * HOUR

    def gaps_between(self, start: int, end: int) -> list[LostRange]:
        """Return the gaps that may have held facts about this time. A topic is only roughly in
        order."""
        return [
            each
            for each in self.gaps
            if each.after_ts < self.closes_at(end)
            if each.before_ts is None or start < self.closes_at(each.before_ts)
        ]


def manifest_from(stored: bytes | None, place: str) -> Manifest:
    if stored is None:
        return Manifest()
    try:
        if (found := msgspec.json.decode(stored, type=Versioned).format) > FACTS_FORMAT:
            raise AdallocError(f"the facts in {place} have format {found}: upgrade adalloc")
        manifest = msgspec.json.decode(stored, type=Manifest)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise AdallocError(f"{place}: manifest.json cannot be read: {error}") from None
    if not manifest.generation:
        raise AdallocError(f"{place}: manifest.json is not adalloc's: name another place for facts")
    return manifest
