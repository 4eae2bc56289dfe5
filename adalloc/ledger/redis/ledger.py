"""Read the ledger, and write it whole when it must be repaired."""

import time
from collections.abc import Collection, Iterable, Mapping
from datetime import date
from itertools import chain

import msgspec
import numpy as np
import redis

from adalloc.engine.commit import Snapshot, StoredSource
from adalloc.engine.outbox import Outbox, outbox_from
from adalloc.ledger.redis.connection import STATE_FORMAT, Command, Store, text_fields
from adalloc.model.arrays import Ints
from adalloc.model.bound import Tally
from adalloc.model.ledger import (
    BILLING,
    TOTAL,
    Ledger,
    LedgerTable,
    dated_table_named,
    last_instant,
)
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Position, SourceName

_position = msgspec.json.Decoder(Position).decode


def snapshot_from(
    state: dict[bytes, bytes],
    positions: dict[bytes, bytes],
    trained_to: bytes | None,
    tables: Mapping[LedgerTable, bytes | None],
) -> Snapshot:
    fields = text_fields(state)
    closed, epoch = fields.get("closed"), int(fields.get("epoch", 0))
    return Snapshot(
        ledger=Ledger({name: _table(name, stored) for name, stored in tables.items()}),
        positions={_name(name): _in_epoch(stored, epoch) for name, stored in positions.items()},
        recent_outcomes=msgspec.json.decode(fields.get("recent_outcomes", "{}")),
        commits=int(fields.get("commits", 0)),
        first_epoch=epoch,
        topic_id=fields.get("topic_id"),
        repaired=int(fields.get("repaired", 0)),
        campaigns_version=int(fields.get("campaigns", 0)),
        plan_version=int(fields.get("plan", 0)),
        pins=int(fields.get("pins", 0)),
        closed=last_instant(date.fromordinal(int(closed))) if closed else BEGINNING,
        halted=fields.get("halted"),
        trained_to=int(trained_to) if trained_to else None,
        first_release_at=_first_release_at(fields),
    )


def _first_release_at(state: Mapping[str, str]) -> int:
    """The second release also raised `our_commits`. Once upgraded, the state keeps what this
    gave."""
    if state.get("format") == "1" and state.get("commits") != state.get("our_commits"):
        return time.time_ns() // 1_000_000
    return int(state.get("first_release_at", BEGINNING))


def read_snapshot(store: Store, tables: Iterable[LedgerTable] = ()) -> Snapshot:
    return _read(store, list(tables), ())[0]


def read_whole(store: Store) -> tuple[Snapshot, list[Outbox]]:
    """Every table and every outbox."""
    while True:
        names, sources = table_names(store), read_snapshot(store).positions.keys()
        snapshot, outboxes = _read(store, names, sources)
        if snapshot.positions.keys() == sources and table_names(store) == names:
            return snapshot, outboxes


def read_source(store: Store, name: SourceName) -> StoredSource:
    epoch, position, recent, *waiting = store.transaction(
        ("HGET", store.key("state"), "epoch"),
        ("HGET", store.key("positions"), name),
        ("LRANGE", store.key(f"recent:{name}"), 0, -1),
        *_outbox_reads(store, name),
    )
    ids = [msgspec.msgpack.decode(batch, type=list[str]) for batch in recent]
    return StoredSource(_in_epoch(position or b"{}", int(epoch or 0)), _outboxes_in(waiting), ids)


def read_outcomes(store: Store, day: int) -> dict[str, int]:
    """What became of the records of a UTC day, as `engine.outcomes` names it."""
    with store.redis() as client:
        fields = client.hgetall(store.key(f"tally:{day}"))
    found = ((name.decode().partition("outcome:")[2], count) for name, count in fields.items())
    return {name: int(count) for name, count in found if name}


def read_tally(
    store: Store, day: int, tables: Iterable[LedgerTable]
) -> tuple[Tally, Ledger, Ledger]:
    """A UTC day's sums, the totals when it opened, and some tables at the same instant."""
    names = list(tables)
    (*sums, total, billing), *held = store.transaction(
        (
            "HMGET",
            store.key(f"tally:{day}"),
            *Tally.__struct_fields__,
            "opening",
            "opening_billing",
        ),
        *(("GET", store.key(f"ledger:{name}")) for name in names),
    )
    tally = Tally(*(round(float(amount or 0)) for amount in sums))
    ledger = Ledger(dict(zip(names, map(_table, names, held), strict=True)))
    opening = Ledger({TOTAL: _table(TOTAL, total), BILLING: _table(BILLING, billing)})
    return tally, opening, ledger


