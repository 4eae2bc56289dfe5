"""Turn records into events, and say what is wrong with each one that is not valid."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain
from math import isfinite
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from adalloc.engine.plain import PlainEvents, decode_event, read_plain
from adalloc.model.arrays import Array, Ints
from adalloc.model.event import MAX_NESTING, MAX_RECORD_BYTES, Event

_LATEST_SECOND = datetime(3000, 1, 1, tzinfo=UTC).timestamp()
_FIRST_MILLISECOND = 1e11  # as seconds this would be the year 5138; as milliseconds it is 1973
_NOT_VALID = (ValueError, msgspec.DecodeError, RecursionError)

# With the hook, 1e999 gets as far as its field's check, whose message names the field.
_loose = msgspec.json.Decoder(float_hook=float).decode
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)

Parser = Callable[[bytes], list[Event]]
"""Reads one record's events. It raises ValueError, with the cause, if the record is not valid."""


class Invalid(NamedTuple):
    record: int  # its index among the records given
    reason: str


@dataclass(frozen=True)
class Arrivals:
    """Valid events, in order."""

    events: Sequence[Event]
    ids: list[str]
    time: Ints
    record: Ints  # which record each came from

    def __len__(self) -> int:
        return len(self.events)

    def between(self, first: int, last: int) -> "Arrivals":
        if first == 0 and last >= len(self):
            return self
        part = slice(first, last)
        return Arrivals(self.events[part], self.ids[part], self.time[part], self.record[part])

    def take(self, indices: Array) -> "Arrivals":
        chosen = indices.tolist()
        events: Sequence[Event]
        if isinstance(self.events, PlainEvents):
            events = PlainEvents([self.events.records[i] for i in chosen])
        else:
            events = [self.events[i] for i in chosen]
        ids = [self.ids[i] for i in chosen]
        return Arrivals(events, ids, self.time[indices], self.record[indices])

    def __add__(self, later: "Arrivals") -> "Arrivals":
        return joined([self, later])


def joined(parts: Sequence[Arrivals]) -> Arrivals:
    filled = [each for each in parts if each]
    if len(filled) <= 1:
        return (filled or parts)[0]
    plain = [each.events.records for each in filled if isinstance(each.events, PlainEvents)]
    events: Sequence[Event]
    if len(plain) == len(filled):
        events = PlainEvents(list(chain.from_iterable(plain)))
    else:
        events = list(chain.from_iterable(each.events for each in filled))
    ids = list(chain.from_iterable(each.ids for each in filled))
    time = np.concatenate([each.time for each in filled])
    return Arrivals(events, ids, time, np.concatenate([each.record for each in filled]))


def decode(
    records: Sequence[bytes | None],
    parser: Parser | None = None,
    record_time: Callable[[int], int | None] = lambda _: None,
) -> tuple[Arrivals, list[Invalid]]:
    """Every record becomes events or an `Invalid`; this never raises on bad input.

    `parser` reads another format than adalloc's own. `record_time` gives, by a record's index,
    the time in milliseconds for its events that have no `ts`.
    """
    if parser is None and (arrivals := _all_plain(records)) is not None:
        return arrivals, []
    if parser is None and (events := _all_in_usual_form(records)) is not None:
        return arrivals_of(events, np.arange(len(events)), record_time)
    events, origin, invalid = [], [], []
    for index, record in enumerate(records):
        try:
            found = (parser or _parse)(_within_limits(record))
        except _NOT_VALID as error:
            invalid.append(Invalid(index, describe(error)))
        else:
            events += found
            origin += [index] * len(found)
    arrivals, untimed = arrivals_of(events, np.array(origin, np.int64), record_time)
    return arrivals, sorted(invalid + untimed)


def arrivals_of(
    events: list[Event], record: Ints, record_time: Callable[[int], int | None] = lambda _: None
) -> tuple[Arrivals, list[Invalid]]:
    """Work out each event's time, and set aside the records that have none that is usable."""
    stamps = list(map(attrgetter("ts"), events))
    seconds = _all_alike(stamps)
    if seconds is None:
        pairs = zip(stamps, record.tolist(), strict=True)
        seconds = np.array([_seconds(stamp, index, record_time) for stamp, index in pairs])
    usable = (seconds >= 0) & (seconds < _LATEST_SECOND)
    time = _milliseconds(np.where(usable, seconds, 0))
    arrivals = Arrivals(events, list(map(attrgetter("id"), events)), time, record)
    if usable.all():
        return arrivals, []
    invalid = {
        int(record[i]): "ts is missing" if stamps[i] is None else "ts is not between 1970 and 2999"
        for i in np.flatnonzero(~usable)
    }
    return arrivals.take(np.flatnonzero(usable)), [Invalid(*each) for each in invalid.items()]


