"""adalloc's own events, one JSON object a record."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import msgspec
import numpy as np

from adalloc.formats.codecs import times
from adalloc.formats.codecs.base import (
    NOT_VALID,
    Codec,
    Invalid,
    RecordHeaders,
    RecordTime,
    with_times,
)
from adalloc.formats.codecs.flat import has_tables, in_own_form, is_ours
from adalloc.formats.codecs.limits import TooLargeError, are_all_safe, safe_json
from adalloc.formats.codecs.plain import decode_event, read_plain
from adalloc.formats.codecs.usual import FIELDS, UsualForm
from adalloc.model.arrivals import Arrivals
from adalloc.model.event import Event

# With the hook, 1e999 gets as far as its field's check, whose message names the field.
decode_loosely = msgspec.json.Decoder(float_hook=float).decode


class EventCodec(Codec):
    def __init__(self, currency: str = "USD") -> None:
        super().__init__(currency)
        self._with_tables, self._flat = UsualForm(is_flat=False), UsualForm(is_flat=True)

    def parse(self, record: bytes) -> list[Event]:
        with suppress(msgspec.ValidationError):
            return [decode_event(safe_json(record))]
        fields = decode_loosely(record)
        if not isinstance(fields, dict):
            return [event_from(fields)]
        (self._with_tables if has_tables(fields) else self._flat).learn(fields)
        return [_from_any_form(fields)]

    def event_of(self, fields: dict[str, Any]) -> Event:
        """What `parse` makes of a record, for a caller that has decoded its JSON already."""
        with suppress(msgspec.ValidationError):
            return msgspec.convert(fields, Event)
        return _from_any_form(fields)

    def _read_ordinary(self, records: Sequence[Any], record_time: RecordTime) -> Arrivals | None:
        return read_plain(records, record_time)

    def _decode_any(
        self, records: Sequence[bytes | None], record_time: RecordTime, headers: RecordHeaders
    ) -> tuple[Arrivals, list[Invalid]]:
        """All at once if they are valid and alike, and otherwise one by one."""
        if (events := _all_in_usual_form(records, self._with_tables, self._flat)) is not None:
            return with_times(events, np.arange(len(events)), record_time)
        return super()._decode_any(records, record_time, headers)


def _from_any_form(fields: dict[str, Any]) -> Event:
    try:
        return event_from(in_own_form(fields))
    except NOT_VALID as error:
        if "id" not in fields or isinstance(error, TooLargeError):
            raise
    return event_from(fields)  # its other fields cannot have been meant for adalloc


def event_from(fields: Any) -> Event:
    """An event from loosely typed fields: numeric ids, quoted numbers, a time with no offset.

    Raises ValueError or msgspec.ValidationError if they are not an event.
    """
    if isinstance(fields, dict):
        is_flat = fields.get("attrs") is None and fields.get("bids") is None
        names = (
            name for name in (FIELDS if is_flat else Event.__struct_fields__) if name in fields
        )
        fields = {name: fields[name] for name in names if is_ours(name, fields[name])}
        if "products" in fields:
            fields["products"] = [str(p) if type(p) is int else p for p in fields["products"]]
        for name in ("id", "user", "prediction"):
            if type(fields.get(name)) is int:
                fields[name] = str(fields[name])
        if fields.get("user") == "":
            del fields["user"]
        if isinstance(stamp := fields.get("ts"), str):
            fields["ts"] = stamp = times.read_time(stamp)
        if isinstance(stamp, datetime) and stamp.tzinfo is None:
            fields["ts"] = stamp.replace(tzinfo=UTC)
    return msgspec.convert(fields, Event, strict=False)


def _all_in_usual_form(records: Sequence[Any], *forms: UsualForm) -> list[Event] | None:
    if not are_all_safe(records):
        return None
    try:
        with suppress(msgspec.ValidationError):
            return list(map(decode_event, records))
        return next(filter(None, (form.events(records) for form in forms)), None)
    except NOT_VALID:
        return None
