"""The ledger's interface: `ledger.redis.commit.RedisLedger` serves, `ledger.memory.MemoryLedger`
replays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from adalloc.engine.billing.holds import HoldChanges, HoldRecord
from adalloc.engine.billing.shoppers import ShopperChange
from adalloc.engine.decide import Outcome
from adalloc.engine.frequency import Caps, FrequencyCounts
from adalloc.engine.outbox import Outbox
from adalloc.model.arrays import Array, Floats, Ints
from adalloc.model.batch import Chunk
from adalloc.model.bound import Tally
from adalloc.model.catalog import Catalog
from adalloc.model.counters import HELD
from adalloc.model.decision import Decision
from adalloc.model.ledger import Ledger, LedgerTable, Postings, TableKind, last_instant, limits_of
from adalloc.model.lessons import NO_LESSONS
from adalloc.model.money import NO_LIMIT
from adalloc.model.notice import Charge
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Position, SourceName

DAYS_KEPT = 35  # dates go by count and not by age, so that no wrong date can push a live one out

Verdict = Literal[
    "committed",
    "over_limit",  # another process spent it first
    "stale",  # the campaigns, a hold or a shopper have changed, or a date has been dropped
    "fenced",  # another process has moved one of the sources
    "behind",  # the ledger is not the one that this process has been using
]


@dataclass(frozen=True)
class Snapshot:
    """Some tables of the ledger and the state around them, all from one instant."""

    ledger: Ledger = field(default_factory=Ledger)
    positions: dict[SourceName, Position] = field(default_factory=dict)
    recent_outcomes: dict[str, float] = field(default_factory=dict)  # see `engine.outcomes`
    commits: int = 0
    first_epoch: int = 0  # of a source that has no position yet
    topic_id: str | None = None  # of the impressions topic that the positions are in
    repaired: int = 0  # the wall time when the ledger was last overwritten
    campaigns_version: int = 0
    plan_version: int = 0
    pins: int = 0  # rises when a day's bound prices are pinned
    closed: int = BEGINNING  # events before this time may fall on a date that has been dropped
    halted: str | None = None  # why no worker may serve
    trained_to: int | None = None  # the stream's time at the last round of a trainer that runs
    first_release_at: int = BEGINNING  # the wall time up to which it may have counted frequencies

    def position(self, source: SourceName) -> Position:
        return self.positions.get(source) or Position(epoch=self.first_epoch)

    @property
    def has_held(self) -> bool:
        """Whether any decision has ever held money."""
        return any(each.holds for each in self.positions.values())

    def keeps(self, table: LedgerTable) -> bool:
        """Whether a table is newer than the dates that have been dropped."""
        return not table.is_dated or last_instant(table.day) > self.closed

    def lacks(self, published: Decision | Charge) -> bool:
        """Whether the ledger had yet to commit it."""
        position = self.position(published.source_name)
        return (published.epoch, published.offset or 0) >= (position.epoch, position.accounted_to)


class StoredSource(NamedTuple):
    """All that a source's new owner needs."""

    position: Position
    outboxes: list[Outbox]  # that may not have been published, the oldest first
    recent_ids: list[list[str]]


class Advance(NamedTuple):
    """One source's part of a commit."""

    source: SourceName
    expected: int  # the stored offset that it follows
    position: Position
    outbox: Outbox = Outbox()
    ids: list[str] = []  # noqa: RUF012 - the keys of the outbox's records
    batches_kept: int = 0  # of ids to know repeats by, counting these; 0 keeps none
    holds: Sequence[HoldRecord] = ()  # that its decisions open
    decisions: Sequence[Decision] = ()  # those in the outbox, for a source that answers with them


class Draft(NamedTuple):
    """A chunk as decided. Nothing is charged until it is committed."""

    chunk: Chunk
    outcome: Outcome
    frequency: FrequencyCounts  # as read; `outcome.cap_use` is what it adds
    tallies: dict[int, Tally]  # by UTC day, for the live ratio
    lesson_weights: Floats = np.zeros(0)  # by event: how much the trainer is to learn from its win


