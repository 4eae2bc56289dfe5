"""Restore spend and positions from the decisions and charges. It never lowers spend."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from adalloc.broker.base import Broker, Records
from adalloc.daemon.repair.halted import halted, write
from adalloc.daemon.repair.holds import LostHolds
from adalloc.daemon.repair.records import restore_records
from adalloc.daemon.repair.recount import Entry, Published, RecountedSums
from adalloc.engine.billing.holds import PAGE
from adalloc.engine.commit import Snapshot
from adalloc.errors import AdallocError
from adalloc.ledger.redis.campaigns import read_catalog, reserve_accounts
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_source
from adalloc.ledger.redis.rules import lifetimes_of
from adalloc.model.counters import MONEY
from adalloc.model.decision import Reason
from adalloc.model.ledger import BILLING, TOTAL, Ledger
from adalloc.model.notice import Charge
from adalloc.model.periods import BEGINNING, FOREVER, HOUR
from adalloc.model.progress import Position, SourceName
from adalloc.settings import Settings


class Coverage:
    """Proves that whatever retention has deleted from a partition is in the ledger already.

    What it has lost was written before its oldest entry, which the ledger must therefore hold.
    Workers publish side by side, so that is not quite enough. Either the oldest was also published
    before the ledger's last commit; or, since each source publishes in order, every source that is
    ahead of the ledger there has an entry there that the ledger holds.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._oldest: dict[
            tuple[str, int], tuple[Entry, int | None]
        ] = {}  # and when it was published
        self._held: dict[tuple[str, int], set[SourceName]] = defaultdict(set)
        self._lacked: dict[tuple[str, int], set[SourceName]] = defaultdict(set)

    def add(self, topic: str, records: Records, entries: Sequence[Entry]) -> None:
        at = topic, records.partition
        if entries:
            self._oldest.setdefault(at, (entries[0], records.time(0)))
        for each in entries:
            (self._lacked if self._snapshot.lacks(each) else self._held)[at].add(each.source_name)

    def is_proved(self, partition: tuple[str, int]) -> bool:
        if partition not in self._oldest:
            return False
        oldest, published_at = self._oldest[partition]
        if self._snapshot.lacks(oldest):
            return False
        last_commit = max((p.committed_at for p in self._snapshot.positions.values()), default=0)
        is_earlier = published_at is not None and published_at < last_commit
        return is_earlier or self._lacked[partition] <= self._held[partition]


class Rebuilt(NamedTuple):
    decisions: int
    restored: int  # those that the ledger had not reached
    added_micros: int
    records: int = 0  # campaigns, advertisers and credits that were restored


@dataclass
class _Lacked:
    """The decisions or charges that the ledger had not reached, of one source in one epoch."""

    first: int = FOREVER
    end: int = 0
    last_time: tuple[int, int] = (-1, BEGINNING)  # an offset, and its event's time
    events: int = 0
    ids: list[tuple[int, str]] = field(default_factory=list)

    def add(self, decision: Entry, window: int) -> None:
        offset = decision.offset or 0
        self.first, self.end = min(self.first, offset), max(self.end, offset + 1)
        if isinstance(decision, Charge):  # its bits tell a repeat, so its id is not needed
            return
        if decision.ts is not None and decision.reason != Reason.FUTURE.label:
            self.last_time = max(self.last_time, (offset, decision.ts))
        self.events += 1
        self.ids.append((offset, decision.id))
        if len(self.ids) > 2 * window:
            self.ids = sorted(self.ids)[-window:]


