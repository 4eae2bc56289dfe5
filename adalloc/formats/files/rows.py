"""Events in adalloc's own form from the rows of another system's log."""

import hashlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import msgspec

from adalloc.formats.codecs.base import describe
from adalloc.formats.codecs.events import event_from
from adalloc.formats.codecs.flat import Fields
from adalloc.formats.files.fields import NOT_READABLE, fields_of_cells, fields_of_object
from adalloc.formats.files.headers import Reading, fields_given, mapped
from adalloc.formats.files.lines import CHUNK_RECORDS, Lines
from adalloc.formats.files.mapped_fields import Conversions, add_click
from adalloc.formats.files.per_bid import gathered
from adalloc.formats.files.stamps import Stamps, written_time
from adalloc.formats.files.streams import BLOCK_BYTES
from adalloc.text import listed

log = logging.getLogger(__name__)

Rows = Iterable[tuple[int, Fields]]
"""Each row's number, and its values by name."""

_FIRST_ROWS = 256  # which show a log's layout


def event_chunks(rows: Rows, reading: Reading, is_table: bool) -> Iterator[Lines]:
    """The valid events, as JSON records."""
    records, lines, size = [], [], 0
    for line, fields in _events(iter(rows), reading, is_table):
        try:
            records.append(msgspec.json.encode(event_from(fields)))
            lines.append(line)
            size += len(records[-1])
        except NOT_READABLE as error:
            reading.reject(line, describe(error))
        if len(records) == CHUNK_RECORDS or size > BLOCK_BYTES // 2:
            yield Lines(records, lines)
            records, lines, size = [], [], 0
    if records:
        yield Lines(records, lines)


def _events(rows: Iterator[tuple[int, Fields]], reading: Reading, is_table: bool) -> Rows:
    if reading.mapping or reading.partition:
        rows = ((line, mapped(row, reading)) for line, row in rows)
    if not (first := list(islice(rows, _FIRST_ROWS))):
        return
    given = fields_given([row for _, row in first], reading, is_table)
    read = fields_of_cells if is_table else fields_of_object
    events = (gathered if "bid" in given else _one_a_row)(chain(first, rows), read, reading)
    prefix = "" if "id" in given else _id_prefix(reading.name, first[0][1], "ts" in given)
    first = list(islice(events, _FIRST_ROWS))
    written = [(line, stamp) for line, each in first if (stamp := written_time(each)) is not None]
    stamps = Stamps(reading.name, written, reading.settings)
    conversions = Conversions(reading.settings)
    _check_lists(conversions.lists, [each for _, each in first], reading.name)
    for line, fields in chain(first, events):
        try:
            conversions.apply(fields)
            if prefix and fields:
                fields.setdefault("id", f"{prefix}{line}")
            if (stamp := written_time(fields)) is not None:
                fields["ts"] = stamps.read(line, stamp)
        except NOT_READABLE as error:
            reading.reject(line, describe(error))
        else:
            yield line, fields


def _one_a_row(
    rows: Rows, read: Callable[[Fields], Fields], reading: Reading
) -> Iterator[tuple[int, Fields]]:
    has_clicks = "click" in reading.mapping
    for line, row in rows:
        try:
            click = row.pop("click", None) if has_clicks else None
            event = read(row)
            add_click(event, click)
        except NOT_READABLE as error:
            reading.reject(line, describe(error))
        else:
            yield line, event


def _check_lists(lists: list[str], first: list[Fields], name: str) -> None:
    attributes = {attribute: None for each in first for attribute in each.get("attrs", ())}
    for missing in (each for each in lists if first and each not in attributes):
        found = f"they have {listed(attributes, most=40) or 'no attributes'}"
        log.warning("%s: its first rows have no %r to read as a list; %s", name, missing, found)


def _id_prefix(name: str, first_row: Fields, has_times: bool) -> str:
    """The same for the same log, so that feeding it twice bills once, and different for another."""
    marks = name, first_row, has_times or time.time_ns()
    return hashlib.blake2b(ascii(marks).encode(), digest_size=6).hexdigest() + "-"
