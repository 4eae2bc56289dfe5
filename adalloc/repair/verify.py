"""Compare the ledger with the decisions topic. It changes nothing, and may run beside workers."""

from itertools import chain

import numpy as np
from msgspec import Struct

from adalloc.broker.base import Broker
from adalloc.model.decision import Decision
from adalloc.model.ledger import TOTAL, date_of, is_notes
from adalloc.model.periods import DAY, day_start
from adalloc.model.progress import SourceName
from adalloc.repair.recount import Published, Sums
from adalloc.store.campaigns import read_document
from adalloc.store.connection import Store
from adalloc.store.ledger import is_kept, read_snapshot, read_whole


class Difference(Struct, rename={"table": "sheet"}):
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
    differences: list[Difference]
    halted: str | None


def verify(broker: Broker, store: Store) -> Audit:
    """The ledger as it stood at the start, against the decisions that it had committed."""
    snapshot, outboxes = read_whole(store)
    published, sums = Published(), Sums()
    unsent = chain.from_iterable(outbox.decoded() for outbox in outboxes)
    furthest: dict[tuple[int, SourceName], Decision] = {}
    for decision in chain(published.read(broker), filter(published.is_new, unsent)):
        if not snapshot.lacks(decision):
            sums.add(decision)
            continue
        known = furthest.setdefault((decision.epoch, decision.source_name), decision)
        if (decision.offset or 0) > (known.offset or 0):
            furthest[decision.epoch, decision.source_name] = decision
    later = read_snapshot(store)
    unknown = [each for each in furthest.values() if later.lacks(each)]

    accounts = list(dict.fromkeys([*read_document(store).accounts, *sums.accounts]))
    decided, differences = sums.ledger(accounts), []
    was_repositioned = any(each.epoch for each in snapshot.positions.values())
    is_whole = published.is_whole and (published.count > 0 or not was_repositioned)
    for name in sorted({*decided.tables, *snapshot.ledger.tables}):
        if is_notes(name) or not is_kept(name, snapshot):
            continue
        held = snapshot.ledger.table(name, len(accounts))[: len(accounts)]
        summed = decided.table(name, len(accounts))
        # Late events and time zones spread a date's decisions over a few days of the topic.
        is_recent = name != TOTAL and day_start(date_of(name), "UTC") > published.earliest + 3 * DAY
        wrong = held != summed if is_whole or is_recent else held < summed
        for row in np.flatnonzero(wrong.any(axis=1)).tolist():
            money, wins = zip(held[row].tolist(), summed[row].tolist(), strict=True)
            differences.append(Difference(name, accounts[row], *money, *wins))
    conflicts = len(published.conflicts)
    ok = not (unknown or differences or conflicts or later.halted)
    return Audit(ok, published.count, is_whole, bool(unknown), conflicts, differences, later.halted)
