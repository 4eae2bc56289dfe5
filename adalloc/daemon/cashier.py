"""Decide a batch and commit it to Redis. Nothing here knows of a Kafka connection."""

import time
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from adalloc.daemon.merge import Merged, Strand, merge
from adalloc.daemon.partition import Intake, Partition
from adalloc.daemon.readings import Readings
from adalloc.daemon.rules import Rules
from adalloc.engine.decide import Outcome
from adalloc.engine.frequency import Caps, caps_of
from adalloc.engine.tally import tally
from adalloc.model.batch import Batch
from adalloc.model.ledger import TOTAL
from adalloc.model.periods import DAY
from adalloc.model.sample import pick
from adalloc.settings import Settings
from adalloc.store import sample
from adalloc.store.commit import Advance, Commit, Verdict, Views, commit
from adalloc.store.connection import Store
from adalloc.store.ledger import Snapshot, read_partition, read_snapshot, read_views
from adalloc.store.outbox import Outbox

_LATENESS = 2 * DAY  # a frequency counter outlives its period by as long as an event may be late


class OvertakenError(Exception):
    """Another worker has moved one of our partitions, or the ledger has been replaced."""


class Parcel(NamedTuple):
    """What a commit has left to publish."""

    outbox: Outbox
    ids: list[str]


class Cashier:
    """After any exception, call `adopt` before going on: a commit may or may not have happened."""

    def __init__(self, settings: Settings, store: Store, readings: Readings) -> None:
        self._settings, self._store, self._readings = settings, store, readings
        self.rules = Rules(settings, store)
        self.snapshot = read_snapshot(store)  # the latest from a ledger that was in good order
        self.partitions: dict[int, Partition] = {}
        self._unreleased: dict[int, int] = {}
        self._cutoffs: dict[int, int] = {}

    def adopt(self, snapshot: Snapshot, numbers: Iterable[int]) -> list[Parcel]:
        """Take up partitions where Redis has them, and return what their last owner left unsent."""
        self.snapshot, self._cutoffs = snapshot, {}
        self.rules.refresh(snapshot)
        stored = {number: read_partition(self._store, number) for number in numbers}
        window = self._settings.duplicate_window
        self.partitions = {at: Partition(at, each, window) for at, each in stored.items()}
        self._unreleased = {at: each.position.next_offset for at, each in stored.items()}
        return [Parcel(each.outbox, each.outbox.ids()) for each in stored.values()]

    def settle(self, intakes: Sequence[Intake], await_delivery: Callable[[], None]) -> list[Parcel]:
        """Decide and commit, again on fresh spend for as long as the commit is refused.

        This ends: a refusal means that another worker took part of a limit that is running out.
        `await_delivery` must return only once Kafka has every parcel handed out so far.
        """
        while True:
            merged = merge(intakes, self.snapshot, time.time_ns() // 1_000_000)
            batch, unknown_bids = merged.batch(self.rules.engine.candidates)
            self._readings.lap("match")
            outcome, views = self._decide(merged, batch)
            self._readings.lap("decide")
            draft = self._draft(merged, batch, outcome, views)
            self._readings.lap("encode")
            await_delivery()  # the commit replaces each partition's outbox
            self._readings.lap("acknowledge")
            verdict = self._commit(draft)
            self._readings.committed(verdict)
            if verdict == "committed":
                break
        for each in draft.advances:
            partition = self.partitions[each.partition]
            partition.position = each.position
            partition.recent.remember(each.ids)
            self._unreleased[each.partition] = each.position.next_offset
        self._readings.served(intakes, outcome, unknown_bids)
        return [Parcel(each.outbox, each.ids) for each in draft.advances]

    def release(self) -> None:
        """Drop the outboxes, which Kafka must have by now, and catch up with the ledger."""
        tables = list(self.snapshot.ledger.tables)
        self._commit(Commit(self.rules.engine.catalog, self.snapshot, tables, self._unreleased))

    def _decide(self, merged: Merged, batch: Batch) -> tuple[Outcome, list[Views]]:
        engine = self.rules.engine
        if missing := engine.tables_for(batch.time) - self.snapshot.ledger.tables.keys():
            self.snapshot.ledger.tables |= read_snapshot(self._store, missing).ledger.tables
        caps = caps_of(batch, merged.events, engine.catalog, self.rules.secret)
        counts = read_views(self._store, caps.keys)
        ledger = self.snapshot.ledger
        outcome = engine.decide(batch, ledger, caps, counts, merged.refused, merged.pace)
        return outcome, _views(caps, outcome)

    def _draft(self, merged: Merged, batch: Batch, outcome: Outcome, views: list[Views]) -> Commit:
        engine, size = self.rules.engine, self._settings.sample_size
        timely = np.flatnonzero(merged.refused == 0)
        prices = self.rules.bound_prices(np.unique(batch.time[timely] // DAY).tolist())
        picks = pick(batch, timely, size, self._cutoffs)
        return Commit(
            catalog=engine.catalog,
            seen=self.snapshot,
            read=sorted({TOTAL, *engine.tables_for(batch.time[timely])}),
            published=self._unreleased,
            advances=[self._advance(each, outcome) for each in merged.strands],
            charges=outcome.charges,
            views=views,
            tallies=tally(batch, outcome, engine.catalog, prices),
            sample=sample.pack(picks, batch, merged.events, size),
        )

    def _advance(self, strand: Strand, outcome: Outcome) -> Advance:
        """Each partition has its own outbox, since partitions change hands singly."""
        partition, ids = strand.intake.partition, strand.intake.arrivals.ids
        lines = self.rules.encoder.lines(ids, outcome, strand.origin, strand.places)
        return Advance(
            partition=partition.number,
            expected=partition.position.next_offset,
            position=strand.position,
            outbox=Outbox(lines, strand.intake.dead),
            ids=ids,
            batches_kept=partition.recent.batches_kept(len(ids)),
        )

    def _commit(self, draft: Commit) -> Verdict:
        receipt = commit(self._store, draft)
        if receipt.verdict in ("fenced", "behind"):
            self._readings.committed(receipt.verdict)
            raise OvertakenError
        self.snapshot = receipt.snapshot
        if receipt.verdict == "committed":
            self._unreleased, self._cutoffs = {}, receipt.cutoffs or self._cutoffs
        self.rules.refresh(self.snapshot)
        return receipt.verdict


def _views(caps: Caps, outcome: Outcome) -> list[Views]:
    columns = outcome.cap_use.tolist(), caps.cap.tolist(), (caps.length + _LATENESS).tolist()
    return list(compress(map(Views, caps.keys, *columns), columns[0]))
