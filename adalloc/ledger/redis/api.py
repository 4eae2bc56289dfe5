"""The ledger as an API process uses it: each commit also keeps its answers, and bounds the backlog.

No request waits for Kafka, so many outboxes may queue in Redis. The process that sends them leases
their source's name. The lease only spares work: a commit is fenced by its position, and a decision
that is published twice is the same both times.
"""

import logging
import math
import secrets
import time
from collections.abc import Sequence
from hashlib import sha1
from typing import Any

import msgspec

from adalloc.engine.commit import Commit
from adalloc.errors import UnavailableError
from adalloc.ledger.redis.commit import CommitHeader, RedisLedger
from adalloc.ledger.redis.connection import Command, Store
from adalloc.model.periods import MINUTE
from adalloc.settings import Settings

log = logging.getLogger(__name__)

ANSWER_LIFETIME_MS = 5 * MINUTE
_SECONDS_BETWEEN_WARNINGS = 600


LEASE_MS = 12_000  # longer than a Kafka client waits


class Extras(msgspec.Struct):
    """What api_commit.lua reads."""

    source: str
    outbox_at: int  # its place among the script's arguments
    now: int
    # By key. Text, since Lua cannot read MessagePack's binary type. An empty one is not kept.
    answers: Sequence[tuple[str, str]]
    answer_lifetime_ms: int
    answers_limit_bytes: float
    backlog_limit_bytes: float


class RepeatedError(Exception):
    """Nothing was committed, because some of the requests have been answered before."""

    def __init__(self, answers: dict[str, bytes]) -> None:
        self.answers = answers


class BacklogFullError(UnavailableError):
    """Nothing was decided. Notices are still taken: no hold has more than three."""


class ApiLedger(RedisLedger):
    """A commit advances at most one source, and may raise either of those errors."""

    _may_read_windows = True

    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(store, settings.sample_size)
        self._backlog_mb, self._answers_mb = settings.api_backlog_mb, settings.api_answers_mb
        self._warned_at = -math.inf
        self.answers: Sequence[tuple[str, str]] = ()  # for the next commit to keep, by key
        self.dropped_answers = 0  # by the last commit, to make room for its own

    def _run(
        self, commit: Commit, first: Sequence[Command], header: CommitHeader, blobs: Sequence[Any]
    ) -> list[Any]:
        if not commit.advances:
            return super()._run(commit, first, header, blobs)
        (advance,), answers, self.answers = commit.advances, self.answers, ()
        extras = Extras(
            source=str(advance.source),
            outbox_at=2 + len(header.charged),
            now=time.time_ns() // 1_000_000,
            answers=answers,
            answer_lifetime_ms=ANSWER_LIFETIME_MS,
            answers_limit_bytes=self._answers_mb * 1e6,
            backlog_limit_bytes=self._backlog_mb * 1e6 if commit.draft else math.inf,
        )
        arguments = msgspec.json.encode(header), *blobs, msgspec.msgpack.encode(extras)
        *_, reply = replies = self._store.run_after(first, "api_commit", *arguments)
        if reply[0] == b"repeated":
            self._store.await_replicas()
            raise RepeatedError({key.decode(): answer for key, answer in reply[1]})
        if reply[0] == b"full":
            raise BacklogFullError(
                f"{self._backlog_mb:g} MB of decisions wait in Redis for Kafka, which is the limit "
                "(ADALLOC_API_BACKLOG_MB)"
            )
        self.dropped_answers, age_ms = reply.pop() if reply[0] == b"committed" else (0, 0)
        if self.dropped_answers:
            self._warn_of_dropped_answers(age_ms)
        return replies

    def _warn_of_dropped_answers(self, age_ms: int) -> None:
        if time.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning(
                "answers are kept for only %.0f s, since they fill ADALLOC_API_ANSWERS_MB (%g): a "
                "retry that comes later is decided and charged again",
                age_ms / 1000,
                self._answers_mb,
            )


class Leases:
    """Those of one holder."""

    def __init__(self, store: Store) -> None:
        self._store, self._holder = store, secrets.token_hex(8)

    def hold(self, source: str) -> bool:
        """Take or renew one, unless another has it."""
        return bool(self._store.run("api_lease", source, self._holder, LEASE_MS))

    def release(self, source: str) -> None:
        self._store.run("api_lease", source, self._holder, 0)


def backlog_sizes(store: Store) -> dict[str, int]:
    """Bytes by source, for those that have any."""
    with store.redis() as client:
        sizes = client.hgetall(store.key("backlogs"))
    return {source.decode(): int(size) for source, size in sizes.items()}


def read_oldest(store: Store, source: str, count: int) -> list[bytes]:
    """Stored outboxes, which may be published: the replicas have their commits."""
    with store.redis() as client:
        outboxes: list[bytes] = client.lrange(store.key(f"backlog:{source}"), 0, count - 1)
    store.await_replicas()
    return outboxes


def drop_oldest(store: Store, source: str, outboxes: Sequence[bytes]) -> None:
    """Those that `read_oldest` returned, if they are still the oldest."""
    last = sha1(outboxes[-1], usedforsecurity=False).hexdigest()
    store.run("api_trim", source, len(outboxes), sum(map(len, outboxes)), last)
