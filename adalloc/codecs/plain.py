"""Read events of the commonest form straight into arrays, with no Python object for a bid.

A plain event has `id`, `ts`, `bids` and perhaps `user`, and no escapes. This is only a short cut:
it accepts nothing that the codec would refuse, gives the same values, and leaves the whole batch to
the JSON library at the first thing that is unusual.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import msgspec
import numpy as np

from adalloc.codecs import times
from adalloc.codecs.tokens import (
    CLOSE,
    COLON,
    COMMA,
    OPEN,
    PADDING,
    QUOTE,
    UNUSUAL,
    read_number,
    read_string,
    read_time,
    skip_space,
)
from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.arrivals import Arrivals, BidColumns, Events
from adalloc.model.event import MAX_ID_LENGTH, MAX_RECORD_BYTES, Event
from adalloc.model.money import HALF, MAX_BID, MICROS
from adalloc.model.names import Names, checksum

_MOST_BIDS = 100  # names are compared in pairs
_LONGEST_FIELD, _PADDING_BYTES = len("bids"), len(PADDING)
_ID, _TS, _BIDS, _USER = (int.from_bytes(name) for name in (b"id", b"ts", b"bids", b"user"))

decode_event = msgspec.json.Decoder(Event).decode


class Columns(NamedTuple):
    ids: Codes  # each followed by a quote
    # By event.
    id_checksum: Ints
    stamp: Floats  # Unix time, in seconds or as written
    starts: Ints
    # By bid.
    names: Names
    micros: Ints

    @property
    def bids(self) -> BidColumns:
        return BidColumns(self.id_checksum, self.starts, self.names, self.micros)


class PlainEvents(Events):
    """Records known to be plain. An `Event` is made only for whoever asks for one."""

    @cached_property
    def columns(self) -> BidColumns:
        found = _columns_of(self.items)
        assert found is not None
        return found.bids

    @cached_property
    def terms(self) -> None:
        return None

    def __iter__(self) -> Iterator[Event]:
        return map(decode_event, self.items)

    def _event(self, index: int) -> Event:
        return decode_event(self.items[index])


def read_plain(records: Sequence[Any]) -> Arrivals | None:
    """None unless every record is plain."""
    if not records or (found := _columns_of(records)) is None:
        return None
    if (seconds := times.unix_seconds(found.stamp)).max() >= times.LATEST_SECOND:
        return None
    events = PlainEvents(records)
    events.columns = found.bids
    ids = found.ids.tobytes().decode().split('"', len(records))[:-1]
    return Arrivals(events, ids, times.milliseconds(seconds), np.arange(len(records)))


def _columns_of(records: Sequence[bytes]) -> Columns | None:
    try:
        joined = b"\0".join([*records, PADDING])  # a zero is valid nowhere in JSON
        if not joined.isascii():
            joined.decode()
    except (TypeError, UnicodeDecodeError):
        return None
    text, events = np.frombuffer(joined, np.uint8), len(records)
    most_bids = len(text) // len('"":0,')  # pages that are not written to cost nothing
    first, end, sums, micros = np.empty((4, most_bids), np.int64)
    by_event = np.empty(events, np.int64), np.empty(events), np.zeros(events + 1, np.int64)
    found = Columns(np.empty_like(text), *by_event, Names(text, first, end, sums), micros)
    if (id_bytes := _read_events(text, found)) == UNUSUAL:
        return None
    bids = slice(found.starts[-1])
    names = Names(text, first[bids], end[bids], sums[bids])
    return found._replace(ids=found.ids[:id_bytes], names=names, micros=micros[bids].copy())


@compiled_in_place
def _read_events(text: Codes, found: Columns) -> int:
    """Returns the length of `found.ids`."""
    at = id_bytes = 0
    for event in range(len(found.stamp)):
        end, id_first, id_end = _read_event(text, at, found, event)
        if end == UNUSUAL or text[end] != 0 or end - at > MAX_RECORD_BYTES:
            return UNUSUAL
        found.id_checksum[event] = checksum(text, id_first, id_end)
        for place in range(id_first, id_end + 1):
            found.ids[id_bytes] = text[place]
            id_bytes += 1
        at = end + 1
    return id_bytes if at == len(text) - _PADDING_BYTES else UNUSUAL


@compiled_in_place
def _read_event(text: Codes, at: int, found: Columns, event: int) -> tuple[int, int, int]:
    """Also returns where its id starts and ends."""
    at, before = skip_space(text, at), OPEN
    id_first = id_end = 0
    has_ts = has_bids = False
    while text[at] == before:
        name, name_end, at = _read_key(text, at + 1)
        if at == UNUSUAL or name_end - name > _LONGEST_FIELD:
            return UNUSUAL, 0, 0
        field = 0
        for place in range(name, name_end):
            field = field << 8 | int(np.int64(text[place]))
        if field == _ID:
            id_first, at = at + 1, _read_id(text, at)
            id_end = at - 1
        elif field == _USER:
            at = _read_id(text, at)
        elif field == _TS and not has_ts:
            at, has_ts = _read_stamp(text, at, found, event), True
        elif field == _BIDS and not has_bids:
            at, has_bids = _read_bids(text, at, found, event), True
        else:
            at = UNUSUAL
        if at == UNUSUAL:
            return UNUSUAL, 0, 0
        at, before = skip_space(text, at), COMMA
    if text[at] != CLOSE or not (id_first and has_ts and has_bids):
        return UNUSUAL, 0, 0
    return skip_space(text, at + 1), id_first, id_end


@compiled_in_place
def _read_bids(text: Codes, at: int, found: Columns, event: int) -> int:
    names, before = found.names, OPEN
    first = bid = found.starts[event]
    if text[at] != OPEN:
        return UNUSUAL
    if text[skip_space(text, at + 1)] == CLOSE:
        at = skip_space(text, at + 1)
    while text[at] == before:
        name, name_end, at = _read_key(text, at + 1)
        if at == UNUSUAL or bid - first == _MOST_BIDS:
            return UNUSUAL
        at, amount, is_exact = read_number(text, at)
        micros = amount * MICROS + HALF
        is_doubtful = not is_exact and abs(micros - np.rint(micros)) < 1e-14 * micros
        if at == UNUSUAL or micros > MAX_BID or is_doubtful:
            return UNUSUAL
        names.first[bid], names.end[bid], found.micros[bid] = name, name_end, int(micros)
        names.checksum[bid] = checksum(text, name, name_end)
        for earlier in range(first, bid):
            if names.checksum[earlier] == names.checksum[bid]:  # perhaps one campaign twice
                return UNUSUAL
        at, before, bid = skip_space(text, at), COMMA, bid + 1
    found.starts[event + 1] = bid
    return at + 1 if text[at] == CLOSE else UNUSUAL


@compiled_in_place
def _read_key(text: Codes, at: int) -> tuple[int, int, int]:
    """Where its name starts and ends, and where its value starts."""
    at = skip_space(text, at)
    end = read_string(text, at)
    if end == UNUSUAL:
        return 0, 0, UNUSUAL
    colon = skip_space(text, end)
    return at + 1, end - 1, skip_space(text, colon + 1) if text[colon] == COLON else UNUSUAL


@compiled_in_place
def _read_id(text: Codes, at: int) -> int:
    end = read_string(text, at)
    return end if 1 <= end - at - 2 <= MAX_ID_LENGTH else UNUSUAL


@compiled_in_place
def _read_stamp(text: Codes, at: int, found: Columns, event: int) -> int:
    if text[at] == QUOTE:
        at, found.stamp[event] = read_time(text, at)
        return at
    at, found.stamp[event], is_exact = read_number(text, at)
    return at if is_exact else UNUSUAL
