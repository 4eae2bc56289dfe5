"""The commit loop, by which Kafka workers, the HTTP API and replay all serve and bill.

An attempt is made on the spend that the last commit returned. If the ledger refuses it, because
another process has spent the money or somebody has edited the campaigns, it is made again on fresh
spend. That ends, since each refusal means that a limit is nearer its end or an edit was made.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from adalloc.engine.billing.notices import Bill, Claim
from adalloc.engine.billing.settlement import Checkout
from adalloc.engine.commit import Advance, Draft, Verdict
from adalloc.engine.decide import Outcome
from adalloc.engine.rules import Rules
from adalloc.engine.service import AllocationService
from adalloc.errors import UnavailableError
from adalloc.model.batch import Chunk
from adalloc.model.progress import SourceName

Result = TypeVar("Result")
# It is given the offset up to which each source's outboxes have been delivered.
Committing = Callable[[Mapping[SourceName, int]], Verdict]


class OvertakenError(UnavailableError):
    """Another process has moved one of our sources, or the ledger is halted or was replaced."""


class Matched(Protocol):
    """Events that are matched to the present campaigns, such as `engine.merge.Merged`."""

    @property
    def chunk(self) -> Chunk: ...

    def counts(self, outcome: Outcome) -> Mapping[str, int]:
        """What became of its records, as `engine.outcomes` names it."""

    def advances(self, draft: Draft, rules: Rules) -> list[Advance]:
        """Each source's new position, and its outbox."""


class Served(NamedTuple):
    draft: Draft
    counts: Mapping[str, int]
    advances: list[Advance]


class Outlet:
    """What a source does around its commits. This one publishes and measures nothing."""

    def __init__(self) -> None:
        self.sent: dict[SourceName, int] = {}  # outboxes that are sent, and still in the ledger

    def lap(self, stage: str) -> None:
        """A stage of the work has ended."""

    def review(self, served: Served) -> Served:
        """See decisions before they are committed. It may add to them, or stop them by raising."""
        return served

    def flush(self) -> None:
        """Wait until all that was sent has been delivered."""

    def meanwhile(self) -> None:
        """Use the time in which the ledger commits some decisions. It must not use the ledger."""

    def answered(self, verdict: Verdict) -> None:
        """The ledger has accepted or refused an attempt."""

    def send(self, advances: Sequence[Advance]) -> None:
        """Start to deliver the outboxes of a commit."""
        self.sent = {each.source: each.position.next_offset for each in advances}


def serve(service: AllocationService, match: Callable[[], Matched], outlet: Outlet) -> Served:
    """Decide and commit some events. `match` is called for each attempt, as campaigns may
    change."""

    def attempt() -> tuple[Served, list[Advance], Committing]:
        matched = match()
        outlet.lap("match")
        draft = service.decide(matched.chunk)
        counts = matched.counts(draft.outcome)
        outlet.lap("decide")
        served = outlet.review(Served(draft, counts, matched.advances(draft, service.rules)))
        outlet.lap("encode")
        commit = partial(
            service.commit, draft, served.advances, outcomes=counts, meanwhile=outlet.meanwhile
        )
        return served, served.advances, commit

    return _until_committed(attempt, outlet)


def settle(
    service: AllocationService,
    claims: Sequence[Claim],
    checkouts: Sequence[Checkout],
    advances_for: Callable[[Bill], list[Advance]],
    outlet: Outlet,
    now: int | None = None,
) -> tuple[Bill, list[Advance]]:
    """Bill and commit some notices and purchases, which arrive at the stream's time `now`."""

    def attempt() -> tuple[tuple[Bill, list[Advance]], list[Advance], Committing]:
        bill = service.bill(claims, checkouts, now)
        outlet.lap("decide")
        advances = advances_for(bill)
        outlet.lap("encode")
        return (bill, advances), advances, partial(service.commit_bill, bill, advances)

    return _until_committed(attempt, outlet)


def catch_up(service: AllocationService, outlet: Outlet) -> None:
    """With nothing to serve: see the outboxes delivered and dropped, and read fresh spend."""
    outlet.flush()
    if _is_committed(service.catch_up(outlet.sent)):
        outlet.sent = {}


def _until_committed(
    attempt: Callable[[], tuple[Result, list[Advance], Committing]],
    outlet: Outlet,
) -> Result:
    while True:
        # 1. Work out the postings, and write the decisions or charges into outboxes.
        result, advances, commit = attempt()
        # 2. The commit drops the outboxes of the one before, so they must have been delivered.
        outlet.flush()
        outlet.lap("acknowledge")
        # 3. Post, move the sources and store the outboxes, all or nothing.
        verdict = commit(outlet.sent)
        if advances:
            outlet.answered(verdict)
        # 4. Publish. Delivery goes on while the next batch is being decided.
        if _is_committed(verdict):
            outlet.send(advances)
            return result


def _is_committed(verdict: Verdict) -> bool:
    if verdict in ("fenced", "behind"):
        raise OvertakenError("the ledger is halted or has moved, and is being checked again")
    return verdict == "committed"
