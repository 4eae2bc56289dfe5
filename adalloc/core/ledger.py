"""The ledger's interface: `store.commit.RedisLedger` serves, `core.memory.MemoryLedger` replays."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from adalloc.core.chunk import Chunk
from adalloc.core.outbox import Outbox
from adalloc.engine.decide import Outcome
from adalloc.model.arrays import Ints
from adalloc.model.bound import Tally
from adalloc.model.catalog import Catalog
from adalloc.model.decision import Decision
from adalloc.model.ledger import Ledger
from adalloc.model.periods import BEGINNING
from adalloc.model.progress import Position, SourceName

DAYS_KEPT = 35  # dates go by count and not by age, so that no wrong date can push a live one out

Verdict = Literal[
    "committed",
    "over_limit",  # another process spent it first
    "stale",  # the campaigns have changed, or a date has been dropped
    "fenced",  # another process has moved one of the sources
    "behind",  # the ledger is not the one that this process has been using
]


@dataclass(frozen=True)
class Snapshot:
    """Some tables of the ledger and the state around them, all from one instant."""

    ledger: Ledger = field(default_factory=Ledger)
    positions: dict[SourceName, Position] = field(default_factory=dict)
    recent_outcomes: dict[str, float] = field(default_factory=dict)  # see `core.outcomes`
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

    def position(self, source: SourceName) -> Position:
        return self.positions.get(source) or Position(epoch=self.first_epoch)

    def lacks(self, decision: Decision) -> bool:
        """Whether the ledger had yet to commit a decision."""
        position = self.position(decision.source_name)
        return (decision.epoch, decision.offset or 0) >= (position.epoch, position.accounted_to)


class StoredSource(NamedTuple):
    """All that a source's new owner needs."""

    position: Position
    outbox: Outbox
    recent_ids: list[list[str]]


class Advance(NamedTuple):
    """One source's part of a commit."""

    source: SourceName
    expected: int  # the stored offset that it follows
    position: Position
    outbox: Outbox = Outbox()
    ids: list[str] = []  # noqa: RUF012
    batches_kept: int = 0  # of ids, counting these


class Views(NamedTuple):
    """Impressions to add to one frequency counter."""

    key: str
    added: int
    cap: int
    lifetime: int


class Draft(NamedTuple):
    """A chunk as decided. Nothing is charged until it is committed."""

    chunk: Chunk
    outcome: Outcome
    views: list[Views]
    tallies: dict[int, Tally]  # by UTC day, for the live ratio

    @property
    def charges(self) -> Ledger:
        """Only the tables that change."""
        tables = self.outcome.charges.tables
        return Ledger({name: table for name, table in tables.items() if table.any()})


@dataclass(frozen=True)
class Commit:
    """With no draft it charges nothing, and only drops outboxes and reads."""

    catalog: Catalog
    seen: Snapshot
    read: Sequence[str]  # the tables to send back
    published: Mapping[SourceName, int]  # the offsets at which outboxes have been delivered
    draft: Draft | None = None
    advances: Sequence[Advance] = ()
    outcomes: Mapping[str, int] = field(default_factory=dict)  # see `core.outcomes`

    def __post_init__(self) -> None:
        moves = any(each.position.next_offset > each.expected for each in self.advances)
        if self.draft and not moves:
            raise ValueError("a commit that charges must advance a source, or nothing fences it")


class Receipt(NamedTuple):
    verdict: Verdict  # anything but "committed" changed nothing
    snapshot: Snapshot


class LedgerStore(ABC):
    """Any call may raise UnavailableError. `tests/core/test_ledger.py` holds the contract."""

    @abstractmethod
    def snapshot(self, tables: Iterable[str] = ()) -> Snapshot: ...

    @abstractmethod
    def source(self, name: SourceName) -> StoredSource: ...

    @abstractmethod
    def views(self, keys: Sequence[str]) -> Ints:
        """The counts of some frequency counters."""

    @abstractmethod
    def commit(self, commit: Commit) -> Receipt:
        """All of it or nothing. If it raises, it may or may not have been committed.

        It is refused unless each source stands where its advance expects, and every limit and
        frequency cap covers its charge. An advance replaces its source's outbox.
        """
