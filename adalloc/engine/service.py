"""Decide events or bill notices, and try to commit that. `engine.loop` tries until it succeeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from adalloc.engine.billing import evidence, notices
from adalloc.engine.billing.holds import expire
from adalloc.engine.billing.notices import Bill, Claim
from adalloc.engine.billing.settlement import Checkout, Settler
from adalloc.engine.chances import slots_of
from adalloc.engine.commit import Advance, Commit, Draft, LedgerStore, Snapshot, Verdict
from adalloc.engine.decide import Outcome
from adalloc.engine.frequency import Caps, caps_of
from adalloc.engine.rules import Rules
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Batch, Chunk
from adalloc.model.catalog import NONE, Catalog
from adalloc.model.decision import Reason
from adalloc.model.ledger import HEARD, TOTAL, Ledger, LedgerTable
from adalloc.model.lessons import NO_LESSONS, Kind, lessons_of, summed
from adalloc.model.progress import SourceName

# Redis serves nobody else while one commit expires these.
_RECORDS_AT_ONCE, _VIEWERS_AT_ONCE = 500, 5000


class AllocationService:
    """After an exception a commit may or may not have happened, so read the sources again."""

    def __init__(self, ledger: LedgerStore, rules: Rules, snapshot: Snapshot) -> None:
        self.ledger, self.rules = ledger, rules
        self.snapshot = snapshot  # the latest from a ledger that was in good order
        rules.refresh(snapshot)

    def decide(self, chunk: Chunk) -> Draft:
        """Against the spend that the last commit returned. It changes nothing."""
        if chunk.batch.holds.any():
            self.rules.start_holding()
        engine = self.rules.engine
        if (batch := engine.in_turn(chunk.batch)) is not chunk.batch:
            chunk = replace(chunk, batch=batch)
        spend = self._spend(engine.tables_for(batch.time))
        caps = caps_of(batch, chunk.arrivals.events, engine.catalog, self.rules.secret)
        frequency = self.ledger.frequency_counts(caps, self.snapshot)
        outcome = engine.decide(batch, spend, caps, frequency.counts, chunk.refused, chunk.clock)
        if len(batch.follows) and (chunk.refused == Reason.TEST).any():
            outcome = replace(outcome, tests=self._tests(chunk, spend, caps, frequency.counts))
        return Draft(
            chunk,
            outcome,
            frequency,
            self.rules.tallies(chunk, outcome),
            _lesson_weights(batch, outcome, engine.catalog),
        )

    def commit(
        self,
        draft: Draft,
        advances: Sequence[Advance],
        published: Mapping[SourceName, int] | None = None,
        outcomes: Mapping[str, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Verdict:
        """Charge a draft and move its sources. After `over_limit` or `stale`, decide again."""
        engine, chunk = self.rules.engine, draft.chunk
        read = sorted({TOTAL, *engine.tables_for(chunk.batch.time[chunk.timely])})
        commit = Commit(
            catalog=engine.catalog,
            seen=self.snapshot,
            read=read,
            published=published or {},
            draft=draft,
            advances=advances,
            outcomes=outcomes or {},
            lessons=_win_lessons(draft, engine.catalog),
            meanwhile=meanwhile,
        )
        return self._send(commit)

    def bill(
        self, claims: Sequence[Claim], checkouts: Sequence[Checkout] = (), now: int | None = None
    ) -> Bill:
        """What some notices and purchases come to. Like `decide`, it changes nothing.

        `now` is the stream's time as they arrive. Without it, each arrives at its own time.
        """
        catalog, secret = self.rules.engine.catalog, self.rules.secret
        claimed = notices.Claims(claims)
        states, spend = self.ledger.hold_states(claimed.pages), self._spend(claimed.tables(catalog))
        counted = notices.first_claims(claimed, states, catalog, secret)
        settler = Settler(catalog, self.rules.lifetimes, secret, now)
        bill = settler.settle(counted, checkouts, spend, self.ledger.shoppers)
        # A sale may fall on a date that has been dropped.
        kept = bill.charges.only(lambda table: table.is_recountable or self.snapshot.keeps(table))
        return bill._replace(charges=kept)

    def commit_bill(
        self,
        bill: Bill,
        advances: Sequence[Advance] = (),
        published: Mapping[SourceName, int] | None = None,
    ) -> Verdict:
        """Post a bill and move its sources. After `over_limit` or `stale`, bill again."""
        commit = Commit(
            catalog=self.rules.engine.catalog,
            seen=self.snapshot,
            read=list(self.snapshot.ledger.tables),
            published=published or {},
            advances=advances,
            billed=bill.charges,
            changes=bill.changes,
            records=bill.records,
            shoppers=bill.shoppers,
            lessons=bill.lessons,
            tracking_ms=2 * self.rules.lifetimes.notice_ms,
        )
        return self._send(commit)

    def expire_holds(self, time: int) -> bool:
        """Release some of the holds that expire by this time, and return whether to go on.

        Every notice that was sent before then must have been committed. A refusal ends the round,
        since a halted ledger would refuse for ever; the holds are left for the next.
        """
        if not (due := self.ledger.expired_holds(time, _RECORDS_AT_ONCE)):
            return False
        viewers = np.cumsum([each.viewers["counts"].size for each in due])
        records = due[: max(1, int(viewers.searchsorted(_VIEWERS_AT_ONCE, "right")))]
        is_last = len(records) == len(due) < _RECORDS_AT_ONCE
        states = self.ledger.hold_states(list({page for each in records for page in each.pages}))
        # Read after the records: if another process expires them and folds first, we are refused.
        tables = evidence.TABLES if is_last else [HEARD] if viewers[-1] else []
        ledger = self.ledger.snapshot(tables).ledger if tables else Ledger()
        engine = self.rules.engine
        released, changes = expire(records, states, engine.catalog, ledger)
        changes.forget_before = time - self.rules.lifetimes.notice_ms
        # A date that has been dropped takes no change, and its holds went with it.
        released = released.only(self.snapshot.keeps)
        if is_last and engine.may_hold:
            engine.evidence.fold(ledger, records[-1].expires, released)
        verdict = self.commit_bill(Bill(records=[], too_old=[], charges=released, changes=changes))
        return verdict == "committed" and not is_last

    def catch_up(self, published: Mapping[SourceName, int]) -> Verdict:
        """With nothing to serve: drop the outboxes that were delivered, and read fresh spend."""
        read = list(self.snapshot.ledger.tables)
        return self._send(
            Commit(self.rules.engine.catalog, seen=self.snapshot, read=read, published=published)
        )

    def _tests(
        self, chunk: Chunk, spend: Ledger, caps: Caps, counts: Ints
    ) -> dict[int, tuple[int, int]]:
        """Decide the test requests apart, so that what they would be charged can be dropped."""
        others = (chunk.refused != Reason.TEST) * np.uint8(Reason.TEST)
        tried = self.rules.engine.decide(chunk.batch, spend, caps, counts, others, chunk.clock)
        price = tried.charge
        if tried.held is not None:
            price = np.where(tried.held.is_held, tried.held.micros, price)
        won = np.flatnonzero(tried.campaign != NONE).tolist()
        return {at: (int(tried.ad[at]), int(price[at])) for at in won}

    def _spend(self, tables: set[LedgerTable]) -> Ledger:
        spend = self.snapshot.ledger
        if missing := tables - spend.tables.keys():
            spend.tables |= self.ledger.snapshot(missing).ledger.tables
        return spend

    def _send(self, commit: Commit) -> Verdict:
        verdict, snapshot = self.ledger.commit(commit)
        if verdict not in ("fenced", "behind"):
            self.snapshot = snapshot
            self.rules.refresh(snapshot)
        return verdict


def _lesson_weights(batch: Batch, outcome: Outcome, catalog: Catalog) -> Floats:
    """By event. Clicks are learned where they are paid for or optimized, and shows in slots."""
    if not len(batch.place):
        return np.zeros(batch.size)
    teaches = np.append(catalog.learns_clicks[batch.campaign], False)[outcome.bid]
    if (held := outcome.held) is not None:
        teaches = (teaches | (held.is_held & (slots_of(batch) > 0))) & ~held.is_probe
    return np.asarray(teaches * np.append(batch.column("quality"), 0)[outcome.bid])


def _win_lessons(draft: Draft, catalog: Catalog) -> Array:
    if not len(won := np.flatnonzero(draft.lesson_weights)):
        return NO_LESSONS
    batch, ad = draft.chunk.batch, catalog.ads.key[draft.outcome.ad[won]]
    place, time, weight = batch.place[won], batch.time[won], draft.lesson_weights[won]
    return summed(lessons_of(Kind.WIN, ad, place=place, time=time, weight=weight))
