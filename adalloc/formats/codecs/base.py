"""What every codec offers, and the checks that hold for records of any format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from adalloc.formats.codecs import times
from adalloc.formats.codecs.limits import in_slots
from adalloc.model.arrays import Ints
from adalloc.model.arrivals import Arrivals
from adalloc.model.event import MAX_RECORD_BYTES, Event

NOT_VALID = (ValueError, msgspec.DecodeError, RecursionError)
SCHEMA_HEADER = "__value_schema_id"
_NEEDS_REGISTRY = "the record is not JSON, and names a schema: set ADALLOC_SCHEMA_REGISTRY_URL"

RecordTime = Callable[[int], int | None]
"""By a record's index: the time, in milliseconds, for those of its events that have no `ts`."""
Headers = Sequence[tuple[str, bytes | None]]
RecordHeaders = Callable[[int], Headers]
"""By a record's index: its Kafka headers."""


class Invalid(NamedTuple):
    record: int  # its index among the records given
    reason: str


def no_time(_: int) -> None:
    return None


def no_headers(_: int) -> Headers:
    return ()


class Codec(ABC):
    """One format of record. A subclass needs only `parse`."""

    is_one_event_a_record = True

    def __init__(self, currency: str = "USD") -> None:
        self.currency = currency.upper()  # the deployment's, as in ISO 4217
        self.expects_few = False  # records: too few to repay compiling a parser for them

    @abstractmethod
    def parse(self, record: bytes) -> list[Event]:
        """One record's events. It raises ValueError, with the cause, if the record is not valid."""

    def decode(
        self,
        records: Sequence[bytes | None],
        record_time: RecordTime = no_time,
        headers: RecordHeaders = no_headers,
    ) -> tuple[Arrivals, list[Invalid]]:
        """Every record becomes events or an `Invalid`; this never raises on bad input.

        It raises UnavailableError if a schema registry cannot be used: decode them again later.
        """
        if self.expects_few or (plain := self._read_ordinary(records, record_time)) is None:
            return self._decode_any(records, record_time, headers)
        if not len(places := (np.bincount(plain.record, None, len(records)) == 0).nonzero()[0]):
            return plain, []
        at = places.tolist()
        rest, invalid = self._decode_any(
            [records[each] for each in at], lambda i: record_time(at[i]), lambda i: headers(at[i])
        )
        both = plain + replace(rest, record=places[rest.record])
        in_order = both.take(both.record.argsort(kind="stable")) if rest else both
        return in_order, [Invalid(at[index], reason) for index, reason in invalid]

    def as_json(self, record: bytes, headers: Headers = ()) -> bytes:
        """A valid record as JSON, which a log can hold and which is read with no registry."""
        return record

    def warning(self) -> str | None:
        """What the valid records so far suggest is wrong in the settings."""
        return None

    def _read_ordinary(self, records: Sequence[Any], record_time: RecordTime) -> Arrivals | None:
        """A compiled short cut. It returns the events of the records that it can read, or None."""
        return None

    def _decode_any(
        self, records: Sequence[bytes | None], record_time: RecordTime, headers: RecordHeaders
    ) -> tuple[Arrivals, list[Invalid]]:
        return decode_each(self.parse, records, record_time, headers)


def decode_each(
    parse: Callable[[bytes], list[Event]],
    records: Sequence[bytes | None],
    record_time: RecordTime,
    headers: RecordHeaders,
) -> tuple[Arrivals, list[Invalid]]:
    events, sizes, invalid = [], [0] * len(records), []
    for index, record in enumerate(records):
        try:
            found = parse(within_limits(record))
        except NOT_VALID as error:
            framed = _is_framed(record, headers(index))
            invalid.append(Invalid(index, _NEEDS_REGISTRY if framed else describe(error)))
        else:
            events += found
            sizes[index] = len(found)
    origin = np.arange(len(records)).repeat(sizes)
    arrivals, untimed = with_times(events, origin, record_time)
    return arrivals, sorted(invalid + untimed)


def _is_framed(record: bytes | None, headers: Headers) -> bool:
    if record is None:
        return False
    has_prefix = record[:2] == b"\0\0" and any(record[2:5])  # a run of zeros names no schema
    return has_prefix or SCHEMA_HEADER in dict(headers)


def with_times(
    events: list[Event], record: Ints, record_time: RecordTime
) -> tuple[Arrivals, list[Invalid]]:
    """Make an event of each slot, and work out its time. Records that allow neither are invalid."""
    too_large: list[Invalid] = []
    if any(map(attrgetter("slots"), events)):
        events, record, too_large = _one_a_slot(events, record)
    stamps = list(map(attrgetter("ts"), events))
    seconds = times.in_seconds(stamps, record, record_time)
    usable = (seconds >= 0) & (seconds < times.LATEST_SECOND)
    arrivals = Arrivals.of(events, times.milliseconds(np.where(usable, seconds, 0)), record)
    if usable.all():
        return arrivals, too_large
    invalid = {int(record[i]): times.fault(stamps[i]) for i in np.flatnonzero(~usable)}
    untimed = [Invalid(*each) for each in invalid.items()]
    return arrivals.take(np.flatnonzero(usable)), sorted(untimed + too_large)


def _one_a_slot(requests: list[Event], record: Ints) -> tuple[list[Event], Ints, list[Invalid]]:
    events, origin, invalid = [], [], []
    for request, index in zip(requests, record.tolist(), strict=True):
        try:
            slots = in_slots(request)
        except ValueError as error:
            invalid.append(Invalid(index, str(error)))
        else:
            events += slots
            origin += [index] * len(slots)
    return events, np.array(origin, np.int64), invalid


def within_limits(record: bytes | None) -> bytes:
    if record is None:
        raise ValueError("the record is a tombstone: it has no value")
    if len(record) > MAX_RECORD_BYTES:
        raise ValueError(f"the record has {len(record)} bytes; the limit is {MAX_RECORD_BYTES}")
    return record


def describe(error: Exception) -> str:
    """Why a record is not valid, in one short line."""
    if isinstance(error, UnicodeDecodeError):
        return "the record is not UTF-8"
    return str(error).replace("`", "").replace("$.", "")[:300]
