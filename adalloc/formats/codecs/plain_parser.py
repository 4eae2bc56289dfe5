"""The compiled parser of plain records: see `formats.codecs.plain`.

As in `formats.codecs.scalars`, a reader takes a place in the text and returns the place after what
it read, or `UNUSUAL`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.formats.codecs.scalars import (
    CLOSE,
    CLOSE_LIST,
    COMMA,
    OPEN,
    OPEN_LIST,
    QUOTE,
    UNUSUAL,
    padded_text,
    read_as_text,
    read_key,
    read_number,
    read_string,
    read_time,
    skip_space,
)
from adalloc.model.arrays import Codes, Floats, Ints
from adalloc.model.arrivals import Columns, Form
from adalloc.model.event import MAX_ID_LENGTH, MAX_RECORD_BYTES
from adalloc.model.money import HALF, MAX_BID, MICROS
from adalloc.model.names import Names, checksum

_MOST_NAMES = 100  # bids or attribute values of one event, whose names are compared in pairs
_LONGEST_FIELD = len("attrs")
_ID, _TS, _BIDS, _ATTRS, _FLOOR, _USER = map(
    int.from_bytes, (b"id", b"ts", b"bids", b"attrs", b"floor", b"user")
)
_OFFERED, _TARGETED, _OTHER = map(int, Form)


class Parsed(NamedTuple):
    columns: Columns
    stamp: Floats  # by record: Unix time, in seconds or as written; NaN if it has none
    ids: Codes  # of the plain records, each followed by a quote


def parse(records: Sequence[bytes]) -> Parsed | None:
    """None if a record is not even UTF-8."""
    if (text := padded_text(records)) is None:
        return None
    count = len(records)
    # A comma lies between any two names of a record. Room to spare is dear: the system clears it.
    most = min(count + int(np.count_nonzero(text == COMMA)), count * _MOST_NAMES)
    *spans, micros = np.empty((10, most), np.int64)
    bidders, names, values = (Names(text, *spans[at : at + 3]) for at in (0, 3, 6))
    bid_starts, attr_starts = np.zeros((2, count + 1), np.int64)
    by_event = np.full(count, _OTHER, np.uint8), np.zeros(count, np.int64), np.zeros(count)
    columns = Columns(*by_event, bid_starts, bidders, micros, attr_starts, names, values)
    found = Parsed(columns, np.full(count, np.nan), np.empty_like(text))
    id_bytes = _read_records(text, np.fromiter(map(len, records), np.int64, count), found)
    bids, attrs = bid_starts[-1], attr_starts[-1]
    columns = columns._replace(
        bidders=bidders.head(bids),
        micros=micros[:bids].copy(),
        attr_names=names.head(attrs),
        attr_values=values.head(attrs),
    )
    return Parsed(columns, found.stamp, found.ids[:id_bytes])


@compiled_in_place
def _read_records(text: Codes, lengths: Ints, found: Parsed) -> int:
    """Returns the length of `found.ids`."""
    at = id_bytes = 0
    columns = found.columns
    for event in range(len(lengths)):
        bid, attr = columns.bid_starts[event], columns.attr_starts[event]
        columns.bid_starts[event + 1], columns.attr_starts[event + 1] = bid, attr
        end, form, id_first, id_end = _read_event(text, at, found, event)
        if end == at + lengths[event] and lengths[event] <= MAX_RECORD_BYTES:
            columns.form[event] = form
            columns.id_checksum[event] = checksum(text, id_first, id_end)
            for place in range(id_first, id_end + 1):
                found.ids[id_bytes] = text[place]
                id_bytes += 1
        else:
            columns.bid_starts[event + 1], columns.attr_starts[event + 1] = bid, attr
        at += lengths[event] + 1
    return id_bytes


@compiled_in_place
def _read_event(text: Codes, at: int, found: Parsed, event: int) -> tuple[int, int, int, int]:
    """Also returns its form, and where its id starts and ends."""
    at, before = skip_space(text, at), OPEN
    id_first = id_end = 0
    form, has_attrs = _TARGETED, False
    while text[at] == before:
        name, name_end, at = read_key(text, at + 1)
        if at == UNUSUAL or name_end - name > _LONGEST_FIELD:
            return UNUSUAL, 0, 0, 0
        field = 0
        for place in range(name, name_end):
            field = field << 8 | int(np.int64(text[place]))
        if field in (_ID, _USER):
            first, at = at + 1, read_string(text, at)
            if not 1 <= at - 1 - first <= MAX_ID_LENGTH:
                at = UNUSUAL
            elif field == _ID:
                id_first, id_end = first, at - 1
        elif field == _TS and text[at] == QUOTE:
            at, found.stamp[event] = read_time(text, at)
        elif field in (_TS, _FLOOR):
            at, number, is_exact = read_number(text, at)
            if not is_exact or (field == _FLOOR and number > MAX_BID / MICROS):
                at = UNUSUAL
            elif field == _TS:
                found.stamp[event] = number
            else:
                found.columns.floor[event] = number
        elif field == _BIDS and form == _TARGETED:
            at, form = _read_bids(text, at, found.columns, event), _OFFERED
        elif field == _ATTRS and not has_attrs:
            at, has_attrs = _read_attrs(text, at, found.columns, event), True
        else:
            at = UNUSUAL
        if at == UNUSUAL:
            return UNUSUAL, 0, 0, 0
        at, before = skip_space(text, at), COMMA
    if text[at] != CLOSE or not id_first:
        return UNUSUAL, 0, 0, 0
    return skip_space(text, at + 1), form, id_first, id_end


@compiled_in_place
def _read_bids(text: Codes, at: int, columns: Columns, event: int) -> int:
    first = bid = columns.bid_starts[event]
    at, before = _open_object(text, at), OPEN
    while at != UNUSUAL and text[at] == before:
        name, name_end, at = read_key(text, at + 1)
        if at == UNUSUAL or bid - first == _MOST_NAMES:
            return UNUSUAL
        at, amount, is_exact = read_number(text, at)
        micros = amount * MICROS + HALF
        is_doubtful = not is_exact and abs(micros - np.rint(micros)) < 1e-14 * micros
        if at == UNUSUAL or micros > MAX_BID or is_doubtful:
            return UNUSUAL
        _note(columns.bidders, bid, name, name_end)
        if _may_repeat(columns.bidders, first, bid):
            return UNUSUAL
        columns.micros[bid] = int(micros)
        at, before, bid = skip_space(text, at), COMMA, bid + 1
    columns.bid_starts[event + 1] = bid
    return at + 1 if at != UNUSUAL and text[at] == CLOSE else UNUSUAL


@compiled_in_place
def _read_attrs(text: Codes, at: int, columns: Columns, event: int) -> int:
    """An entry for each value. An empty list or a null has one too, which matches nothing."""
    first = entry = columns.attr_starts[event]
    at, before = _open_object(text, at), OPEN
    while at != UNUSUAL and text[at] == before:
        name, name_end, at = read_key(text, at + 1)
        if at == UNUSUAL:
            return UNUSUAL
        is_list, own_first = text[at] == OPEN_LIST, entry
        while entry == own_first or (is_list and text[at] == COMMA):
            at, value, value_end = skip_space(text, at + is_list), 0, -1
            if not (is_list and entry == own_first and text[at] == CLOSE_LIST):
                at, value, value_end = read_as_text(text, at)
            if at == UNUSUAL or entry - first == _MOST_NAMES:
                return UNUSUAL
            _note(columns.attr_names, entry, name, name_end)
            _note(columns.attr_values, entry, value, value_end)
            at, entry = skip_space(text, at), entry + 1
        if _may_repeat(columns.attr_names, first, own_first) or is_list != (text[at] == CLOSE_LIST):
            return UNUSUAL
        at, before = skip_space(text, at + is_list), COMMA
    columns.attr_starts[event + 1] = entry
    return at + 1 if at != UNUSUAL and text[at] == CLOSE else UNUSUAL


@compiled_in_place
def _open_object(text: Codes, at: int) -> int:
    """The place of its opening brace, or of its closing one if it is empty."""
    if text[at] != OPEN:
        return UNUSUAL
    inside = skip_space(text, at + 1)
    return inside if text[inside] == CLOSE else at


@compiled_in_place
def _note(names: Names, index: int, first: int, end: int) -> None:
    names.first[index], names.end[index] = first, end
    names.checksum[index] = checksum(names.text, first, end)


@compiled_in_place
def _may_repeat(names: Names, first: int, index: int) -> bool:
    """Of two equal keys the JSON library keeps the last."""
    found = False
    for earlier in range(first, index):
        found |= names.checksum[earlier] == names.checksum[index]
    return found
