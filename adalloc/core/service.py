"""Decide a chunk of events, and commit it to a ledger. Every source is served through this."""

from collections.abc import Mapping, Sequence
from itertools import compress

from adalloc.core.chunk import Chunk
from adalloc.core.ledger import Advance, Commit, Draft, LedgerStore, Snapshot, Verdict, Views
from adalloc.core.rules import Rules
from adalloc.engine.frequency import caps_of
from adalloc.model.ledger import TOTAL
from adalloc.model.periods import DAY
from adalloc.model.progress import SourceName

_LATENESS = 2 * DAY  # a frequency counter outlives its period by as long as an event may be late


class AllocationService:
    """After an exception a commit may or may not have happened, so read the sources again."""

    def __init__(self, ledger: LedgerStore, rules: Rules, snapshot: Snapshot) -> None:
        self.ledger, self.rules = ledger, rules
        self.snapshot = snapshot  # the latest from a ledger that was in good order
        rules.refresh(snapshot)

    def decide(self, chunk: Chunk) -> Draft:
        """Against the spend that the last commit returned. It changes nothing."""
        engine, spend, batch = self.rules.engine, self.snapshot.ledger, chunk.batch
        if missing := engine.tables_for(batch.time) - spend.tables.keys():
            spend.tables |= self.ledger.snapshot(missing).ledger.tables
        caps = caps_of(batch, chunk.arrivals.events, engine.catalog, self.rules.secret)
        counts = self.ledger.views(caps.keys)
        outcome = engine.decide(batch, spend, caps, counts, chunk.refused, chunk.clock)

        added, lifetime = outcome.cap_use.tolist(), (caps.length + _LATENESS).tolist()
        views = list(compress(map(Views, caps.keys, added, caps.cap.tolist(), lifetime), added))
        return Draft(chunk, outcome, views, self.rules.tallies(chunk, outcome))

    def commit(
        self,
        draft: Draft,
        advances: Sequence[Advance],
        published: Mapping[SourceName, int] | None = None,
        outcomes: Mapping[str, int] | None = None,
    ) -> Verdict:
        """Charge a draft and move its sources, whose earlier outboxes must have been delivered.

        After `over_limit` or `stale`, decide again. That ends, because a refusal means that another
        process took part of a limit that is running out, or that somebody edited the campaigns.
        """
        engine, chunk = self.rules.engine, draft.chunk
        read = sorted({TOTAL, *engine.tables_for(chunk.batch.time[chunk.timely])})
        parts = published or {}, draft, advances, outcomes or {}
        return self._send(Commit(engine.catalog, self.snapshot, read, *parts))

    def catch_up(self, published: Mapping[SourceName, int]) -> Verdict:
        """With nothing to serve: drop the outboxes that were delivered, and read fresh spend."""
        read = list(self.snapshot.ledger.tables)
        return self._send(Commit(self.rules.engine.catalog, self.snapshot, read, published))

    def _send(self, commit: Commit) -> Verdict:
        verdict, snapshot = self.ledger.commit(commit)
        if verdict not in ("fenced", "behind"):
            self.snapshot = snapshot
            self.rules.refresh(snapshot)
        return verdict
