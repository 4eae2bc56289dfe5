"""A log of JSON objects, which is rewritten only if the codec could not read each on its own."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from adalloc.formats.codecs.base import NOT_VALID, describe, within_limits
from adalloc.formats.codecs.events import decode_loosely
from adalloc.formats.codecs.flat import Fields, in_own_form, is_blank
from adalloc.formats.codecs.limits import safe_json
from adalloc.formats.files.headers import Reading
from adalloc.formats.files.lines import Lines, Reject
from adalloc.formats.files.rows import Rows, event_chunks
from adalloc.formats.files.stamps import needs_context, written_time

_FIRST_RECORDS = 50


def object_chunks(chunks: Iterator[Lines], reading: Reading) -> Iterator[Lines]:
    first = list(islice(chunks, 1))
    objects = []
    for record in first[0].records[:_FIRST_RECORDS] if first else ():
        with suppress(*NOT_VALID):
            objects.append(_object(record))
    settings = reading.settings
    is_told = reading.mapping or reading.partition or settings.lists
    is_told = is_told or settings.time_format or settings.time_zone
    named = [each for each in objects if "id" in each]
    if is_told or (objects and not (named and all(map(_stands_alone, named)))):
        return event_chunks(_rows(chain(first, chunks), reading.reject), reading, is_table=False)
    return chain(first, chunks)


def _stands_alone(record: Fields) -> bool:
    """Its user must be under adalloc's name as well, since `feed` keys records by that."""
    if "imp" in record:  # an OpenRTB request, for workers that are set to read those
        return True
    try:
        event = in_own_form(record)
        stamp = written_time(event)
    except (*NOT_VALID, AttributeError):
        return True  # and it is invalid on its own
    user = event.get("user")
    is_user_as_written = user == record.get("user") and (user in (None, "") or not is_blank(user))
    is_time_as_written = stamp == record.get("ts") and not needs_context(stamp)
    return is_user_as_written and is_time_as_written and "bid" not in event


def _rows(chunks: Iterator[Lines], reject: Reject) -> Rows:
    for records, lines in chunks:
        for line, record in zip(lines, records, strict=True):
            try:
                yield line, _object(record)
            except NOT_VALID as error:
                if not record.isspace():
                    reject(line, describe(error))


def _object(record: bytes) -> Fields:
    if not isinstance(fields := decode_loosely(safe_json(within_limits(record))), dict):
        raise ValueError("the record is not a JSON object")
    return fields
