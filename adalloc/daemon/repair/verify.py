"""Compare the ledger with what was published. It changes nothing, and may run beside workers."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
from msgspec import Struct

from adalloc.broker.base import Broker
from adalloc.daemon.repair.holds import open_in
from adalloc.daemon.repair.recount import Entry, Published, RecountedSums
from adalloc.engine.billing.expected import open_holds
from adalloc.engine.commit import Snapshot
from adalloc.ledger.redis.campaigns import read_document
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.holds import read_open
from adalloc.ledger.redis.ledger import read_snapshot, read_whole
from adalloc.model.arrays import Ints
from adalloc.model.catalog import Catalog
from adalloc.model.counters import HELD, IMPRESSIONS, MONEY, Billing
from adalloc.model.ledger import BILLING, Ledger, TableKind, day_table
from adalloc.model.periods import DAY, dates_of, day_start
from adalloc.model.progress import SourceName

# The pairs of columns that are compared, by what is added to the table's name in a mismatch.
_COMPARED: dict[TableKind, dict[str, list[int]]] = {
    TableKind.BILLED: {"": [MONEY, IMPRESSIONS]},
    TableKind.BILLING: {
        " held": [Billing.HELD_MONEY, Billing.HELD_WINS],
        " unbilled": [Billing.UNBILLED_MONEY, Billing.UNBILLED_IMPRESSIONS],
        " clicks, unbilled and billed": [Billing.UNBILLED_CLICKS, Billing.CLICKS],
    },
}


class LedgerMismatch(Struct, rename={"table": "sheet"}):
    table: str
    account: str
    ledger_micros: int
    decided_micros: int
    ledger_impressions: int
    decided_impressions: int


class Audit(Struct):
    ok: bool
    decisions: int
    topic_is_whole: bool  # if not, older sums are only checked not to be too low
    unknown_to_ledger: bool  # whether there are decisions that the ledger has not reached
    conflicts: int  # events with two outcomes
    differences: list[LedgerMismatch]
    halted: str | None
    charges: int


def verify(broker: Broker, store: Store) -> Audit:
    """The ledger as it stood at the start, against the decisions and charges that it had then."""
    snapshot, outboxes = read_whole(store)
    published, sums = Published(), RecountedSums()
    unsent: Iterable[Entry] = chain.from_iterable(
        (*each.decoded(), *each.decoded_charges()) for each in outboxes
    )
    furthest: dict[tuple[int, SourceName], Entry] = {}
    for entry in chain(published.read(broker, snapshot.has_held), filter(published.is_new, unsent)):
        if not snapshot.lacks(entry):
            sums.add(entry)
            continue
        known = furthest.setdefault((entry.epoch, entry.source_name), entry)
        if (entry.offset or 0) > (known.offset or 0):
            furthest[entry.epoch, entry.source_name] = entry
    later = read_snapshot(store)
    unknown = any(map(later.lacks, furthest.values()))

    document = read_document(store)
    accounts = list(dict.fromkeys([*document.accounts, *sums.accounts]))
    decided, differences = sums.ledger(accounts), []
    was_repositioned = any(each.epoch for each in snapshot.positions.values())
    is_whole = published.is_whole and (published.count > 0 or not was_repositioned)
    for name in sorted({*decided.tables, *snapshot.ledger.tables}):
        if not name.is_recountable or name.is_span or not snapshot.keeps(name):
            continue
        held = snapshot.ledger.table(name, len(accounts))[: len(accounts)]
        summed = decided.table(name, len(accounts))
        # Late events and time zones spread a date's decisions over a few days of the topic.
        is_recent = name.is_dated and day_start(name.day, "UTC") > published.earliest + 3 * DAY
        for label, columns in _COMPARED[name.kind].items():
            pair = held[:, columns], summed[:, columns]
            differences += _differences(name + label, accounts, *pair, is_whole or is_recent)
    differences += _spans_apart(snapshot, document.catalog(), accounts)
    if snapshot.has_held:
        differences += _leaked_holds(store, accounts)
    conflicts = len(published.conflicts)
    ok = not (unknown or differences or conflicts or later.halted)
    return Audit(
        ok=ok,
        decisions=published.count,
        topic_is_whole=is_whole,
        unknown_to_ledger=unknown,
        conflicts=conflicts,
        differences=differences,
        halted=later.halted,
        charges=published.charges,
    )


def _spans_apart(snapshot: Snapshot, catalog: Catalog, accounts: list[str]) -> list[LedgerMismatch]:
    """A span must be the sum of its dates, and no less once some of those have been dropped."""
    if catalog.version != snapshot.campaigns_version:  # its spans may be newer than the snapshot
        return []
    rows, found = len(accounts), []
    for name, due in snapshot.ledger.as_postings(rows).with_spans(catalog.spans).tables.items():
        if name.window in catalog.spans:
            is_whole = snapshot.keeps(day_table(dates_of(name.window, name.day)[0]))
            held = snapshot.ledger.table(name, rows)[:rows]
            for label, columns in _COMPARED[name.kind].items():
                pair = held[:, columns], due[:, columns]
                found += _differences(name + label, accounts, *pair, is_whole)
    return found


def _leaked_holds(store: Store, accounts: list[str]) -> list[LedgerMismatch]:
    """What is held and not released must be exactly the holds that will expire."""
    billing, records, states = read_open(store)
    rows = max(len(accounts), len(billing))
    counted = open_holds(Ledger({BILLING: billing}).table(BILLING, rows))
    listed = open_in(records, states).table(BILLING, rows)[:, HELD]
    return _differences(
        "open holds", accounts, counted[: len(accounts)], listed[: len(accounts)], True
    )


def _differences(
    table: str, accounts: list[str], held: Ints, summed: Ints, is_exact: bool
) -> list[LedgerMismatch]:
    rows = np.flatnonzero((held != summed if is_exact else held < summed).any(axis=1))
    return [
        LedgerMismatch(
            table,
            accounts[row],
            ledger_micros=int(held[row, 0]),
            decided_micros=int(summed[row, 0]),
            ledger_impressions=int(held[row, 1]),
            decided_impressions=int(summed[row, 1]),
        )
        for row in rows.tolist()
    ]
