"""The three repairs. Each halts the workers while it runs, and none ever lowers spend."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from adalloc.broker.base import Broker
from adalloc.daemon.trust import is_beyond
from adalloc.errors import AdallocError
from adalloc.model.decision import Decision, Reason
from adalloc.model.ledger import TOTAL, Ledger, is_notes
from adalloc.model.periods import BEGINNING, FOREVER
from adalloc.model.progress import Position
from adalloc.repair.recount import Published, Sums
from adalloc.store.campaigns import reserve_accounts
from adalloc.store.connection import Store
from adalloc.store.ledger import (
    Snapshot,
    halt,
    is_kept,
    lift_halt,
    overwrite,
    read_partition,
    read_whole,
)

_REPAIRING = "a repair has begun; if it was cut short, run `adalloc ledger rebuild`"


class Rebuilt(NamedTuple):
    decisions: int
    restored: int  # those that the ledger had not reached
    added_micros: int


@dataclass
class _Trail:
    """One partition's decisions that the ledger had not reached."""

    first: int = FOREVER
    end: int = 0
    since: int = FOREVER
    clock: int = BEGINNING
    events: int = 0
    ids: list[tuple[int, str]] = field(default_factory=list)

    def add(self, decision: Decision, window: int) -> None:
        offset = decision.offset or 0
        self.first, self.end = min(self.first, offset), max(self.end, offset + 1)
        if decision.ts is not None and decision.reason != Reason.FUTURE.label:
            self.since, self.clock = min(self.since, decision.ts), max(self.clock, decision.ts)
        self.events += 1
        self.ids.append((offset, decision.id))
        if len(self.ids) > 2 * window:
            self.ids = sorted(self.ids)[-window:]


def rebuild(broker: Broker, store: Store, partial: bool = False) -> Rebuilt:
    """Raise each counter to the topic's sum, or to its own plus the decisions that it lacks."""
    settings = broker.settings
    with _halted(store) as snapshot:
        published, everything, lacking = Published(), Sums(), Sums()
        trails: dict[tuple[int, int], _Trail] = defaultdict(_Trail)
        overlaps = False
        for decision in published.read(broker):
            everything.add(decision)
            if is_beyond(decision, snapshot):
                lacking.add(decision)
                trail = trails[decision.epoch, decision.partition or 0]
                trail.add(decision, settings.duplicate_window)
            else:
                overlaps = True
        if not (published.is_whole or overlaps or partial or (snapshot.commits and not trails)):
            raise AdallocError(
                f"{settings.decisions_topic} no longer goes back as far as the ledger, so totals "
                "would be too low. Restore a newer backup of Redis; or lower each total limit by "
                "the spend that is gone, and add --partial"
            )

        accounts = reserve_accounts(store, everything.accounts)
        ledger = _highest(snapshot, lacking.ledger(accounts), everything.ledger(accounts))
        epoch = max([snapshot.epoch, *(each for each, _ in trails)])
        positions = dict(snapshot.positions if epoch == snapshot.epoch else _rewound(snapshot))
        recent: dict[int, list[str]] = {}
        for (_, partition), trail in sorted(trails.items()):
            held = recent.get(partition) or chain(*read_partition(store, partition).recent)
            ids = [*held, *(name for _, name in sorted(trail.ids))]
            recent[partition] = list(dict.fromkeys(ids))[-settings.duplicate_window :]
        rewind = min(2 * settings.batch_size, settings.duplicate_window // 2)
        for (its_epoch, partition), trail in trails.items():
            if its_epoch == epoch:
                positions[partition] = _after(positions.get(partition, Position()), trail, rewind)
        _write(store, snapshot, ledger, positions, recent, epoch)

    campaigns = [at for at, name in enumerate(accounts) if name.startswith("campaign:")]
    added = ledger.tables[TOTAL] - snapshot.ledger.table(TOTAL, len(accounts))[: len(accounts)]
    restored = sum(trail.events for trail in trails.values())
    return Rebuilt(published.count, restored, int(added[campaigns, 0].sum()))


def reposition(store: Store) -> None:
    """Keep all spend, and read the impressions topic from its start as a new one."""
    with _halted(store) as snapshot:
        _write(store, snapshot, Ledger(), _rewound(snapshot), {}, snapshot.epoch + 1)


def reset_clock(store: Store) -> None:
    """Let the next events set the stream's time, after wrong dates have carried it away."""
    with _halted(store) as snapshot:
        unset = {"clock": BEGINNING, "previous": BEGINNING, "since": BEGINNING}
        positions = {at: replace(each, **unset) for at, each in snapshot.positions.items()}
        _write(store, snapshot, Ledger(), positions, {}, snapshot.epoch)


@contextmanager
def _halted(store: Store) -> Iterator[Snapshot]:
    """Workers check the ledger again when the halt is lifted, so lifting it is always safe."""
    ours = halt(store, _REPAIRING)
    try:
        yield read_whole(store)[0]
    except BaseException:
        if ours:
            lift_halt(store)
        raise


def _highest(snapshot: Snapshot, lacking: Ledger, everything: Ledger) -> Ledger:
    carried = Ledger(snapshot.ledger.tables)
    carried.add(lacking)
    names = (name for name in everything.tables if is_kept(name, snapshot) and not is_notes(name))
    rows = len(everything.tables[TOTAL])
    return Ledger(
        {
            name: np.maximum(carried.table(name, rows)[:rows], everything.tables[name])
            for name in names
        }
    )


def _after(position: Position, trail: _Trail, rewind: int) -> Position:
    """The last batch may have been published only in part. So go back over it: the ids of those
    that were published are known again, and only the others will be decided."""
    resume = max(position.next_offset, trail.first, trail.end - rewind)
    clock = max(position.clock, trail.clock)
    return replace(
        position,
        next_offset=resume,
        checksum=position.checksum if resume == position.next_offset else None,
        rebuilt_to=trail.end,
        clock=clock,
        previous=clock,
        since=min(trail.since, clock) if position.since == BEGINNING else position.since,
        events=position.events + trail.events,
    )


def _rewound(snapshot: Snapshot) -> dict[int, Position]:
    return {
        at: replace(each, next_offset=-1, checksum=None, rebuilt_to=0)
        for at, each in snapshot.positions.items()
    }


def _write(
    store: Store,
    seen: Snapshot,
    ledger: Ledger,
    positions: dict[int, Position],
    recent: dict[int, list[str]],
    epoch: int,
) -> None:
    if not overwrite(store, seen, ledger, positions, recent, epoch):
        raise AdallocError("the ledger changed meanwhile, so nothing was written: run this again")
