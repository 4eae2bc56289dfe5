"""The ledger in one process's memory. It checks and keeps what `store/commit.lua` does."""

from collections.abc import Callable, Iterable, Sequence
from datetime import date

import numpy as np

from adalloc.core import outcomes
from adalloc.core.ledger import (
    DAYS_KEPT,
    Commit,
    Draft,
    LedgerStore,
    Receipt,
    Snapshot,
    StoredSource,
    Verdict,
)
from adalloc.core.outbox import Outbox
from adalloc.model.arrays import Ints
from adalloc.model.batch import Batch
from adalloc.model.ledger import TOTAL, Ledger, date_of, last_instant, limits_of
from adalloc.model.periods import BEGINNING, DAY
from adalloc.model.progress import Position, SourceName


class MemoryLedger(LedgerStore):
    """`sample` is given each committed batch, and which of its events were timely."""

    def __init__(self, sample: Callable[[Batch, Ints], None] | None = None) -> None:
        self.spend = Ledger()
        self._sample = sample
        self._sources: dict[SourceName, StoredSource] = {}
        self._views: dict[str, tuple[int, int]] = {}  # the count, and when it expires
        self._recent_outcomes: dict[str, float] = {}
        self._commits = self._day = 0
        self._closed: date | None = None  # the newest date that has been dropped

    def snapshot(self, tables: Iterable[str] = ()) -> Snapshot:
        return Snapshot(
            ledger=Ledger({name: self.spend.table(name, 0) for name in tables}),
            positions={name: each.position for name, each in self._sources.items()},
            recent_outcomes=self._recent_outcomes,
            commits=self._commits,
            closed=last_instant(self._closed) if self._closed else BEGINNING,
        )

    def source(self, name: SourceName) -> StoredSource:
        return self._sources.get(name) or StoredSource(Position(), Outbox(), [])

    def views(self, keys: Sequence[str]) -> Ints:
        return np.array([self._views.get(key, (0, 0))[0] for key in keys], np.int64)

    def commit(self, commit: Commit) -> Receipt:
        verdict = self._check(commit)
        if verdict == "committed":
            self._move_sources(commit)
            if commit.draft:
                self._commits += 1
                self._recent_outcomes = outcomes.recent(self._recent_outcomes, commit.outcomes)
                self._charge(commit.draft)
                self._forget(int(commit.draft.chunk.clock.max(initial=0)))
        return Receipt(verdict, self.snapshot(commit.read))

    def _check(self, commit: Commit) -> Verdict:
        if self._commits < commit.seen.commits:
            return "behind"
        if any(self.source(a.source).position.next_offset != a.expected for a in commit.advances):
            return "fenced"
        if commit.draft is None:
            return "committed"
        for name, added in commit.draft.charges.tables.items():
            if self._closed and name != TOTAL and date_of(name) <= self._closed:
                return "stale"
            after = self.spend.table(name, len(added))[: len(added)] + added
            if ((added > 0) & (after > limits_of(name, commit.catalog))).any():
                return "over_limit"
        views = commit.draft.views
        counts = self.views([each.key for each in views]).tolist()
        fit = all(held + each.added <= each.cap for each, held in zip(views, counts, strict=True))
        return "committed" if fit else "over_limit"

    def _move_sources(self, commit: Commit) -> None:
        for name, offset in commit.published.items():
            if name in self._sources and self._sources[name].position.next_offset == offset:
                self._sources[name] = self._sources[name]._replace(outbox=Outbox())
        for each in commit.advances:
            ids = self.source(each.source).recent_ids
            ids = [*ids, each.ids][-each.batches_kept :] if each.ids else ids
            self._sources[each.source] = StoredSource(each.position, each.outbox, ids)

    def _charge(self, draft: Draft) -> None:
        self.spend.add(draft.charges)
        latest = int(draft.chunk.batch.time.max(initial=0))
        for key, added, _, lifetime in draft.views:
            self._views[key] = self._views.get(key, (0, 0))[0] + added, latest + lifetime
        if self._sample:
            self._sample(draft.chunk.batch, draft.chunk.timely)

    def _forget(self, clock: int) -> None:
        if clock // DAY > self._day:
            self._day = clock // DAY
            self._views = {key: held for key, held in self._views.items() if held[1] > clock}
        dates = {name: date_of(name) for name in self.spend.tables if name != TOTAL}
        if dropped := sorted({*dates.values()})[:-DAYS_KEPT]:
            self._closed = dropped[-1]
            for name in (name for name, day in dates.items() if day in dropped):
                del self.spend.tables[name]
