"""Holds in Redis: their states, their records, and what holds.lua needs to commit them."""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np

from adalloc.engine.billing.evidence import RateHistory
from adalloc.engine.billing.holds import PAGE, HoldRecord, new_pages, page_name
from adalloc.engine.commit import Commit
from adalloc.ledger.redis.campaigns import read_catalog
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.lessons import LESSONS_BYTES, packed_lessons
from adalloc.model.arrays import Ints
from adalloc.model.counters import HELD, RELEASED, UNITS, Billing
from adalloc.model.ledger import BILLING
from adalloc.model.money import NO_LIMIT

_AHEAD = 128 * PAGE


class HoldsHeader(msgspec.Struct):
    """What holds.lua reads as JSON."""

    at: int
    pages: list[tuple[str, int, int]]  # with new holds: the first one's place, and the last expiry
    opened: list[tuple[str, int]]  # records, and when they expire
    marked: list[str]
    rooms: list[tuple[str, str]]  # a table of what is billed, and the `billing` table beside it
    expired: list[str]
    forget_before: int
    shoppers: list[tuple[str, int]]  # a user's hash, and for how many milliseconds it is kept
    tracking_ms: int
    page: int = PAGE
    lessons_room: int = LESSONS_BYTES


class _StoredHistory(msgspec.Struct, tag_field="format", tag=1):
    counts: dict[str, tuple[int, int, int]] = {}


def bills_on_notices(store: Store) -> bool:
    """Whether workers read notices: a campaign holds money or states ads, or one has ever held."""
    return read_catalog(store).takes_notices or read_snapshot(store).has_held


def pack(commit: Commit, at: int) -> tuple[HoldsHeader, list[bytes]]:
    """`at` is the place of the first blob among the script's arguments."""
    opened, changes, rooms = commit.opened, commit.changes, {}
    for name, taken, room in commit.rooms():
        at_row, unit = ((taken > 0) & (room != NO_LIMIT)).nonzero()
        if not len(row := commit.charges.rows[at_row]):
            continue
        beside = row * len(Billing) + unit
        places = row * UNITS + unit, beside + HELD.start, beside + RELEASED.start
        cells = np.column_stack([*places, taken[at_row, unit], room[at_row, unit]])
        rooms[str(name), str(name.holds)] = cells.astype("<f8").tobytes()
    header = HoldsHeader(
        at=at,
        pages=[(name, *each) for name, each in new_pages(opened).items()],
        opened=[(each.name, each.expires) for each in opened],
        marked=list(changes.marks),
        rooms=list(rooms),
        expired=changes.expired,
        forget_before=changes.forget_before or 0,
        shoppers=[(each.user.hex(), each.kept_ms) for each in commit.shoppers],
        tracking_ms=commit.tracking_ms,
    )
    records, marks = (each.packed() for each in opened), map(bytes, changes.marks.values())
    shoppers = (record for each in commit.shoppers for record in (each.before, each.after))
    rest = changes.recounts.tobytes(), packed_lessons(commit.lessons), *shoppers
    return header, [*records, *marks, *rooms.values(), *rest]


def read_shoppers(store: Store, users: Sequence[bytes]) -> dict[bytes, bytes]:
    if not users:
        return {}
    with store.redis() as client:
        held = client.mget([store.key(f"shopper:{each.hex()}") for each in users])
    return {user: record or b"" for user, record in zip(users, held, strict=True)}


def read_states(store: Store, pages: Sequence[str]) -> dict[str, bytes | None]:
    if not pages:
        return {}
    with store.redis() as client:
        held = client.mget([store.key(f"hold-states:{name}") for name in pages])
    return dict(zip(pages, held, strict=True))


def read_records(store: Store, expired_by: int, most: int) -> list[HoldRecord]:
    """The oldest first. It looks again if another process expires some between its two reads, or
    it could report none while later ones are due."""
    key, due = store.key("hold-expiry"), None
    with store.redis() as client:
        while True:
            before = due
            due = client.zrangebyscore(key, "-inf", expired_by, 0, most, withscores=True)
            packed = client.hmget(store.key("holds"), [name for name, _ in due]) if due else []
            if all(packed) or due == before:
                break
    found = zip(due, packed, strict=True)
    return [HoldRecord.unpacked(name.decode(), int(at), held) for (name, at), held in found if held]


def read_open(store: Store) -> tuple[Ints, list[HoldRecord], dict[str, bytes | None]]:
    """The total `billing` table, every record and their pages, all from one instant."""
    pages: set[str] = set()
    while True:
        names = list(pages)
        table, packed, *states = store.transaction(
            ("GET", store.key(f"ledger:{BILLING}")),
            ("HGETALL", store.key("holds")),
            *(("GET", store.key(f"hold-states:{name}")) for name in names),
        )
        pairs = zip(packed[::2], packed[1::2], strict=True)
        records = [HoldRecord.unpacked(name.decode(), 0, held) for name, held in pairs]
        if pages.issuperset(page for each in records for page in each.pages):
            billing = np.frombuffer(table or b"", "<i8").reshape(-1, len(Billing))
            return billing, records, dict(zip(names, states, strict=True))
        for each in records:  # and those that workers may reach before the next try
            first, last = each.columns[0, [0, -1]].tolist()
            pages |= {page_name(each.source, at) for at in range(first, last + _AHEAD, PAGE)}


def restore(
    store: Store,
    pages: Mapping[str, bytes],
    expiry: Mapping[str, int],
    records: Sequence[HoldRecord],
) -> None:
    """Only while workers are halted."""
    store.transaction(
        *(("SET", store.key(f"hold-states:{name}"), bytes(page)) for name, page in pages.items()),
        *(("ZADD", store.key("hold-pages"), at, name) for name, at in expiry.items()),
        *(("HSET", store.key("holds"), each.name, each.packed()) for each in records),
        *(("ZADD", store.key("hold-expiry"), each.expires, each.name) for each in records),
    )


def note_notices_read(store: Store, read_to: Mapping[int, int]) -> dict[int, int]:
    """Say up to which time of the stream some partitions of the notices have been read, and
    return that of them all."""
    key = store.key("notices-read")
    *_, held = store.transaction(
        *(("HSET", key, *each) for each in read_to.items()), ("HGETALL", key)
    )
    return dict(zip(map(int, held[::2]), map(int, held[1::2]), strict=True))


def read_rate_history(store: Store) -> RateHistory:
    with store.redis() as client:
        held = client.get(store.key("rate-history"))
    return msgspec.json.decode(held, type=_StoredHistory).counts if held else {}


def write_rate_history(store: Store, history: RateHistory) -> None:
    """It replaces what was known of these campaigns."""
    merged = _StoredHistory({**read_rate_history(store), **history})
    with store.redis() as client:
        client.set(store.key("rate-history"), msgspec.json.encode(merged))
