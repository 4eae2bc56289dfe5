"""What adalloc needs of a Kafka client.

A call blocks for at most about `TIMEOUT` unless it says otherwise. Every failure is a BrokerError,
after which the object is closed and made anew. Use each object from one thread.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from adalloc.errors import UnavailableError
from adalloc.settings import Settings

TIMEOUT = 10.0
FETCH_WAIT_MS = 100  # how long a broker may hold a fetch that finds nothing
METADATA_AGE_MS = 15_000  # how soon an added partition is noticed
LINGER_MS = 2


class BrokerError(UnavailableError):
    def __init__(self, settings: Settings, cause: object) -> None:
        super().__init__(f"cannot use Kafka at {settings.kafka_bootstrap}: {cause}")


@dataclass(frozen=True)
class Records:
    """Consecutive records of one partition. Keys and times are rarely needed, so are read late."""

    partition: int
    offsets: list[int]
    values: list[bytes | None]
    messages: list[Any]  # the client's own
    key_of: Callable[[Any], bytes | None]
    time_of: Callable[[Any], int]
    headers_of: Callable[[Any], Any]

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

    def headers(self, index: int) -> Sequence[tuple[str, bytes | None]]:
        return self.headers_of(self.messages[index]) or ()

    def time(self, index: int) -> int | None:
        """The record's timestamp, in milliseconds."""
        stamp = self.time_of(self.messages[index])
        return stamp if stamp >= 0 else None


class Assignment(NamedTuple):
    generation: int = 0  # rises with every rebalance, even one that changes nothing
    partitions: tuple[int, ...] = ()
    settled: bool = False  # False before the group is joined, and during a rebalance


class Extent(NamedTuple):
    first: int
    end: int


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
        """Return once everything sent is acknowledged, or fail."""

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
    def topics(self) -> dict[str, int]:
        """How many partitions each topic has."""

    @abstractmethod
    def create_topic(self, topic: str, partitions: int, replicas: int | None = None) -> None:
        """One that exists is left alone. The broker chooses the replicas if they are not given."""

    @abstractmethod
    def extents(self, topic: str) -> dict[int, Extent]:
        """By partition; empty if there is no such topic."""

    @abstractmethod
    def identity(self, topic: str) -> str | None:
        """An id that changes when a topic is deleted and made again; None if there is none."""

    @abstractmethod
    def member(self, topic: str) -> Consumer:
        """A consumer that joins the settings' group."""

    @abstractmethod
    def reader(self, topic: str) -> Consumer:
        """A consumer in no group, which reads the partitions given to `start`."""

    @abstractmethod
    def producer(self) -> Producer: ...

    @abstractmethod
    def close(self) -> None:
        """Consumers and producers are closed on their own. The broker may be used again."""

    def ensure_topics(self, topics: Iterable[str]) -> list[str]:
        """Create those that are missing, with one partition each, and return their names."""
        present = self.topics()
        missing = [topic for topic in topics if topic not in present]
        for topic in missing:
            self.create_topic(topic, 1)
        return missing
