"""The attributes that decisions carry, so that reports can be grouped by them.

Each has one text, so that a request counts once in any report: a list is joined by commas.
"""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from adalloc.compiled import compiled_in_place
from adalloc.model.arrays import Codes, Flags, Ints
from adalloc.model.arrivals import Events, Form
from adalloc.model.catalog import NONE
from adalloc.model.event import Attributes, texts_of
from adalloc.model.names import NameIndex, Names

LONGEST_VALUE = 200  # characters; the rest is cut off

_FIELD = b',"attrs":'
_FIELD_CODES = np.frombuffer(_FIELD, np.uint8)
_QUOTE, _COMMA, _COLON, _OPEN, _CLOSE, _NEWLINE = b'",:{}\n'
_PUNCTUATION = len(',"":""')
_encode = msgspec.json.Encoder().encode


class RecordedAttributes:
    def __init__(self, names: Sequence[str] = ()) -> None:
        self._names, self._index = frozenset(names), NameIndex(names)

    def of(self, attrs: Attributes) -> dict[str, str]:
        found = {}
        for name in filter(self._names.__contains__, attrs):
            value = attrs[name]
            if (text := value if type(value) is str else _joined(value)) is not None:
                found[name] = text if len(text) <= LONGEST_VALUE else text[:LONGEST_VALUE]
        return found

    def added_to(self, lines: bytes, events: Events) -> bytes:
        """These lines of JSON, one for each event, with `attrs` as their last field."""
        if not self._names:
            return lines
        unusual = list(range(len(events)))
        if (columns := events.columns) is not None:
            is_unusual = columns.form == Form.OTHER.value
            if (is_wanted := self._index.find(columns.attr_names) != NONE).any():
                names, values = columns.attr_names, columns.attr_values
                sizes = (names.end - names.first + np.abs(values.end - values.first))[is_wanted]
                room = len(lines) + sizes.sum() + len(sizes) * (len(_FIELD) + 1 + _PUNCTUATION)
                text, out = np.frombuffer(lines, np.uint8), np.empty(room, np.uint8)
                entries = columns.attr_starts, names, values, is_wanted
                lines = out[
                    : _splice(text, (text == _NEWLINE).nonzero()[0], *entries, is_unusual, out)
                ].tobytes()
            unusual = is_unusual.nonzero()[0].tolist()
        if not unusual:
            return lines
        split = lines.split(b"\n")
        for at, attrs in zip(unusual, events.take(unusual).each("attrs"), strict=True):
            if attrs and (found := self.of(attrs)):
                split[at] = b"".join((split[at][:-1], _FIELD, _encode(found), b"}"))
        return b"\n".join(split)


def _joined(held: Any) -> str | None:
    try:
        return ",".join(held) if held != () else None
    except TypeError:
        return ",".join(texts) if (texts := texts_of(held)) else None


@compiled_in_place
def _splice(
    lines: Codes,
    line_ends: Ints,
    starts: Ints,
    names: Names,
    values: Names,
    is_wanted: Flags,
    is_unusual: Flags,
    out: Codes,
) -> int:
    """Returns the length of `out`. An event with a value that may need cutting becomes unusual.

    A plain record has no escapes, so its text is valid JSON as it stands.
    """
    at = size = 0
    for event in range(len(is_unusual)):
        size = _copy(lines, at, line_ends[event] - 1, out, size)  # without its closing brace
        at, bare, name, value_start = line_ends[event] + 1, size, NONE, 0
        for entry in range(starts[event], starts[event + 1]):
            if not is_wanted[entry] or values.end[entry] < values.first[entry]:
                continue
            if names.first[entry] == name:  # another value of a list
                out[size - 1] = _COMMA
            else:
                if name == NONE:
                    size = _copy(_FIELD_CODES, 0, len(_FIELD_CODES), out, size)
                out[size], out[size + 1] = _OPEN if name == NONE else _COMMA, _QUOTE
                name = names.first[entry]
                size = _copy(names.text, name, names.end[entry] + 1, out, size + 2)
                out[size], out[size + 1] = _COLON, _QUOTE
                size = value_start = size + 2
            size = _copy(values.text, values.first[entry], values.end[entry], out, size)
            is_unusual[event] |= size - value_start > LONGEST_VALUE
            out[size] = _QUOTE
            size += 1
        if is_unusual[event]:
            size = bare
        elif size > bare:
            out[size] = _CLOSE
            size += 1
        out[size], out[size + 1] = _CLOSE, _NEWLINE
        size += 2
    return size


@compiled_in_place
def _copy(text: Codes, first: int, end: int, out: Codes, size: int) -> int:
    for at in range(end - first):
        out[np.uint64(size + at)] = text[np.uint64(first + at)]
    return size + end - first
