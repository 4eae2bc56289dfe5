"""Read the ledger, and write it whole when it must be repaired."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import msgspec
import numpy as np
import redis

from adalloc.model.arrays import Ints
from adalloc.model.bound import Tally
from adalloc.model.counters import UNITS
from adalloc.model.ledger import TOTAL, Ledger, date_of
from adalloc.model.periods import BEGINNING, day_end
from adalloc.model.progress import Position
from adalloc.store.connection import STATE_FORMAT, Store, text_fields
from adalloc.store.outbox import Outbox, outbox_from

DAYS_KEPT = 35

_position = msgspec.json.Decoder(Position).decode


@dataclass(frozen=True)
class Snapshot:
    """Some tables of the ledger and the state around them, all from one instant."""

    ledger: Ledger
    positions: dict[int, Position]
    commits: int
    epoch: int  # rises when the ledger is pointed at a topic that was made again
    repaired: int  # the wall time when the ledger was last overwritten, or 0
    campaigns_version: int
    plan_version: int
    pins: int  # rises when a day's bound prices are pinned
    closed: int  # events before this time may fall on a date that has been dropped
    halted: str | None  # why no worker may serve
    trained_to: int | None  # the stream's time at the last round of a trainer that still runs


class StoredPartition(NamedTuple):
    """All that a new owner needs."""

    position: Position
    outbox: Outbox
    recent: list[list[str]]


def snapshot_from(
    state: dict[bytes, bytes],
    positions: dict[bytes, bytes],
    trained_to: bytes | None,
    tables: Mapping[str, bytes | None],
) -> Snapshot:
    fields = text_fields(state)
    closed = fields.get("closed")
    return Snapshot(
        ledger=Ledger({name: _table(stored) for name, stored in tables.items()}),
        positions={int(number): _position(stored) for number, stored in positions.items()},
        commits=int(fields.get("commits", 0)),
        epoch=int(fields.get("epoch", 0)),
        repaired=int(fields.get("repaired", 0)),
        campaigns_version=int(fields.get("campaigns", 0)),
        plan_version=int(fields.get("plan", 0)),
        pins=int(fields.get("pins", 0)),
        closed=_last_instant(date.fromordinal(int(closed))) if closed else BEGINNING,
        halted=fields.get("halted"),
        trained_to=int(trained_to) if trained_to else None,
    )


def read_snapshot(store: Store, tables: Iterable[str] = ()) -> Snapshot:
    return _read(store, list(tables), ())[0]


def read_whole(store: Store) -> tuple[Snapshot, list[Outbox]]:
    """Every table and every outbox."""
    while True:
        names, partitions = _table_names(store), read_snapshot(store).positions.keys()
        snapshot, outboxes = _read(store, names, partitions)
        if snapshot.positions.keys() == partitions and _table_names(store) == names:
            return snapshot, outboxes


def is_kept(table: str, snapshot: Snapshot) -> bool:
    """Whether a table is newer than the dates that have been dropped."""
    return table == TOTAL or _last_instant(date_of(table)) > snapshot.closed


def read_partition(store: Store, partition: int) -> StoredPartition:
    position, outbox, recent = store.transaction(
        ("HGET", store.key("positions"), partition),
        ("GET", store.key(f"outbox:{partition}")),
        ("LRANGE", store.key(f"recent:{partition}"), 0, -1),
    )
    ids = [msgspec.msgpack.decode(batch, type=list[str]) for batch in recent]
    return StoredPartition(
        _position(position) if position else Position(), outbox_from(outbox), ids
    )


def read_views(store: Store, keys: Sequence[str]) -> Ints:
    """The counts of some frequency counters."""
    if not keys:
        return np.zeros(0, np.int64)
    with store.redis() as client:
        counts = client.mget([store.key(f"views:{key}") for key in keys])
    return np.array([int(count or 0) for count in counts], np.int64)


def read_tally(store: Store, day: int, tables: Iterable[str]) -> tuple[Tally, Ledger, Ledger]:
    """A UTC day's sums, the totals when it opened, and some tables at the same instant."""
    names = list(tables)
    (*sums, opening), *held = store.transaction(
        ("HMGET", store.key(f"tally:{day}"), *Tally.__struct_fields__, "opening"),
        *(("GET", store.key(f"ledger:{name}")) for name in names),
    )
    tally = Tally(*(round(float(amount or 0)) for amount in sums))
    ledger = Ledger(dict(zip(names, map(_table, held), strict=True)))
    return tally, Ledger({TOTAL: _table(opening)}), ledger


def halt(store: Store, reason: str) -> bool:
    """Stop every worker from charging until the ledger is next overwritten.

    Returns False if they were halted already; the first reason stands.
    """
    with store.redis() as client:
        return bool(client.hsetnx(store.key("state"), "halted", reason))


def lift_halt(store: Store) -> None:
    with store.redis() as client:
        client.hdel(store.key("state"), "halted")


def overwrite(
    store: Store,
    seen: Snapshot,
    ledger: Ledger,
    positions: Mapping[int, Position],
    recent: Mapping[int, list[str]],
    epoch: int,
) -> bool:
    """Set these tables, positions and recent ids, and lift a halt.

    Returns False, having changed nothing, if a batch was committed since `seen`.
    """
    state = store.key("state")
    with store.redis() as client, client.pipeline() as writes:
        writes.watch(state)
        if int(writes.hget(state, "commits") or 0) != seen.commits:
            return False
        writes.multi()
        for name, table in ledger.tables.items():
            writes.set(store.key(f"ledger:{name}"), table.astype("<i8").tobytes())
            if name != TOTAL:
                writes.zadd(store.key("sheets"), {name: date_of(name).toordinal()})
        for partition, position in positions.items():
            writes.hset(store.key("positions"), partition, msgspec.json.encode(position))
        for partition, ids in recent.items():
            writes.delete(store.key(f"recent:{partition}"))
            writes.rpush(store.key(f"recent:{partition}"), msgspec.msgpack.encode(ids))
        repaired = max(time.time_ns() // 1_000_000, seen.repaired + 1)
        marks = {"epoch": epoch, "commits": seen.commits + 1, "repaired": repaired}
        writes.hset(state, mapping={"format": STATE_FORMAT, **marks})
        writes.hdel(state, "halted")
        try:
            writes.execute()
        except redis.WatchError:
            return False
    return True


def as_dict(flat: list[bytes]) -> dict[bytes, bytes]:
    """A hash, from the flat list that a script or transaction returns."""
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _read(
    store: Store, tables: list[str], partitions: Iterable[int]
) -> tuple[Snapshot, list[Outbox]]:
    keys = [f"ledger:{name}" for name in tables] + [f"outbox:{each}" for each in partitions]
    state, positions, trained_to, *held = store.transaction(
        ("HGETALL", store.key("state")),
        ("HGETALL", store.key("positions")),
        ("GET", store.key("trained-to")),
        *(("GET", store.key(key)) for key in keys),
    )
    table_of = dict(zip(tables, held, strict=False))
    snapshot = snapshot_from(as_dict(state), as_dict(positions), trained_to, table_of)
    return snapshot, [outbox_from(stored) for stored in held[len(tables) :]]


def _table_names(store: Store) -> list[str]:
    with store.redis() as client:
        return [TOTAL, *(name.decode() for name in client.zrange(store.key("sheets"), 0, -1))]


def _last_instant(day: date) -> int:
    """A date ends last in the zone twelve hours behind UTC."""
    return day_end(day, "Etc/GMT+12")


def _table(stored: bytes | None) -> Ints:
    return np.frombuffer(stored or b"", "<i8").reshape(-1, UNITS)
