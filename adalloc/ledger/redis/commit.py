"""The ledger in Redis. A batch takes one call: check, charge, and come back with fresh spend."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from adalloc.engine import outcomes
from adalloc.engine.billing.holds import HoldRecord
from adalloc.engine.commit import (
    DAYS_KEPT,
    Commit,
    LedgerStore,
    Receipt,
    Snapshot,
    StoredSource,
)
from adalloc.engine.frequency import Caps, FrequencyCounts
from adalloc.ledger.redis import frequency, holds, sample
from adalloc.ledger.redis.connection import Command, Store
from adalloc.ledger.redis.ledger import as_dict, read_snapshot, read_source, snapshot_from
from adalloc.model.arrays import distinct
from adalloc.model.ledger import LedgerTable
from adalloc.model.notice import Charge
from adalloc.model.periods import DAY
from adalloc.model.progress import SourceName
from adalloc.model.sample import DEFAULT_SAMPLE_SIZE, FULL_BUCKETS, Pick, pick

MANY_ACCOUNTS = 1000
_ACCOUNTS_A_RECORD = 4  # with fewer, whole tables are a small part of a commit's cost
_STALEST_SECONDS = 0.5


class CommitHeader(msgspec.Struct):
    """What commit.lua reads as JSON."""

    commits: int
    repaired: int
    campaigns: int
    days_kept: int
    known: list[str]
    read: Sequence[str]
    published: list[tuple[SourceName, int]]
    advances: list[dict[str, Any]]
    charged: list[dict[str, Any]]
    frequency: frequency.FrequencyHeader
    tallies: list[tuple[int, dict[str, int]]]  # a UTC day, and the amounts to add to its fields
    recent_outcomes: str
    buckets: list[tuple[int, int]]  # of the sample, and the events to count in each
    holds: holds.HoldsHeader
    in_windows: bool = False  # see windows.lua


class RedisLedger(LedgerStore):
    """What it returns is on as many replicas as the settings ask for, so a failover keeps it.

    With many accounts, whole tables would cost more than all the rest of a small commit. So that
    returns the spend that it was given plus its own, and others' is read only twice a second. No
    limit rests on that: Redis checks each, and a refusal reads afresh.
    """

    _may_read_windows = False  # that takes GETRANGE, which a worker's Redis user need not have

    def __init__(self, store: Store, sample_size: int = DEFAULT_SAMPLE_SIZE) -> None:
        self._store, self._sample_size = store, sample_size
        self._cutoffs: dict[int, int] = {}  # by full bucket of the sample: the highest draw kept
        self.read_at = time.monotonic()  # when it last read whole tables

    def snapshot(self, tables: Iterable[LedgerTable] = ()) -> Snapshot:
        snapshot = read_snapshot(self._store, tables)
        self._store.await_replicas()
        return snapshot

    def source(self, name: SourceName) -> StoredSource:
        stored = read_source(self._store, name)
        self._store.await_replicas()
        return stored

    def frequency_counts(self, caps: Caps, seen: Snapshot) -> FrequencyCounts:
        return frequency.read(self._store, caps, seen.first_release_at)

    def hold_states(self, pages: Sequence[str]) -> dict[str, bytes | None]:
        return holds.read_states(self._store, pages)

    def shoppers(self, users: Sequence[bytes]) -> dict[bytes, bytes]:
        return holds.read_shoppers(self._store, users)

    def expired_holds(self, time: int, most: int) -> list[HoldRecord]:
        return holds.read_records(self._store, time, most)

    def commit(self, commit: Commit) -> Receipt:
        charges = {
            name: commit.charges.counters(name, commit.catalog).astype("<f8").tobytes()
            for name in commit.charges.tables
        }
        picks, additions = self._sampled(commit)
        blobs = [*charges.values(), *_outboxes_and_ids(commit)]
        held, hold_blobs = holds.pack(commit, at=len(blobs) + 2)
        blobs += hold_blobs
        counted, count_blobs = frequency.pack(commit.draft, at=len(blobs) + 2)
        header = _header(commit, list(charges), picks, held, counted)
        if is_small := self._is_small(commit):
            header.read, header.in_windows = (), self._may_read_windows
        *added, reply = self._run(commit, additions, header, [*blobs, *count_blobs])
        verdict, state, positions, trained_to, stored = reply
        if added:
            self._cutoffs |= sample.cutoffs_in(added[-1])
            for bucket in list(self._cutoffs)[:-FULL_BUCKETS]:
                del self._cutoffs[bucket]
        self._store.await_replicas()
        read = dict(zip(commit.read, stored, strict=False))
        snapshot = snapshot_from(as_dict(state), as_dict(positions), trained_to, read)
        if not is_small:
            self.read_at = time.monotonic()
        elif verdict == b"committed":
            seen, spend = commit.seen.ledger.tables, snapshot.ledger
            spend.tables = {name: seen[name] for name in commit.read if name in seen}
            spend.add(commit.charges.only(spend.tables.__contains__), in_place=True)
        else:
            snapshot.ledger.tables = self.snapshot(commit.read).ledger.tables
        return Receipt(verdict.decode(), snapshot)

    def _is_small(self, commit: Commit) -> bool:
        records = commit.draft.chunk.batch.size if commit.draft else len(commit.records)
        return (
            bool(commit.advances)
            and commit.catalog.ledger_rows > max(MANY_ACCOUNTS, _ACCOUNTS_A_RECORD * records)
            and time.monotonic() - self.read_at < _STALEST_SECONDS
        )

    def _run(
        self, commit: Commit, first: Sequence[Command], header: CommitHeader, blobs: Sequence[Any]
    ) -> list[Any]:
        arguments = msgspec.json.encode(header), *blobs
        return self._store.run_after(first, "commit", *arguments, meanwhile=commit.meanwhile)

    def _sampled(self, commit: Commit) -> tuple[list[Pick], list[Command]]:
        if commit.draft is None:
            return [], []
        chunk, size = commit.draft.chunk, self._sample_size
        picks = list(pick(chunk.batch, chunk.timely, size, self._cutoffs))
        return picks, sample.additions(self._store, picks, chunk.batch, chunk.arrivals.events, size)


def _outboxes_and_ids(commit: Commit) -> Iterator[bytes]:
    for each in commit.advances:
        yield each.outbox.packed()
        yield msgspec.msgpack.encode(each.ids if each.batches_kept else [])


def _header(
    commit: Commit,
    charged: list[LedgerTable],
    picks: list[Pick],
    held: holds.HoldsHeader,
    counted: frequency.FrequencyHeader,
) -> CommitHeader:
    recent = outcomes.recent(commit.seen.recent_outcomes, commit.outcomes)
    return CommitHeader(
        commits=commit.seen.commits,
        repaired=commit.seen.repaired,
        campaigns=commit.catalog.version,
        days_kept=DAYS_KEPT,
        known=[str(name) for name, table in commit.seen.ledger.tables.items() if len(table)],
        read=list(map(str, commit.read)),
        published=list(commit.published.items()),
        advances=[
            {
                "source": each.source,
                "expected": each.expected,
                "position": msgspec.json.encode(each.position).decode(),
                "batches_kept": each.batches_kept if each.ids else 0,
            }
            for each in commit.advances
        ],
        charged=[
            {"name": str(name), "day": name.day.toordinal() if name.is_dated else 0}
            for name in charged
        ],
        frequency=counted,
        tallies=list(_tallies(commit).items()),
        recent_outcomes=msgspec.json.encode(recent).decode() if commit.draft else "",
        buckets=[(each.bucket, each.events) for each in picks],
        holds=held,
    )


def _tallies(commit: Commit) -> dict[int, dict[str, int]]:
    """An outcome counts toward its event's day. A late or invalid record has only the stream's."""
    if commit.draft is None:
        return _billed_by_day(commit.records)
    fields = {day: msgspec.structs.asdict(each) for day, each in commit.draft.tallies.items()}
    clock = max(each.position.reading for each in commit.advances)
    day = (clock if clock >= 0 else commit.advances[0].position.committed_at) // DAY
    left = Counter(commit.outcomes)
    for other in fields.keys() - {day} if left else ():
        own = outcomes.on_day(commit.draft.chunk.batch.time, commit.draft.outcome, other)
        fields[other] |= {f"outcome:{name}": count for name, count in own.items()}
        left -= own
    counts = {f"outcome:{name}": count for name, count in left.items()}
    return fields | {day: fields.get(day, {}) | counts}


def _billed_by_day(records: Sequence[Charge]) -> dict[int, dict[str, int]]:
    time, micros, impressions = (
        np.fromiter(map(attrgetter(field), records), np.int64, len(records))
        for field in ("ts", "billed_micros", "impressions")
    )
    days, day = distinct(time // DAY)
    return {
        each: {
            "revenue": int(micros[day == at].sum()),
            "unshown": -int(impressions[day == at].sum()),
        }
        for at, each in enumerate(days)
    }
