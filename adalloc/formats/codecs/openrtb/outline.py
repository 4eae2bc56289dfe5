"""Split bid requests into their outlines, which recur, and the values that fill their blanks.

An outline is a request's JSON without the fields that `BidRequest` does not declare, and with a
mark in place of each value that varies freely, such as an id or a city. A value that is not of the
expected kind stays in the outline. As in `formats.codecs.scalars`, a reader takes a place in the
text and returns the place after what it read, or `UNUSUAL`.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from msgspec import inspect

from adalloc.compiled import compiled_in_place
from adalloc.formats.codecs.openrtb.parts import LONGEST_REMEMBERED_BYTES
from adalloc.formats.codecs.openrtb.request import BidRequest
from adalloc.formats.codecs.scalars import (
    COLON,
    COMMA,
    OPEN,
    OPEN_LIST,
    TO_CLOSE,
    UNUSUAL,
    copy_text,
    padded_text,
    read_key,
    read_string,
    skip_space,
    skip_value,
)
from adalloc.model.arrays import NONE, Codes, Ints, starts_of

# Neither is valid anywhere in JSON.
TEXT_MARK, NUMBER_MARK = "\x01", "\x02"

# What a field holds. An object or a list of objects has its opening bracket as its kind.
_KEPT, _TEXT, _HOST, _IMP_ID, _WORDS, _FLOOR, _STAMP = range(7)
_PLACE = {"id": _TEXT, "bundle": _TEXT, "publisher.id": _TEXT, "domain": _HOST} | {
    within + name: _WORDS for within in ("", "content.") for name in ("cat", "keywords", "kwarray")
}
_GEO = [f"geo.{name}" for name in ("country", "region", "metro", "city")]
_BLANKS = {
    "id": _TEXT,
    "imp.id": _IMP_ID,
    "imp.tagid": _TEXT,
    "imp.bidfloor": _FLOOR,
    **dict.fromkeys(("ts", "ext.ts", "ext.timestamp"), _STAMP),
    **{f"{at}.{name}": kind for at in ("site", "app", "dooh") for name, kind in _PLACE.items()},
    **{f"device.{name}": _TEXT for name in ("os", "make", "language", "langb", "ifa", "ua", *_GEO)},
    **{f"user.{name}": _TEXT for name in ("id", "buyeruid", "consent", "ext.consent", *_GEO)},
}
_TEXT_CODE, _NUMBER_CODE, _NULL_FIRST = (TEXT_MARK + NUMBER_MARK + "n").encode()
_SLASH, _PERCENT, _UNDERSCORE, _ZERO, _NINE = b"/%_09"
_AT_ONCE = 256  # records, which then stay in the processor's cache


class _Fields(NamedTuple):
    """The tree of declared fields. The first is the request itself."""

    kind: Codes
    parent: Ints
    first_child: Ints  # field f has the children first_child[f]:first_child[f + 1]
    names: Codes
    name_starts: Ints


def outlines_of(records: Sequence[Any]) -> Iterator[tuple[str, str]]:
    """By record: its outline, and its blanks' values, each followed by `TEXT_MARK`.

    The outline is empty if the record is unusual, as every one is that is not valid JSON.
    """
    for first in range(0, len(records), _AT_ONCE):
        part = records[first : first + _AT_ONCE]
        if (text := padded_text(part)) is None:
            yield from [("", "")] * len(part)
            continue
        outlines, values = np.empty((2, len(text)), np.uint8)
        lengths = np.fromiter(map(len, part), np.int64, len(part))
        sizes = _read_records(text, lengths, _fields(), outlines, values)
        texts = outlines[: sizes[0] - 1], values[: sizes[1] - 1]
        yield from zip(*(each.tobytes().decode().split("\0") for each in texts), strict=True)


@cache
def _fields() -> _Fields:
    rows: list[tuple[str, str, Any, int]] = [("", "", inspect.type_info(BidRequest), NONE)]
    kinds, first_child = [], []
    for at, (_, path, declared, _) in enumerate(rows):  # it grows, a level at a time
        first_child.append(len(rows))
        kinds.append(_BLANKS.get(path[1:], _KEPT))
        for each in getattr(declared, "types", [declared]):
            if isinstance(each, inspect.StructType):
                kinds[at] = OPEN
                rows += [(f.name, f"{path}.{f.name}", f.type, at) for f in each.fields]
            elif isinstance(item := getattr(each, "item_type", None), inspect.StructType):
                kinds[at] = OPEN_LIST
                rows.append(("", path, item, at))
    names, _, _, parents = zip(*rows, strict=True)
    return _Fields(
        kind=np.array(kinds, np.uint8),
        parent=np.array(parents),
        first_child=np.array([*first_child, len(rows)]),
        names=np.frombuffer("".join(names).encode(), np.uint8),
        name_starts=starts_of(np.array(list(map(len, names)))),
    )


@compiled_in_place
def _read_records(
    text: Codes, lengths: Ints, fields: _Fields, outlines: Codes, values: Codes
) -> tuple[int, int]:
    """Returns the lengths of `outlines` and `values`, in which a zero follows each record's."""
    at = outlined = filled = 0
    for length in lengths:
        if length <= LONGEST_REMEMBERED_BYTES:
            end, outline_end, values_end = _read_request(
                text, at, fields, outlines, outlined, values, filled
            )
            if end == at + length:
                outlined, filled = outline_end, values_end
        outlines[outlined] = values[filled] = 0
        at, outlined, filled = at + length + 1, outlined + 1, filled + 1
    return outlined, filled


