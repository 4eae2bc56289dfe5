"""What adalloc needs of a Kafka client.

A call blocks for at most about `TIMEOUT_SECONDS` unless it says otherwise. Every failure is a
BrokerError, after which the object is closed and made anew. Use each object from one thread.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args

from adalloc.broker.layout import REPLICAS, model_of, sound_config
from adalloc.errors import UnavailableError
from adalloc.settings import Settings

TIMEOUT_SECONDS = 10.0
FETCH_WAIT_MS = 100  # how long a broker may hold a fetch that finds nothing
METADATA_AGE_MS = 15_000  # how soon an added partition is noticed
LINGER_MS = 2
_RETRY_SECONDS = 0.05

Headers = Sequence[tuple[str, bytes | None]]
Mark = Literal["first", "end", "high_watermark"]


class BrokerError(UnavailableError):
    def __init__(self, settings: Settings, cause: object) -> None:
        super().__init__(f"cannot use Kafka at {settings.kafka_bootstrap}: {cause}")


class DeniedError(BrokerError):
    """This user lacks a right on a topic."""


@dataclass(frozen=True)
class Records:
    """Consecutive records of one partition. Keys, times and headers are read on demand."""

    partition: int
    offsets: list[int]
    values: list[bytes | None]
    messages: list[Any]  # the client's own
    key_of: Callable[[Any], bytes | None]
    time_of: Callable[[Any], int]
    headers_of: Callable[[Any], Headers | None]

    def __len__(self) -> int:
        return len(self.offsets)

    def __add__(self, later: Self) -> Self:
        offsets, values = self.offsets + later.offsets, self.values + later.values
        return replace(
            self, offsets=offsets, values=values, messages=self.messages + later.messages
        )

    def __getitem__(self, part: slice) -> Self:
        if part.indices(len(self)) == (0, len(self), 1):
            return self
        offsets, values = self.offsets[part], self.values[part]
        return replace(self, offsets=offsets, values=values, messages=self.messages[part])

    def key(self, index: int) -> bytes | None:
        return self.key_of(self.messages[index])

    def time(self, index: int) -> int | None:
        """The record's timestamp, in milliseconds."""
        stamp = self.time_of(self.messages[index])
        return stamp if stamp >= 0 else None

    def headers(self, index: int) -> Headers:
        return self.headers_of(self.messages[index]) or ()


class Assignment(NamedTuple):
    generation: int = 0  # rises with every rebalance, even one that changes nothing
    partitions: tuple[int, ...] = ()
    stable: bool = False  # False before the group is joined, and during a rebalance


class Extent(NamedTuple):
    first: int
    end: int  # the last stable offset, where the oldest open transaction begins
    high_watermark: int  # the end, counting what open transactions hold back


class Gap(NamedTuple):
    """Offsets with no record. Compaction and transactions leave them, and so does retention."""

    partition: int
    after: int  # the offset that was expected
    missing: int


class Replicas(NamedTuple):
    """Of one partition."""

    leader: int | None
    assigned: int
    in_sync: int


class Consumer(ABC):
    """Reads the committed records of one topic, and never commits an offset unasked."""

    assignment = Assignment()

    @abstractmethod
    def poll(self, limit: int, wait: float) -> list[Records]:
        """What has arrived, waiting for the first record only.

        If `assignment` has changed by the time this returns, discard the result and call `start`.
        """

    @abstractmethod
    def start(self, offsets: Mapping[int, int | None]) -> None:
        """Read only these partitions, each from an offset; its first if None or out of range."""

    @abstractmethod
    def position(self, partition: int) -> int:
        """The next offset to be read, which passes transaction markers too; -1 if not known."""

    @abstractmethod
    def note_progress(self, offsets: Mapping[int, int]) -> None:
        """Commit group offsets for others' lag monitors, without waiting. Failure is ignored."""

    @abstractmethod
    def close(self) -> None: ...

    def _rebalanced(self, partitions: Iterable[Any] | None) -> None:
        numbers = tuple(sorted(each.partition for each in partitions or ()))
        self.assignment = Assignment(
            self.assignment.generation + 1, numbers, partitions is not None
        )


class Producer(ABC):
    """Idempotent, acknowledged by all replicas, and partitioning keys as Java's client does."""

    @abstractmethod
    def send(self, topic: str, keys: Iterable[str | None], values: Iterable[bytes | None]) -> None:
        """Queue records. Nothing is known to be delivered before `flush` returns."""

    @abstractmethod
    def send_one(
        self, topic: str, key: bytes | None, value: bytes, headers: Sequence[tuple[str, bytes]]
    ) -> None: ...

    @abstractmethod
    def flush(self) -> None:
        """Return once everything sent is acknowledged, or fail, naming the topic."""

    @abstractmethod
    def close(self) -> None:
        """Drop whatever is not yet delivered."""