def halt(store: Store, reason: str) -> bool:
    """Stop every worker from charging until the ledger is next overwritten.

    Returns False if they were halted already; the first reason stands.
    """
    with store.redis() as client:
        return bool(client.hsetnx(store.key("state"), "halted", reason))


def note_topic_id(store: Store, topic_id: str) -> None:
    with store.redis() as client:
        client.hset(store.key("state"), "topic_id", topic_id)


def lift_halt(store: Store) -> None:
    with store.redis() as client:
        client.hdel(store.key("state"), "halted")


def overwrite(
    store: Store,
    seen: Snapshot,
    ledger: Ledger,
    positions: Mapping[SourceName, Position],
    recent: Mapping[SourceName, list[str]],
    forget_topic: bool = False,
) -> bool:
    """Set these tables, positions and recent ids, and lift a halt.

    Returns False, having changed nothing, if a batch was committed since `seen`. Having forgotten
    the impressions topic's id, the ledger takes that of the next topic that a worker sees.
    """
    state = store.key("state")
    with store.redis() as client, client.pipeline() as writes:
        writes.watch(state)
        if int(writes.hget(state, "commits") or 0) != seen.commits:
            return False
        writes.multi()
        for name, table in ledger.tables.items():
            writes.set(store.key(f"ledger:{name}"), table.astype("<i8").tobytes())
            if name.is_dated:
                writes.zadd(store.key("sheets"), {str(name): name.day.toordinal()})
        for source, position in positions.items():
            writes.hset(store.key("positions"), source, msgspec.json.encode(position))
        for source, ids in recent.items():
            writes.delete(store.key(f"recent:{source}"))
            writes.rpush(store.key(f"recent:{source}"), msgspec.msgpack.encode(ids))
        repaired = max(time.time_ns() // 1_000_000, seen.repaired + 1)
        marks = {"commits": seen.commits + 1, "repaired": repaired}
        if seen.first_release_at != BEGINNING:
            marks["first_release_at"] = seen.first_release_at
        writes.hset(state, mapping={"format": STATE_FORMAT, **marks})
        writes.hdel(state, "halted", *["topic_id"] * forget_topic)
        try:
            writes.execute()
        except redis.WatchError:
            return False
    return True


def as_dict(flat: list[bytes]) -> dict[bytes, bytes]:
    """A hash, from the flat list that a script or transaction returns."""
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _read(
    store: Store, tables: list[LedgerTable], sources: Collection[SourceName]
) -> tuple[Snapshot, list[Outbox]]:
    state, positions, trained_to, *held = store.transaction(
        ("HGETALL", store.key("state")),
        ("HGETALL", store.key("positions")),
        ("GET", store.key("trained-to")),
        *(("GET", store.key(f"ledger:{name}")) for name in tables),
        *(read for each in sources for read in _outbox_reads(store, each)),
    )
    table_of = dict(zip(tables, held, strict=False))
    snapshot = snapshot_from(as_dict(state), as_dict(positions), trained_to, table_of)
    return snapshot, _outboxes_in(held[len(tables) :])


def _outbox_reads(store: Store, source: SourceName) -> list[Command]:
    """Each gives a list. Before format 2, a partition's one outbox had a key of its own."""
    return [
        ("MGET", store.key(f"outbox:{source}")),
        ("LRANGE", store.key(f"backlog:{source}"), 0, -1),
    ]


def _outboxes_in(replies: Iterable[list[bytes | None]]) -> list[Outbox]:
    return [outbox_from(each) for each in chain.from_iterable(replies) if each]


def table_names(store: Store) -> list[LedgerTable]:
    with store.redis() as client:
        dated = [
            dated_table_named(name.decode()) for name in client.zrange(store.key("sheets"), 0, -1)
        ]
        return [
            TOTAL,
            *[BILLING] * client.exists(store.key(f"ledger:{BILLING}")),
            *filter(None, dated),
        ]


def _name(field: bytes) -> SourceName:
    return int(field) if field.isdigit() else field.decode()


def _in_epoch(stored: bytes, least: int) -> Position:
    """The state may hold one `epoch` for all sources, from before each had its own."""
    position = _position(stored)
    return position if position.epoch >= least else msgspec.structs.replace(position, epoch=least)


def _table(name: LedgerTable, stored: bytes | None) -> Ints:
    return np.frombuffer(stored or b"", "<i8").reshape(-1, name.columns)
