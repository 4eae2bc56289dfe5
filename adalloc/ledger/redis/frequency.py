"""Users' records in Redis: one round trip to read a batch's, and what frequency.lua needs to
commit.

A period's records are the fields of a few hashes, since one command then serves many users, at
half the time and memory that keys of their own would take.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain, pairwise
from typing import NamedTuple

import msgspec
import numpy as np

from adalloc.engine.billing.viewers import HASH_BYTES, user_hashes
from adalloc.engine.commit import Draft
from adalloc.engine.frequency import Caps, FrequencyCounts
from adalloc.engine.intervals import lifetime_of
from adalloc.errors import AdallocError
from adalloc.ledger.redis import single_counts
from adalloc.ledger.redis.connection import Store
from adalloc.model.arrays import Array, Ints

# Redis searches a hash from end to end while it is small, unless a value has more than 64 bytes.
_FORMAT = "1".ljust(65)
_STAGGER = 10_000  # between the expiries of a period's shards, as Redis pauses to free each
_MOST_AT_ONCE = 1000  # Lua cannot pass many more records to one command
_BINARY_TO_STRING = 0xD9 - 0xC4  # from each of three marks in MessagePack to its like
_PART = np.dtype(
    [("name", "<u4"), ("added", "<u4"), ("most", "<f8"), ("first", "u1"), ("last", "u1")]
)


class Shard(NamedTuple):
    name: str
    first: int  # it has the records first:end of those that are sent
    end: int
    lifetime: str  # text, which Lua is slow to make


class FrequencyHeader(msgspec.Struct):
    """What frequency.lua reads as JSON."""

    now: int
    at: int = 0
    shards: list[Shard] = []
    written: int = 0  # how many of the shards; the rest are only checked
    singles: list[single_counts.Addition] = []
    format: str = _FORMAT


def read(store: Store, caps: Caps, first_release_at: int) -> FrequencyCounts:
    """`first_release_at` is as in `Snapshot`."""
    if not caps.users:
        return FrequencyCounts.of(caps, [])
    hashes = user_hashes(caps.users, caps.secret)
    order, shards = _by_shard(caps.period, hashes)
    fields = _taken(hashes, order)
    reads = [("HMGET", store.key(s.name), b"format", *fields[s.first : s.end]) for s in shards]
    singles = single_counts.names(caps, first_release_at, _now())
    keys = [store.key(f"views:{name}") for name in singles.values()]
    replies = store.transaction(*reads, *[("MGET", *keys)] * bool(keys))

    single = [int(each or 0) for each in replies.pop()] if keys else []
    if (newest := max(map(int, {each.pop(0) or 0 for each in replies}))) > int(_FORMAT):
        raise AdallocError(f"frequency counts have format {newest}, which needs a newer adalloc")
    held = [each or b"" for each in chain.from_iterable(replies)]
    frequency = FrequencyCounts.of(caps, _taken(held, np.argsort(order)))
    if singles:
        frequency.counts[list(singles)] = np.maximum(frequency.counts[list(singles)], single)
    return replace(frequency, hashes=hashes, single_keys=singles)


def pack(draft: Draft | None, at: int) -> tuple[FrequencyHeader, list[bytes]]:
    """`at` is the place of the first blob among the script's arguments."""
    if draft is None or not (added := draft.outcome.cap_use).any():
        return FrequencyHeader(_now()), []
    frequency, caps = draft.frequency, draft.frequency.caps
    changed, records = frequency.after(added)
    order, shards = _by_shard(caps.period[changed], _taken(frequency.hashes, changed))
    sent, records, written = changed[order], _taken(records, order), len(shards)

    record, parts = _parts_by_record(frequency, added)
    parts_in = np.bincount(record)
    parts_in[changed] = 0
    if len(checked := np.flatnonzero(parts_in)):
        order, more = _by_shard(caps.period[checked], _taken(frequency.hashes, checked), len(sent))
        sent, shards = np.append(sent, checked[order]), shards + more
    spans = record.searchsorted(np.column_stack([sent, sent + 1]))
    lists = _taken(frequency.hashes, sent), _taken(frequency.records, sent), records
    blobs = [*map(_for_lua, lists), spans.astype("<u4").tobytes(), parts.tobytes()]
    return FrequencyHeader(
        _now(), at, shards, written, single_counts.additions(frequency, added)
    ), blobs


def _parts_by_record(frequency: FrequencyCounts, added: Ints) -> tuple[Ints, Array]:
    """What frequency.lua must check in a record that has changed since it was read, and add to
    it."""
    (part, most), parts = frequency.conditions(added), frequency.caps.parts
    order = np.argsort(parts.record[part], kind="stable")
    part, packed = part[order], np.empty(len(part), _PART)
    counter = parts.counter[part]
    packed["name"], packed["added"] = (
        frequency.names_of(counter),
        added[counter] * (part == counter),
    )
    packed["most"], packed["first"], packed["last"] = (
        most[order],
        parts.first[part],
        parts.last[part],
    )
    return parts.record[part], packed


def _by_shard(period: Ints, hashes: Sequence[bytes], first: int = 0) -> tuple[Ints, list[Shard]]:
    """An order of the records that keeps each shard's together, and the shards.

    The first byte of a hash names its shard, here and in frequency.lua. `first` is how many records
    are sent before these.
    """
    shard = period * 256 + np.frombuffer(b"".join(hashes), np.uint8)[::HASH_BYTES]
    order = np.argsort(shard)
    shard = shard[order]
    starts = np.diff(shard, prepend=shard[0] - 1) != 0
    starts[::_MOST_AT_ONCE] = True
    spans = pairwise([*(first + np.flatnonzero(starts)).tolist(), first + len(order)])
    named = map(_name_and_lifetime, shard[starts].tolist())
    return order, [Shard(name, *span, ms) for span, (name, ms) in zip(spans, named, strict=True)]


@lru_cache(maxsize=1 << 12)
def _name_and_lifetime(shard: int) -> tuple[str, str]:
    period, number = divmod(shard, 256)
    return f"users:{period}:{number}", str(lifetime_of(np.array(period)) + number * _STAGGER)


def _taken(items: Sequence[bytes], indices: Ints) -> list[bytes]:
    return list(map(items.__getitem__, indices.tolist()))


def _for_lua(items: Sequence[bytes]) -> bytes:
    """A MessagePack array, with each item marked as a string: Lua cannot read the binary type."""
    packed = np.frombuffer(msgspec.msgpack.encode(items), np.uint8).copy()
    length = np.fromiter(map(len, items), np.int64, len(items))
    size = length + np.select([length < 1 << 8, length < 1 << 16], [2, 3], 5)  # with its head
    packed[len(packed) - size[::-1].cumsum()] += _BINARY_TO_STRING
    return packed.tobytes()


def _now() -> int:
    return time.time_ns() // 1_000_000
