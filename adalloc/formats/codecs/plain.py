"""Read ordinary events straight into arrays, with no Python object for a bid or an attribute.

A plain record has no field but `id`, `ts`, `bids`, `attrs`, `floor` and `user`, and no escapes.
This is only a short cut: it accepts nothing that the codec would refuse, gives the same values, and
leaves any other record to the JSON library. `benchmarks/fuzz_plain.py` holds it to that.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any
from zlib import crc32

import msgspec
import numpy as np

from adalloc.formats.codecs import times
from adalloc.formats.codecs.base import RecordTime
from adalloc.formats.codecs.plain_parser import Parsed, parse
from adalloc.model.arrivals import Arrivals, Columns, Events, Form
from adalloc.model.event import Event, anonymous

_FIELDS = ("id", "ts", "bids", "attrs", "floor", "user")
_NO_EVENT = Event("")


class _WithUser(msgspec.Struct, gc=False):
    user: str | None = None


decode_event = msgspec.json.Decoder(Event).decode
_decode_user = msgspec.json.Decoder(_WithUser).decode


class PlainEvents(Events):
    """Each item is a plain record or an `Event`. A record is decoded only for whoever asks."""

    @cached_property
    def columns(self) -> Columns:
        records = self.items
        if not self._are_all_records:
            records = [each if type(each) is bytes else b"" for each in records]
        parsed = parse(records)
        assert parsed is not None
        return parsed.columns

    def _as_written(self, field: str) -> list[Any]:
        if self._are_all_records and field == "user":
            return list(map(attrgetter(field), map(_decode_user, self.items)))
        if field in _FIELDS:
            return super()._as_written(field)
        if self._are_all_records:
            return [None] * len(self)
        return [getattr(each, field, None) for each in self.items]

    def attribute(self, name: str) -> list[tuple[str, ...]] | None:
        if self._are_all_records:
            checksums = self.columns.attr_names.checksum
            if not np.count_nonzero(checksums == crc32(name.encode())):
                return None
        quoted = b'"%b"' % name.encode()
        events = [e if type(e) is not bytes or quoted in e else _NO_EVENT for e in self.items]
        return Events(list(map(_as_event, events))).attribute(name)

    def anonymous(self) -> Sequence[Event | bytes]:
        return [
            each if type(each) is bytes and b'"user"' not in each else anonymous(_as_event(each))
            for each in self.items
        ]

    def __iter__(self) -> Iterator[Event]:
        return map(decode_event if self._are_all_records else _as_event, self.items)

    def _event(self, index: int) -> Event:
        return _as_event(self.items[index])

    @cached_property
    def _are_all_records(self) -> bool:
        return Event not in set(map(type, self.items))


def read_plain(records: Sequence[Any], record_time: RecordTime) -> Arrivals | None:
    """Those of the records that are plain; None if none is."""
    if (parsed := parse(records)) is None:
        return None
    if not len(read := (parsed.columns.form != Form.OTHER.value).nonzero()[0]):
        return None
    seconds = _seconds(parsed, read, record_time)
    ids = parsed.ids.tobytes().decode().split('"', len(read))[:-1]
    if len(read) == len(records):
        events = PlainEvents(records)
        events.columns, events._are_all_records = parsed.columns, True
    else:
        events = PlainEvents([records[at] for at in read.tolist()])
    usable = (seconds >= 0) & (seconds < times.LATEST_SECOND)
    if np.count_nonzero(usable) == len(read):
        return Arrivals(events, ids, times.milliseconds(seconds), read)
    arrivals = Arrivals(events, ids, times.milliseconds(np.where(usable, seconds, 0)), read)
    return arrivals.take(np.flatnonzero(usable)) or None


def _seconds(parsed: Parsed, read: Any, record_time: RecordTime) -> Any:
    stamp = parsed.stamp[read]
    untimed = np.isnan(stamp)
    if not np.count_nonzero(untimed):
        return times.unix_seconds(stamp)
    seconds = times.unix_seconds(np.where(untimed, 0, stamp))
    seconds[untimed] = np.array(list(map(record_time, read[untimed].tolist())), float) / 1000
    return seconds


def _as_event(item: bytes | Event) -> Event:
    return item if isinstance(item, Event) else decode_event(item)
