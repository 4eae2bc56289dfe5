"""What the JSON library leaves unchecked: the UTF-8 and the depth of the fields that it skips."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from adalloc.model.arrays import starts_of
from adalloc.model.event import MAX_NESTING, MAX_RECORD_BYTES

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_AT_ONCE = 128  # records, which then stay in the processor's cache
_TO_BRACE = ord("{") - ord("[")  # the one bit in which they differ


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