class Broker(ABC):
    client: ClassVar[str]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @abstractmethod
    def brokers(self) -> int:
        """How many are running."""

    @abstractmethod
    def partitions(self, topic: str) -> dict[int, Replicas]:
        """Empty if there is no such topic."""

    @abstractmethod
    def config(self, topic: str) -> dict[str, str]:
        """With the brokers' defaults filled in; empty if this user may not see it."""

    @abstractmethod
    def identity(self, topic: str) -> str | None:
        """An id that changes when a topic is deleted and made again; None if there is none."""

    @abstractmethod
    def member(self, topic: str, group: str) -> Consumer:
        """A consumer that joins a group."""

    @abstractmethod
    def reader(self, topic: str) -> Consumer:
        """A consumer of the partitions given to `start`. It needs no rights on any group."""

    @abstractmethod
    def producer(self) -> Producer: ...

    @abstractmethod
    def close(self) -> None:
        """Consumers and producers are closed on their own. The broker may be used again."""

    @abstractmethod
    def set_config(self, topic: str, config: Mapping[str, str]) -> None:
        """Whatever `config` does not name stays as it is."""

    @abstractmethod
    def _create(
        self, topic: str, partitions: int, replicas: int, config: Mapping[str, str]
    ) -> None:
        """One that exists is left alone."""

    @abstractmethod
    def _grow(self, topic: str, partitions: int) -> None: ...

    @abstractmethod
    def _offsets(self, topic: str, partitions: Sequence[int], mark: Mark) -> dict[int, int]:
        """Of partitions that have one leader. It waits half of `TIMEOUT_SECONDS`."""

    def create_topic(
        self, topic: str, partitions: int, replicas: int = -1, config: Mapping[str, str] = {}
    ) -> None:
        """One that exists is left alone. The broker chooses whatever is not given."""
        self._create(topic, partitions, replicas, config)
        self._await_partitions(topic, 1)

    def ensure_topics(self, topics: Iterable[str]) -> list[str]:
        """Create those that are missing, and return their names."""
        missing = [topic for topic in topics if not self.partitions(topic)]
        for topic in missing:
            self.create_topic(topic, *self.layout_for(topic, 1))
        return missing

    def layout_for(
        self, topic: str, partitions: int, replicas: int | None = None
    ) -> tuple[int, int, dict[str, str]]:
        """Partitions, replicas and settings for a new topic: its model's, or else sound ones."""
        retention = {}
        if (model := model_of(self.settings, topic)) and (present := self.partitions(model)):
            partitions, replicas = len(present), replicas or present[0].assigned
            retention = {n: to for n, to in self.config(model).items() if n == "retention.ms"}
        replicas = replicas or min(REPLICAS, self.brokers())
        return partitions, replicas, sound_config(self.settings, topic, replicas) | retention

    def grow_topic(self, topic: str, partitions: int) -> None:
        self._grow(topic, partitions)
        self._await_partitions(topic, partitions)

    def known_extents(self, topic: str) -> dict[int, Extent | None]:
        """By partition, with None where no leader answers; empty if there is no such topic."""
        partitions = self.partitions(topic)
        extents: dict[int, Extent | None] = dict.fromkeys(sorted(partitions))
        for leader in {each.leader for each in partitions.values()} - {None}:
            led = [at for at, each in partitions.items() if each.leader == leader]
            with suppress(BrokerError):
                marks = [self._offsets(topic, led, mark) for mark in get_args(Mark)]
                extents |= {at: Extent(*(each[at] for each in marks)) for at in led}
        return extents

    def extents(self, topic: str, only: Container[int] | None = None) -> dict[int, Extent]:
        """It waits out an election, and fails if a partition stays leaderless."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while True:
            found = self.known_extents(topic)
            lost = [at for at, each in found.items() if not each and (only is None or at in only)]
            if not lost:
                return {at: it for at, it in found.items() if it and (only is None or at in only)}
            if time.monotonic() > deadline:
                cause = f"no leader answers for {topic} partition {', '.join(map(str, lost))}"
                raise BrokerError(self.settings, cause)
            time.sleep(_RETRY_SECONDS)

    def _await_partitions(self, topic: str, count: int) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            extents = self.known_extents(topic)
            if len(extents) >= count and all(extents.values()):
                return
            time.sleep(_RETRY_SECONDS)
