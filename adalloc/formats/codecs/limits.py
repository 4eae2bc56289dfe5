"""Limits on a record: its size, its depth, and what it expands to as it is read.

The JSON library does not check the UTF-8 or the depth of the fields that it skips. Nor is a limit
on bytes enough. Flattening copies a name into every field under it, each slot or imp repeats the
request, and a schema supplies names that the record never spells out.
"""

import re
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from adalloc.model.arrays import starts_of
from adalloc.model.event import MAX_ID_LENGTH, MAX_NESTING, MAX_RECORD_BYTES, Event
from adalloc.model.terms import Terms

MAX_SLOT_BIDS = 40_000  # each slot repeats the bids, so a small record could grow very large
MAX_EXPANDED_BYTES = 2 * MAX_RECORD_BYTES
MAX_PREFIX_CHARACTERS = MAX_RECORD_BYTES // 4  # of all the names that flattening makes

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_AT_ONCE = 128  # records, which then stay in the processor's cache
_TO_BRACE = ord("{") - ord("[")  # the one bit in which they differ
_encode = msgspec.json.Encoder().encode


class TooLargeError(ValueError):
    """The record would expand past a limit."""


def limit_copies(count: int, copies: str, *shared: object) -> None:
    """Refuse a request whose `count` slots or imps would each repeat too much."""
    if count > 1 and count * (size := len(_encode(shared))) > MAX_EXPANDED_BYTES:
        raise TooLargeError(
            f"each of {count} {copies} repeats {size:,} bytes of attributes and terms; "
            f"the limit is {MAX_EXPANDED_BYTES:,} in all"
        )


def in_slots(event: Event) -> list[Event]:
    """Returns an event for each slot. It raises ValueError if they would pass a limit."""
    if (count := event.slots) is None:
        return [event]
    if len(f"{event.id}:{count}") > MAX_ID_LENGTH:
        raise ValueError(f"with its slot's number, the id is over {MAX_ID_LENGTH} characters")
    for name, each in (("bids", event.bids), ("products", event.products)):
        if count * len(each or ()) > MAX_SLOT_BIDS:
            raise ValueError(f"slots times {name} is over the limit of {MAX_SLOT_BIDS}")
    limit_copies(count, "slots", event.attrs, event.terms, event.products, event.quality)
    terms = replace(event.terms or Terms(event.id), request=event.id, slots=count)
    return [
        replace(event, id=f"{event.id}:{slot}", slots=None, terms=replace(terms, slot=slot))
        for slot in range(1, count + 1)
    ]


def safe_json(record: bytes) -> bytes:
    """The record, if it is UTF-8 and not nested too deep. Otherwise it raises ValueError."""
    if not record.isascii():
        record.decode()
    if record.count(b"{") + record.count(b"[") > MAX_NESTING and _depth(record) > MAX_NESTING:
        raise ValueError(f"the record is nested more than {MAX_NESTING} deep")
    return record


def are_all_safe(records: Sequence[Any]) -> bool:
    """Whether each is within the limit on size and passes `safe_json`, asked of many at once."""
    try:
        for first in range(0, len(records), _AT_ONCE):
            _check(records[first : first + _AT_ONCE])
    except (TypeError, ValueError):
        return False
    return True


def _check(records: Sequence[bytes]) -> None:
    sizes, joined = list(map(len, records)), b"\n".join(records)
    if max(sizes) > MAX_RECORD_BYTES:
        raise ValueError("a record is too long")
    if not joined.isascii():
        joined.decode()
    if max(sizes) > MAX_NESTING:
        openers = np.flatnonzero(np.frombuffer(joined, np.uint8) | _TO_BRACE == ord("{"))
        before = openers.searchsorted(starts_of(np.array(sizes) + 1))
        for at in np.flatnonzero(before[1:] - before[:-1] > MAX_NESTING).tolist():
            safe_json(records[at])


def _depth(record: bytes) -> int:
    text = np.frombuffer(_STRING.sub(b"", record), np.uint8)
    steps = np.isin(text, list(b"{[")).astype(np.int64) - np.isin(text, list(b"}]"))
    return int(steps.cumsum().max(initial=0))
