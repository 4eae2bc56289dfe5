"""An API process as a source: verify the ledger, then decide requests and bill notices."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from itertools import chain, count

import msgspec
import numpy as np
from msgspec.structs import replace

from adalloc.api.http import TryAgainError
from adalloc.api.links import Links
from adalloc.api.rules import ServingRules, ServingService
from adalloc.broker.base import Broker
from adalloc.broker.expiry import stream_time
from adalloc.broker.trust import first_snapshot, trusted_snapshot
from adalloc.engine import loop
from adalloc.engine.billing.holds import PAGE
from adalloc.engine.billing.notices import Bill, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.engine.commit import Advance, Snapshot, Verdict
from adalloc.engine.merge import Merged, WallClock, merge
from adalloc.engine.outbox import Outbox
from adalloc.engine.source import Source, SourceBatch
from adalloc.ledger.redis.api import ApiLedger, Leases, RepeatedError
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.rules import signer_for
from adalloc.model.arrays import starts_of
from adalloc.model.arrivals import Arrivals
from adalloc.model.campaign import Ad, Campaign
from adalloc.model.decision import Decision
from adalloc.model.event import Event
from adalloc.model.periods import BEGINNING
from adalloc.monitor.counting import WorkerMetrics

log = logging.getLogger(__name__)

_RENEW_AFTER_SECONDS = 2.0
_encode_lines = msgspec.json.Encoder().encode_lines
_decode_decision = msgspec.json.Decoder(Decision).decode


@dataclass(slots=True, eq=False)
class DecisionRequest:
    """One request for decisions. A route hands it to the committer, and gets it back filled in."""

    events: list[Event]
    records: list[bytes]  # the events as a log would hold them
    time_ms: int
    key: str | None  # under which a repeat finds the answer; None if the caller gave no id
    base_url: str  # of its notices' URLs
    keeps_unserved: bool = True  # whether an answer with no ad in it is kept for a repeat too
    decisions: Sequence[Decision] = ()  # one for each event
    lines: Sequence[bytes] = ()  # the same as they are published, with the recorded attributes
    is_repeat: bool = False
    is_wanted: bool = True  # one that is past its deadline is not decided, if that can be helped

    def answer(self) -> bytes:
        """What is kept for a repeat. Only older processes read the first line, for their URLs."""
        return b"\n".join([self.base_url.encode(), *self.lines])

    def repeat(self, answer: bytes) -> None:
        self.lines, self.is_repeat = answer.split(b"\n")[1:], True
        self.decisions = list(map(_decode_decision, self.lines))


@dataclass(slots=True, eq=False)
class NoticeRequest:
    """One notice or purchase."""

    claim: Claim | Checkout
    is_too_old: bool = False


def key_of(kind: str, name: object) -> str:
    """Callers' text stays out of Redis's keys."""
    return blake2b(f"{kind} {name}".encode(), digest_size=16).hexdigest()


class _Answers(loop.Outlet):
    """Requests are answered from their commit, which keeps the answers for repeats too.

    Nothing waits for Kafka here: `broker.relay` publishes the outboxes and drops them.
    """

    def __init__(
        self, ledger: ApiLedger, metrics: WorkerMetrics, requests: Sequence[DecisionRequest] = ()
    ) -> None:
        super().__init__()
        self._ledger, self._metrics, self._requests = ledger, metrics, requests

    def lap(self, stage: str) -> None:
        self._metrics.lap(stage)

    def answered(self, verdict: Verdict) -> None:
        self._metrics.committed(verdict)

    def send(self, advances: Sequence[Advance]) -> None:
        """It notes nothing as sent, or the next commit would drop what the relay has yet to
        send."""

    def review(self, served: loop.Served) -> loop.Served:
        (advance,) = served.advances
        lines, first, answers = advance.outbox.decisions.splitlines(), 0, []
        for each in self._requests:
            own = slice(first, first := first + len(each.events))
            each.decisions, each.lines = advance.decisions[own], lines[own]
            if each.key:
                is_kept = each.keeps_unserved or any(won.campaign for won in each.decisions)
                answers.append((each.key, each.answer().decode() if is_kept else ""))
        self._ledger.answers = answers
        records = list(chain.from_iterable(each.records for each in self._requests))
        advance = advance._replace(outbox=replace(advance.outbox, events=records), ids=[])
        return served._replace(advances=[advance])


class ApiSource:
    """Use it from one thread. After any exception, `verify` before going on."""

    def __init__(self, broker: Broker, store: Store, metrics: WorkerMetrics) -> None:
        self._broker, self._store, self._metrics = broker, store, metrics
        self._settings, self._leases = broker.settings, Leases(store)
        self.rules = ServingRules(self._settings, store)
        self.rules.tracks_every_win = True
        self._open(first_snapshot(store))
        self.name: str | None = None
        self._renewed_at = 0.0

    def verify(self) -> None:
        """Check the ledger against Kafka as a worker does, and take the first name that is free.

        Names are used again, so there are about as many positions as processes have run at once.
        """
        settings, store = self._settings, self._store
        topics = settings.decisions_topic, settings.charges_topic, settings.api_events_topic
        store.require_writable()
        try:
            for topic in self._broker.ensure_topics(topics):
                log.warning("made the topic %s, with one partition", topic)
            snapshot = trusted_snapshot(self._broker, store, self.service.snapshot)
        finally:
            self._broker.close()
        if not snapshot.campaigns_version:
            raise TryAgainError("no campaigns are loaded: run `adalloc campaigns load FILE`")
        self.release()
        self.name = next(filter(self._leases.hold, (f"api-{number}" for number in count())))
        self._renewed_at = time.monotonic()
        self._open(snapshot)
        position = self._ledger.snapshot().position(self.name)
        # Tokens may be out whose holds were lost with a backlog: their numbers must not come again.
        holds = max(position.holds, snapshot.repaired * PAGE)
        self._source = Source(self.name, replace(position, holds=holds), 1)
        log.info("serving as %s", self.name)

    def release(self) -> None:
        if self.name:
            self._leases.release(self.name)
        self.name = None

    def campaign(self, name: str) -> Campaign | None:
        """The campaign as of the last commit. Any thread may ask."""
        catalog = self.rules.engine.catalog
        return None if (at := catalog.index.get(name)) is None else catalog.campaigns[at]

    def ad(self, campaign: str | None, ad_id: str | None) -> Ad | None:
        """The ad as of the last commit, with its campaign's defaults. Any thread may ask."""
        return self.rules.engine.catalog.ad(campaign, ad_id)

    @property
    def spend_age_seconds(self) -> float:
        """Seconds since it read what other processes have spent."""
        return time.monotonic() - self._ledger.read_at

    def catch_up(self) -> None:
        """Between requests: read fresh spend and campaigns, and notice trouble early."""
        self._renew()
        loop.catch_up(self.service, loop.Outlet())

    def answer(self, requests: Sequence[DecisionRequest]) -> None:
        """Give each its decisions, in one commit. Those with one key get the same."""
        started = self._metrics.lap("poll")
        self._renew()
        first: dict[object, DecisionRequest] = {}
        for each in requests:
            first.setdefault(each.key or each, each)
        unanswered, repeats = list(first.values()), len(requests) - len(first)
        while unanswered:
            try:
                self._serve(unanswered)
                break
            except RepeatedError as repeated:
                for key, answer in repeated.answers.items():
                    first[key].repeat(answer)
                unanswered = [each for each in unanswered if each.key not in repeated.answers]
                repeats += len(repeated.answers)
        for each in requests if repeats else ():
            if (original := first[each.key or each]) is not each:
                each.repeat(original.answer())
        self._metrics.repeated(repeats)
        self._metrics.batch_done(started)

    def bill(self, requests: Sequence[NoticeRequest]) -> None:
        """Bill them in one commit; or in none, if all of them have been counted before."""
        self._metrics.lap("poll")
        self._renew()
        service, name, was = self.service, str(self.name), self._source.position
        oldest = (stream_time(service.snapshot) or BEGINNING) - self.rules.lifetimes.notice_ms
        notices = {each: each.claim for each in requests if isinstance(each.claim, Claim)}
        checkouts = [each.claim for each in requests if not isinstance(each.claim, Claim)]
        timely = dict(
            enumerate((r for r, c in notices.items() if c.hold.time >= oldest), was.accounted_to)
        )
        place = {"partition": None, "epoch": was.epoch, "source": name}
        claims = [replace(notices[each], offset=at, **place) for at, each in timely.items()]
        position = replace(was, next_offset=was.accounted_to + len(claims) + len(checkouts))
        now = time.time_ns() // 1_000_000

        def advances_for(bill: Bill) -> list[Advance]:
            # A repeat moves nothing, but still asks the ledger: it is acknowledged on the strength
            # of another's commit, which must be safe too.
            outbox = Outbox(charges=_encode_lines([*bill.records, *bill.sales]))
            return (
                [] if bill.changes_nothing else [Advance(name, was.next_offset, position, outbox)]
            )

        outlet = _Answers(self._ledger, self._metrics)
        bill, advances = loop.settle(service, claims, checkouts, advances_for, outlet, now)
        for advance in advances:
            self._source.advance(advance)
        known = set(timely.values()) - {timely[each.offset] for each in bill.too_old}
        for each in notices:
            each.is_too_old = each not in known
        self._metrics.billed(bill.records, len(notices), len(notices) - len(known))
        self._metrics.bought(len(checkouts), bill.sales)

    def _serve(self, requests: list[DecisionRequest]) -> None:
        def match() -> Merged:
            batch, wall = self._batch_of(requests), WallClock(time.time_ns() // 1_000_000)
            return merge([batch], self.rules.engine.candidates, self.service.snapshot, wall)

        served = loop.serve(self.service, match, _Answers(self._ledger, self._metrics, requests))
        self._source.advance(*served.advances)
        self._metrics.served(served.counts, served.draft.outcome)
        self._metrics.dropped(self._ledger.dropped_answers)

    def _batch_of(self, requests: list[DecisionRequest]) -> SourceBatch:
        """A request is a record. Its time is our own clock's, so it needs no witness."""
        sizes = np.array([len(each.events) for each in requests])
        times = np.repeat([each.time_ms for each in requests], sizes)
        record = np.repeat(np.arange(len(requests)), sizes)
        events = list(chain.from_iterable(each.events for each in requests))
        source, now = self._source, requests[0].time_ms
        source.position = replace(source.position, clock=now, previous=now)
        first = source.position.accounted_to  # a rebuild knows of offsets past `next_offset`
        offsets = range(first, first + len(requests))
        items = np.arange(len(events)) - starts_of(sizes)[record]
        return SourceBatch(source, Arrivals.of(events, times, record), offsets, items=items)

    def _open(self, snapshot: Snapshot) -> None:
        self.rules.forget()
        self.links = Links(signer_for(self._settings, self._store))
        self._ledger = ApiLedger(self._store, self._settings)
        self.service = ServingService(self._ledger, self.rules, snapshot)

    def _renew(self) -> None:
        if time.monotonic() - self._renewed_at > _RENEW_AFTER_SECONDS:
            if not self._leases.hold(str(self.name)):
                raise TryAgainError(f"another process has taken over {self.name}")
            self._renewed_at = time.monotonic()