def event_from(fields: Any) -> Event:
    """An event from loosely typed fields: numeric ids, quoted numbers, a time with no offset.

    Raises ValueError or msgspec.ValidationError if they are not an event.
    """
    if isinstance(fields, dict):
        fields = dict(fields)
        for name in ("id", "user", "prediction"):
            if type(fields.get(name)) is int:
                fields[name] = str(fields[name])
        if fields.get("user") == "":
            del fields["user"]
        if isinstance(stamp := fields.get("ts"), str):
            fields["ts"] = stamp = _read_time(stamp.strip())
        if isinstance(stamp, datetime) and stamp.tzinfo is None:
            fields["ts"] = stamp.replace(tzinfo=UTC)
    return msgspec.convert(fields, Event, strict=False)


def describe(error: Exception) -> str:
    """Why a record is not valid, in one short line."""
    if isinstance(error, UnicodeDecodeError):
        return "the record is not UTF-8"
    return str(error).replace("`", "").replace("$.", "")[:300]


def _all_plain(records: Sequence[Any]) -> Arrivals | None:
    if (events := read_plain(records)) is None:
        return None
    if (seconds := _unix_seconds(events.columns.stamp)).max() >= _LATEST_SECOND:
        return None
    return Arrivals(events, events.ids, _milliseconds(seconds), np.arange(len(events)))


def _all_in_usual_form(records: Sequence[Any]) -> list[Event] | None:
    """The next quickest way. It too gives up on the batch if any record needs a closer look."""
    try:
        if max(map(len, records), default=0) > 2 * MAX_NESTING or not b"".join(records).isascii():
            for record in records:
                _within_limits(record)
        return list(map(decode_event, records))
    except (TypeError, *_NOT_VALID):
        return None


def _parse(record: bytes) -> list[Event]:
    try:
        return [decode_event(record)]
    except msgspec.ValidationError:
        return [event_from(_loose(record))]


def _within_limits(record: bytes | None) -> bytes:
    if record is None:
        raise ValueError("the record is a tombstone: it has no value")
    if len(record) > MAX_RECORD_BYTES:
        raise ValueError(f"the record has {len(record)} bytes; the limit is {MAX_RECORD_BYTES}")
    if not record.isascii():
        record.decode()  # the JSON decoder does not check the fields that it skips
    if record.count(b"{") + record.count(b"[") > MAX_NESTING and _depth(record) > MAX_NESTING:
        raise ValueError(f"the record is nested more than {MAX_NESTING} deep")
    return record


def _depth(record: bytes) -> int:
    text = np.frombuffer(_STRING.sub(b"", record), np.uint8)
    steps = np.isin(text, list(b"{[")).astype(np.int64) - np.isin(text, list(b"}]"))
    return int(steps.cumsum().max(initial=0))


def _read_time(text: str) -> datetime | float:
    with suppress(ValueError):
        if isfinite(unix := float(text)):
            return unix
    try:
        return datetime.fromisoformat(text.removesuffix(" UTC"))  # as data warehouses export it
    except ValueError:
        raise ValueError(f"ts {text[:40]!r} is neither RFC 3339 nor Unix time") from None


def _all_alike(stamps: list[Any]) -> Array | None:
    """The times in seconds, with no Python step for each, if all are dates or all are numbers."""
    with suppress(TypeError):
        return np.fromiter(map(datetime.timestamp, stamps), np.float64, len(stamps))
    with suppress(TypeError):
        return _unix_seconds(np.fromiter(map(float, stamps), np.float64, len(stamps)))
    return None


def _unix_seconds(unix: Array) -> Array:
    return np.where(unix >= _FIRST_MILLISECOND, unix / 1000, unix)


def _milliseconds(seconds: Array) -> Ints:
    return np.asarray(np.rint(seconds * 1e6).astype(np.int64) // 1000)


def _seconds(
    stamp: datetime | float | None, record: int, record_time: Callable[[int], int | None]
) -> float:
    if isinstance(stamp, datetime):
        return stamp.timestamp()
    if stamp is not None:
        return stamp / 1000 if stamp >= _FIRST_MILLISECOND else stamp
    millis = record_time(record)
    return np.nan if millis is None else millis / 1000