def rebuild(broker: Broker, store: Store, partial: bool = False) -> Rebuilt:
    """Raise each counter to the topic's sum, or to its own plus the decisions that it lacks."""
    settings, window = broker.settings, broker.settings.duplicate_window
    with halted(store) as snapshot:
        published, coverage, everything, lacking = (
            Published(),
            Coverage(snapshot),
            RecountedSums(),
            RecountedSums(),
        )
        lacked: dict[tuple[int, SourceName], _Lacked] = defaultdict(_Lacked)
        holds = LostHolds(lifetimes_of(settings))
        for topic, records, entries in published.read_by_partition(broker, snapshot.has_held):
            coverage.add(topic, records, entries)
            for entry in entries:
                everything.add(entry)
            for entry in filter(snapshot.lacks, entries):
                lacking.add(entry)
                holds.add(entry)
                lacked[entry.epoch, entry.source_name].add(entry, window)
        unproved = [at for at in published.trimmed if not coverage.is_proved(at)]
        if unproved and not partial:
            raise AdallocError(
                "{} partition {} may no longer go back as far as the ledger, and then totals would "
                "be too low. Restore a newer backup of Redis; or lower each total limit and "
                "prepaid balance by the spend that is gone, and add --partial".format(*unproved[0])
            )

        restored_records = restore_records(broker, store)
        accounts = reserve_accounts(store, everything.accounts)
        ledger = _highest(snapshot, lacking.ledger(accounts), everything.ledger(accounts))
        ledger = _with_spans(snapshot, ledger, read_catalog(store).spans)
        positions, recent = dict(snapshot.positions), dict[SourceName, list[str]]()
        for (epoch, source), each in sorted(lacked.items(), key=lambda item: item[0][0]):
            held = recent.get(source) or chain(*read_source(store, source).recent_ids)
            ids = [*held, *(name for _, name in sorted(each.ids))]
            recent[source] = list(dict.fromkeys(ids))[-window:]
            positions[source] = _after(positions.get(source, Position()), epoch, each, settings)
        for source, end in holds.ends.items():
            positions[source] = replace(positions[source], holds=(end // PAGE + 1) * PAGE)
        if BILLING in ledger.tables:
            holds.restore(store, accounts, ledger)
        if lacked:
            positions = {name: _unconfirmed(each, settings) for name, each in positions.items()}
        write(store, snapshot, positions, ledger, recent)

    campaigns = [at for at, name in enumerate(accounts) if name.startswith("campaign:")]
    added = ledger.tables[TOTAL] - snapshot.ledger.table(TOTAL, len(accounts))[: len(accounts)]
    restored = sum(each.events for each in lacked.values())
    return Rebuilt(
        decisions=published.count,
        restored=restored,
        added_micros=int(added[campaigns, MONEY].sum()),
        records=restored_records,
    )


def reset_clock(store: Store) -> None:
    """Let the next events set the stream's time, after wrong dates have carried it away."""
    with halted(store) as snapshot:
        unset = {"clock": BEGINNING, "previous": BEGINNING, "since": BEGINNING}
        write(store, snapshot, {at: replace(p, **unset) for at, p in snapshot.positions.items()})


def _highest(snapshot: Snapshot, lacking: Ledger, everything: Ledger) -> Ledger:
    carried, rows = Ledger(snapshot.ledger.tables), len(everything.tables[TOTAL])
    carried.add(lacking.as_postings(rows))
    names = (name for name in everything.tables if snapshot.keeps(name))
    return Ledger(
        {
            name: np.maximum(carried.table(name, rows)[:rows], everything.tables[name])
            for name in names
        }
    )


def _with_spans(snapshot: Snapshot, rebuilt: Ledger, spans: list[str]) -> Ledger:
    dates = Ledger(snapshot.ledger.tables | rebuilt.tables)
    sums = dates.as_postings(len(rebuilt.tables[TOTAL])).with_spans(spans).tables
    return Ledger(rebuilt.tables | {name: each for name, each in sums.items() if name.is_span})


def _after(position: Position, epoch: int, lacked: _Lacked, settings: Settings) -> Position:
    """The last batch may have been published only in part. So go back over it: the ids of those
    that were published are known again, and only the others will be decided."""
    if epoch > position.epoch:
        position = replace(position, epoch=epoch, next_offset=-1)
    rewind = min(2 * settings.batch_size, settings.duplicate_window // 2)
    resume = max(position.next_offset, lacked.first, lacked.end - rewind)
    return replace(
        position,
        next_offset=resume,
        checksum=position.checksum if resume == position.next_offset else None,
        rebuilt_to=lacked.end,
        clock=lacked.last_time[1],
        events=position.events + lacked.events,
    )


def _unconfirmed(position: Position, settings: Settings) -> Position:
    """The decisions do not tell of a `reset-clock`, so the next events must set the clock. Until
    then the last event's time stands in for it, unless that is far past the wall clock."""
    ceiling = time.time_ns() // 1_000_000 + settings.max_hours_ahead * HOUR
    last = position.reading if position.reading <= ceiling else BEGINNING
    return replace(position, clock=BEGINNING, previous=last)
