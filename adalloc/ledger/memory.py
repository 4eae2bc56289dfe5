"""The ledger in one process's memory. It checks and keeps what `ledger/redis/commit.lua` does."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import date

import numpy as np

from adalloc.engine import outcomes
from adalloc.engine.billing.expected import open_holds
from adalloc.engine.billing.holds import FORGOTTEN, PAGE, HoldRecord, is_tracking, new_pages
from adalloc.engine.commit import (
    DAYS_KEPT,
    Commit,
    Draft,
    LedgerStore,
    Receipt,
    Snapshot,
    StoredSource,
    Verdict,
)
from adalloc.engine.frequency import Caps, FrequencyCounts, recounted
from adalloc.engine.intervals import lifetime_of
from adalloc.model.arrays import Array, Codes, Ints
from adalloc.model.batch import Batch
from adalloc.model.ledger import Ledger, LedgerTable, last_instant, limits_of
from adalloc.model.periods import BEGINNING, DAY
from adalloc.model.progress import Position, SourceName


class MemoryLedger(LedgerStore):
    """`sample` is given each committed batch, and which of its events were timely."""

    def __init__(self, sample: Callable[[Batch, Ints], None] | None = None) -> None:
        self.spend = Ledger()
        self._sample = sample
        self._sources: dict[SourceName, StoredSource] = {}
        self._frequency_records: dict[int, dict[str, bytes]] = defaultdict(
            dict
        )  # by period and user
        self._records_expire: dict[int, int] = {}
        self._viewers: dict[int, dict[bytes, str]] = defaultdict(dict)  # users by period and hash
        self._holds: dict[str, HoldRecord] = {}
        self._pages: dict[str, tuple[bytes, int]] = {}  # the states, and when the last expires
        self._shoppers: dict[bytes, tuple[bytes, int]] = {}  # a record, and when it expires
        self.lessons: list[Array] = []  # for a trainer to take
        self._recent_outcomes: dict[str, float] = {}
        self._commits = self._day = 0
        self._closed: date | None = None  # the newest date that has been dropped

    def snapshot(self, tables: Iterable[LedgerTable] = ()) -> Snapshot:
        return Snapshot(
            ledger=Ledger({name: self.spend.table(name, 0) for name in tables}),
            positions={name: each.position for name, each in self._sources.items()},
            recent_outcomes=self._recent_outcomes,
            commits=self._commits,
            closed=last_instant(self._closed) if self._closed else BEGINNING,
        )

    def source(self, name: SourceName) -> StoredSource:
        return self._sources.get(name) or StoredSource(Position(), [], [])

    def frequency_counts(self, caps: Caps, seen: Snapshot) -> FrequencyCounts:
        wanted, held = zip(caps.period.tolist(), caps.users, strict=True), self._frequency_records
        return FrequencyCounts.of(caps, [held[period].get(user, b"") for period, user in wanted])

    def hold_states(self, pages: Sequence[str]) -> dict[str, bytes | None]:
        return {name: self._pages[name][0] if name in self._pages else None for name in pages}

    def shoppers(self, users: Sequence[bytes]) -> dict[bytes, bytes]:
        return {user: self._shoppers.get(user, (b"",))[0] for user in users}

    def expired_holds(self, time: int, most: int) -> list[HoldRecord]:
        due = (each for each in self._holds.values() if each.expires <= time)
        return sorted(due, key=lambda each: each.expires)[:most]

    def commit(self, commit: Commit) -> Receipt:
        verdict = self._check(commit)
        if verdict == "committed" and commit.draft and not self._count_wins(commit.draft):
            verdict = "over_limit"
        if verdict == "committed":
            self._move_sources(commit)
            self._commits += bool(commit.advances)
            self.spend.add(commit.charges)
            self._write_holds(commit)
            tomorrow = (self._day + 1) * DAY
            self._shoppers |= {c.user: (c.after, tomorrow + c.kept_ms) for c in commit.shoppers}
            self.lessons += [commit.lessons] if len(commit.lessons) else []
            if commit.draft:
                self._recent_outcomes = outcomes.recent(self._recent_outcomes, commit.outcomes)
                if self._sample:
                    self._sample(commit.draft.chunk.batch, commit.draft.chunk.timely)
                self._forget(int(commit.draft.chunk.clock.max(initial=0)))
        return Receipt(verdict, self.snapshot(commit.read))

    def _check(self, commit: Commit) -> Verdict:
        if self._commits < commit.seen.commits:
            return "behind"
        if any(self.source(a.source).position.next_offset != a.expected for a in commit.advances):
            return "fenced"
        for name, marks in commit.changes.marks.items():
            if name not in self._pages and is_tracking(name):
                continue
            if name not in self._pages or (_bits(self._pages[name][0]) & _bits(marks)).any():
                return "stale"
        if any(self.shoppers([each.user])[each.user] != each.before for each in commit.shoppers):
            return "stale"
        if not self._holds.keys() >= set(commit.changes.expired):
            return "stale"
        rows, spend = commit.charges.rows, self.spend
        for name, taken, room in commit.rooms():
            after = spend.rows_of(name, rows) + open_holds(spend.rows_of(name.holds, rows)) + taken
            if ((taken > 0) & (after > room)).any():
                return "over_limit"
        for name, added in commit.charges.tables.items():
            if self._closed and name.is_dated and name.day <= self._closed:
                return "stale"
            after = spend.rows_of(name, rows) + added
            if ((added > 0) & (after > limits_of(name, commit.catalog, rows))).any():
                return "over_limit"
        return "committed"

    def _move_sources(self, commit: Commit) -> None:
        for name, offset in commit.published.items():
            if name in self._sources and self._sources[name].position.next_offset == offset:
                self._sources[name] = self._sources[name]._replace(outboxes=[])
        for each in commit.advances:
            _, waiting, ids = self.source(each.source)
            if each.ids and each.batches_kept:
                ids = [*ids, each.ids][-each.batches_kept :]
            self._sources[each.source] = StoredSource(each.position, [*waiting, each.outbox], ids)

    def _write_holds(self, commit: Commit) -> None:
        changes = commit.changes
        for name, (first, expires) in new_pages(commit.opened).items():
            page, latest = self._pages.get(name, (bytes([FORGOTTEN] * first).ljust(PAGE, b"\0"), 0))
            self._pages[name] = page, max(latest, expires)
        self._holds |= {each.name: each for each in commit.opened}
        for name, marks in changes.marks.items():
            page, latest = self._pages.get(
                name, (bytes(PAGE), (self._day + 1) * DAY + commit.tracking_ms)
            )
            self._pages[name] = (_bits(page) | _bits(marks)).tobytes(), latest
        for name in changes.expired:
            del self._holds[name]
        for period, hashed, name, change in changes.recounts.tolist():
            if (user := self._viewers.get(period, {}).get(hashed)) is not None:
                self._frequency_records[period][user] = recounted(
                    self._frequency_records[period][user], name, change
                )
        if (oldest := changes.forget_before) is not None:
            self._pages = {name: each for name, each in self._pages.items() if each[1] > oldest}

    def _count_wins(self, draft: Draft) -> bool:
        """Returns False, having changed nothing, if a cap would be passed."""
        chunk, added = draft.chunk, draft.outcome.cap_use
        if not added.any():
            return True
        frequency = self.frequency_counts(draft.frequency.caps, Snapshot())
        parts, most = draft.frequency.conditions(added)
        if (frequency.part_counts[parts] > most).any():
            return False
        changed, records = frequency.after(added)
        periods, latest = frequency.caps.period[changed], int(chunk.batch.time[chunk.timely].max())
        for at, period, record in zip(changed.tolist(), periods.tolist(), records, strict=True):
            self._frequency_records[period][frequency.caps.users[at]] = record
        if draft.outcome.held is not None:
            hashes = frequency.hashes_of(changed)
            for at, period, hashed in zip(changed.tolist(), periods.tolist(), hashes, strict=True):
                self._viewers[period][hashed] = frequency.caps.users[at]
        for period in np.unique(periods):
            self._records_expire[int(period)] = latest + int(lifetime_of(period))
        return True

    def _forget(self, clock: int) -> None:
        if clock // DAY > self._day:
            self._day = clock // DAY
            self._shoppers = {
                user: each for user, each in self._shoppers.items() if each[1] > clock
            }
            self._pages = {
                n: p for n, p in self._pages.items() if p[1] > clock or not is_tracking(n)
            }
            self._records_expire = {at: t for at, t in self._records_expire.items() if t > clock}
            self._frequency_records = defaultdict(
                dict, {at: self._frequency_records[at] for at in self._records_expire}
            )
            self._viewers = defaultdict(
                dict, {at: self._viewers[at] for at in self._records_expire}
            )
        dated = [name for name in self.spend.tables if name.is_dated]
        if dropped := sorted({name.day for name in dated if not name.is_span})[:-DAYS_KEPT]:
            self._closed = dropped[-1]
            for name in (name for name in dated if name.day <= dropped[-1]):
                del self.spend.tables[name]


def _bits(page: bytes | bytearray) -> Codes:
    return np.frombuffer(page, np.uint8)