@dataclass(frozen=True)
class Commit:
    """A draft; or what notices billed or expiry released; or only outboxes to drop."""

    catalog: Catalog
    seen: Snapshot
    read: Sequence[LedgerTable]  # the tables to send back
    published: Mapping[SourceName, int]  # a source that stands there has its outboxes dropped
    draft: Draft | None = None
    advances: Sequence[Advance] = ()
    outcomes: Mapping[str, int] = field(default_factory=dict)  # see `engine.outcomes`
    # In place of a draft. These are fenced by the bits that they set.
    billed: Postings = field(default_factory=Postings)
    changes: HoldChanges = field(default_factory=HoldChanges)
    records: Sequence[Charge] = ()  # of what notices billed
    shoppers: Sequence[ShopperChange] = ()
    lessons: Array = field(default_factory=NO_LESSONS.copy)  # of a draft too
    tracking_ms: int = 0  # for how long a page of wins that hold nothing is kept
    # Work that does not use the ledger. It may be done while the ledger is busy with this commit.
    meanwhile: Callable[[], None] | None = None

    @cached_property
    def charges(self) -> Postings:
        """Only the tables that change. What is billed on a date is billed in its spans too."""
        charges = self.draft.outcome.charges if self.draft else self.billed
        changed = charges.only(lambda name: bool(np.count_nonzero(charges.tables[name])))
        return changed.with_spans(self.catalog.spans)

    @property
    def opened(self) -> list[HoldRecord]:
        return [record for each in self.advances for record in each.holds]

    def rooms(self) -> Iterator[tuple[LedgerTable, Ints, Ints]]:
        """If open holds count against the draft, yield each table of what is billed that it draws
        on.

        With it come what the draft bills or holds there, and what the billed and the open holds may
        come to. Both have the rows of `charges`.
        """
        if self.draft is None or (held := self.draft.outcome.held) is None:
            return
        rows, taken = self.charges.rows, Postings(self.charges.rows)
        for name, table in self.charges.tables.items():
            if name.is_recountable and not name.is_span:
                is_billed = name.kind is TableKind.BILLED
                taken.add(name.beside(TableKind.BILLED), table if is_billed else table[:, HELD])
        for name, table in taken.with_spans(self.catalog.spans).tables.items():
            room = limits_of(name, self.catalog, rows)
            if name in held.overbooked.tables:
                room = np.minimum(room + held.overbooked.tables[name], NO_LIMIT)
            yield name, table, room

    def __post_init__(self) -> None:
        moves = any(each.position.next_offset > each.expected for each in self.advances)
        if self.draft and not moves:
            raise ValueError("a commit that charges must advance a source, or nothing fences it")


class Receipt(NamedTuple):
    verdict: Verdict  # anything but "committed" changed nothing
    snapshot: Snapshot


class LedgerStore(ABC):
    """Any call may raise UnavailableError. `tests/ledger/test_ledger.py` holds the contract."""

    @abstractmethod
    def snapshot(self, tables: Iterable[LedgerTable] = ()) -> Snapshot: ...

    @abstractmethod
    def source(self, name: SourceName) -> StoredSource: ...

    @abstractmethod
    def frequency_counts(self, caps: Caps, seen: Snapshot) -> FrequencyCounts:
        """The counts of a batch's frequency counters, as they are now."""

    @abstractmethod
    def hold_states(self, pages: Sequence[str]) -> dict[str, bytes | None]:
        """None for a page that is not kept."""

    @abstractmethod
    def shoppers(self, users: Sequence[bytes]) -> dict[bytes, bytes]:
        """The records of the users with these hashes. One that is not kept is empty."""

    @abstractmethod
    def expired_holds(self, time: int, most: int) -> list[HoldRecord]:
        """The oldest of the records that expire by this time."""

    @abstractmethod
    def commit(self, commit: Commit) -> Receipt:
        """All of it or nothing. If it raises, it may or may not have been committed.

        It is refused unless each source stands where its advance expects, and every limit and
        frequency cap covers its charge, beside as much of any open holds as the draft counts. An
        advance adds its outbox to those of its source that wait.
        """