@compiled_in_place
def _read_request(
    text: Codes, at: int, fields: _Fields, outline: Codes, size: int, values: Codes, filled: int
) -> tuple[int, int, int]:
    """Append to `outline` and `values`, which never grow by more than the request's length.

    It also returns their new lengths.
    """
    at, inside, field = skip_space(text, at), NONE, 0
    if text[at] != OPEN:
        return UNUSUAL, 0, 0
    while True:
        # 1. Enter the value of `field`, or else pass it.
        kind, is_first = _KEPT if field == NONE else int(fields.kind[field]), False
        if kind >= OPEN_LIST and text[at] == kind:
            outline[size], inside, is_first = kind, field, True
            at, size = skip_space(text, at + 1), size + 1
        else:
            end = skip_value(text, at)
            if end == UNUSUAL:
                return UNUSUAL, 0, 0
            if _is_blank(text, at, end, kind):
                is_bare = int(kind <= _IMP_ID)  # without its quotes
                filled = copy_text(text, at + is_bare, end - is_bare, values, filled) + 1
                values[filled - 1] = _TEXT_CODE
                outline[size] = _NUMBER_CODE if kind >= _FLOOR else _TEXT_CODE
                size += 1
            elif kind in (_FLOOR, _STAMP) and text[at] != _NULL_FIRST:
                return UNUSUAL, 0, 0  # it could be taken for the number of a blank
            elif field != NONE:
                size = copy_text(text, at, end, outline, size)
            at = skip_space(text, end)

        # 2. Leave whatever ends here.
        while text[at] == fields.kind[inside] + TO_CLOSE:
            outline[size], inside, is_first = text[at], fields.parent[inside], False
            at, size = skip_space(text, at + 1), size + 1
            if inside == NONE:
                return at, size, filled
        if not is_first:
            if text[at] != COMMA:
                return UNUSUAL, 0, 0
            at = skip_space(text, at + 1)

        # 3. Find the next value's field.
        name, name_end, field = 0, 0, fields.first_child[inside]
        if fields.kind[inside] == OPEN:
            name, name_end, at = read_key(text, at)
            if at == UNUSUAL:
                return UNUSUAL, 0, 0
            field = _child(fields, inside, text, name, name_end)
        if field != NONE and outline[size - 1] != fields.kind[inside]:
            outline[size] = COMMA
            size += 1
        if field != NONE and name < name_end:
            size = copy_text(text, name - 1, name_end + 1, outline, size) + 1
            outline[size - 1] = COLON


@compiled_in_place
def _child(fields: _Fields, parent: int, text: Codes, first: int, end: int) -> int:
    """Returns the field whose name is text[first:end], or NONE."""
    for field in range(fields.first_child[parent], fields.first_child[parent + 1]):
        name, at = fields.name_starts[np.uint64(field)], first
        if fields.name_starts[np.uint64(field + 1)] - name == end - first:
            while at < end and text[np.uint64(at)] == fields.names[np.uint64(name + at - first)]:
                at += 1
            if at == end:
                return field
    return NONE


@compiled_in_place
def _is_blank(text: Codes, at: int, end: int, kind: int) -> bool:
    """Whether the codec would treat this valid value as it treats any other of its kind."""
    if kind == _KEPT or kind >= OPEN_LIST:
        return False
    if kind >= _FLOOR and _ZERO <= text[at] <= _NINE:
        return True
    if kind == _WORDS and text[at] == OPEN_LIST:  # it must be a list of strings
        while at < end - 1 and (text[at] == OPEN_LIST or text[at] == COMMA):
            at = read_string(text, skip_space(text, at + 1))
            if at == UNUSUAL:
                return False
            at = skip_space(text, at)
        return True
    if kind == _FLOOR or end - at == len('""') or read_string(text, at) != end:
        return False
    for place in range(at, end if kind in (_HOST, _IMP_ID) else at):
        byte = text[np.uint64(place)]
        if byte == _SLASH if kind == _HOST else byte in (_PERCENT, COLON, _UNDERSCORE):
            return False  # it may be a URL, need escaping in an event's id, or name a pod
    return True
