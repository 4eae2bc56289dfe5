"""Decode a batch at once, when its records have only names that earlier ones had.

This is only a short cut. It gives what `EventCodec.parse` would, or gives up on the batch.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import starmap
from operator import attrgetter
from typing import Any

import msgspec

from adalloc.formats.codecs.flat import LONGEST_CACHED_NAME, NULL, NULL_OR_KIN, field_of, layout_of
from adalloc.model.event import MAX_ATTRIBUTES, NESTED_ONLY, Event, Scalar

FIELDS = tuple(each for each in Event.__struct_fields__ if each not in NESTED_ONLY)
_TYPES = {each.name: each.type for each in msgspec.structs.fields(Event)}
_TEXTS = ("id", "user", "prediction")
_MOST_NAMES = MAX_ATTRIBUTES // 2


class UsualForm:
    """A stream's records either all have adalloc's tables, or else are all flat."""

    def __init__(self, is_flat: bool) -> None:
        self._is_flat = is_flat
        self._names: dict[str, None] = {}
        self._others: list[str] = []  # the names that give no field
        self._contested: set[str] = set()  # the fields that one of those could give
        self._may_be_blank: list[str] = []  # the fields in which a word like NULL means none
        self._has_own_id = True
        self._decode: Callable[[bytes], Any] | None = None

    def learn(self, record: dict[str, Any]) -> None:
        if record.keys() <= self._names.keys() or len(self._names) + len(record) > _MOST_NAMES:
            return
        if max(map(len, record)) > LONGEST_CACHED_NAME:
            return
        self._names |= dict.fromkeys(record)
        self._decode = None
        with suppress(ValueError):  # a name is ambiguous, or msgspec does not allow it
            self._prepare(tuple(self._names))

    def events(self, records: Sequence[bytes]) -> list[Event] | None:
        if self._decode is None:
            return None
        try:
            rows = list(map(self._decode, records))
        except msgspec.ValidationError:
            return None
        events = list(starmap(Event, map(attrgetter(*FIELDS), rows)))
        if any(None in map(attrgetter(field), events) for field in self._contested):
            return None
        for field in self._may_be_blank:
            if not NULL_OR_KIN.isdisjoint(map(attrgetter(field), events)):
                return None
        if not self._is_flat:
            return None if (None, None) in map(attrgetter("bids", "attrs"), events) else events
        for event, row in zip(events, map(msgspec.structs.astuple, rows), strict=True):
            if event.attrs is not None or (event.bids is not None and self._has_own_id):
                return None
            pairs = zip(self._others, row[len(FIELDS) :], strict=True)
            event.attrs = {k: v for k, v in pairs if v is not None and v not in NULL} or None
        return events

    def _prepare(self, names: tuple[str, ...]) -> None:
        if not (self._is_flat or self._names.keys().isdisjoint(NESTED_ONLY)):
            return
        layout = layout_of(names if self._is_flat else tuple(filter(field_of, names)))
        given = {field: name for field, name in layout.fields.items() if field in FIELDS}
        self._others = [name for name in names if name not in given.values()]
        if self._is_flat and (layout.bids or layout.attrs != {n: n for n in self._others}):
            return
        self._contested = set(FIELDS).intersection(map(field_of, self._others))
        if self._is_flat and "user" in self._contested:
            return
        self._may_be_blank = [f for f in _TEXTS if self._is_flat or given.get(f, f) != f]
        self._has_own_id = given.get("id", "id") == "id"
        others = {f"other{at}": name for at, name in enumerate(self._others)}
        kind: Any = Scalar | tuple[Scalar, ...] if self._is_flat else msgspec.Raw
        fields: list[Any] = [("id", _TYPES["id"])]
        fields += [(each, _TYPES.get(each, kind), None) for each in (*FIELDS[1:], *others)]
        row = msgspec.defstruct(
            "Row", fields, rename=given | others, forbid_unknown_fields=True, gc=False
        )
        self._decode = msgspec.json.Decoder(row).decode
