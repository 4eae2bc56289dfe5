"""The one Redis call of a batch: check, charge, and come back with fresh spend."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from adalloc.model.arrays import Ints
from adalloc.model.bound import Tally
from adalloc.model.catalog import Catalog
from adalloc.model.counters import DAILY_COUNTERS, TOTAL_COUNTERS
from adalloc.model.ledger import TOTAL, Ledger, date_of
from adalloc.model.money import NO_LIMIT
from adalloc.model.progress import Position
from adalloc.store.connection import Store
from adalloc.store.ledger import DAYS_KEPT, Snapshot, as_dict, snapshot_from
from adalloc.store.outbox import Outbox
from adalloc.store.sample import Addition, SampledEvents

Verdict = Literal[
    "committed",
    "over_limit",  # another worker spent it first
    "stale",  # the campaigns have changed, or a date has been dropped
    "fenced",  # another worker has moved one of the partitions
    "behind",  # the ledger is not the one that this worker has been using
]


class Advance(NamedTuple):
    """One partition's part of a batch."""

    partition: int
    expected: int  # the stored offset that it follows
    position: Position
    outbox: Outbox
    ids: list[str]
    batches_kept: int  # of ids, counting these


class Views(NamedTuple):
    """Impressions to add to one frequency counter."""

    key: str
    added: int
    cap: int
    lifetime: int


@dataclass
class Commit:
    """With no advances it charges nothing, and only releases outboxes and reads."""

    catalog: Catalog
    seen: Snapshot
    read: Sequence[str] = ()  # the tables to send back
    published: dict[int, int] = field(default_factory=dict)  # partition → offset that Kafka has
    advances: Sequence[Advance] = ()
    charges: Ledger = field(default_factory=Ledger)
    views: Sequence[Views] = ()
    tallies: dict[int, Tally] = field(default_factory=dict)
    sample: SampledEvents = field(default_factory=SampledEvents)


class Receipt(NamedTuple):
    verdict: Verdict  # anything but "committed" changed nothing
    snapshot: Snapshot
    cutoffs: dict[int, int]  # by full bucket of the sample: the highest draw kept


class Header(msgspec.Struct):
    """What commit.lua reads as JSON."""

    commits: int
    repaired: int
    campaigns: int
    days_kept: int
    known: list[str]
    read: Sequence[str]
    published: list[tuple[int, int]]
    advances: list[dict[str, Any]]
    charged: list[dict[str, Any]]
    views: Sequence[Views]
    tallies: list[tuple[int, int, int, int]]
    sample: Addition


def commit(store: Store, batch: Commit) -> Receipt:
    """If this raises UnavailableError, the batch may or may not have been committed."""
    packed = {
        name: _pack(name, table, batch.catalog) for name, table in batch.charges.tables.items()
    }
    charges = {name: table for name, table in packed.items() if table}
    header = Header(
        commits=batch.seen.commits,
        repaired=batch.seen.repaired,
        campaigns=batch.catalog.version,
        days_kept=DAYS_KEPT,
        known=[name for name, table in batch.seen.ledger.tables.items() if len(table)],
        read=batch.read,
        published=list(batch.published.items()),
        advances=[
            {
                "partition": each.partition,
                "expected": each.expected,
                "position": msgspec.json.encode(each.position).decode(),
                "batches_kept": each.batches_kept if each.ids else 0,
            }
            for each in batch.advances
        ],
        charged=[
            {"name": name, "day": 0 if name == TOTAL else date_of(name).toordinal()}
            for name in charges
        ],
        views=batch.views,
        tallies=[(day, t.events, t.value, t.surplus) for day, t in batch.tallies.items()],
        sample=batch.sample.addition,
    )
    blobs = (msgspec.msgpack.encode(x) for each in batch.advances for x in (each.outbox, each.ids))
    arguments = msgspec.json.encode(header), *charges.values(), *blobs, *batch.sample.arguments
    verdict, state, positions, trained_to, tables, cutoffs = store.run("commit", *arguments)
    held = dict(zip(batch.read, tables, strict=True))
    snapshot = snapshot_from(as_dict(state), as_dict(positions), trained_to, held)
    return Receipt(
        verdict.decode(), snapshot, {bucket: int(float(draw)) for bucket, draw in cutoffs}
    )


def _pack(name: str, charges: Ints, catalog: Catalog) -> bytes:
    """A row, its two charges and their two limits, for each row that is charged."""
    rows = np.flatnonzero(charges[:, 0] | charges[:, 1])
    if name == TOTAL:
        limits = catalog.limit_by_row[rows, TOTAL_COUNTERS]
    elif name.startswith("day:"):
        limits = catalog.limit_by_row[rows, DAILY_COUNTERS]
    else:
        limits = np.full((len(rows), 2), NO_LIMIT)
    return np.column_stack([rows, charges[rows], limits]).astype("<f8").tobytes()
