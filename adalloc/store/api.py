"""The ledger as an API process uses it: each commit also keeps its answers and joins a backlog."""

import math
from collections.abc import Sequence
from typing import Any

import msgspec

from adalloc.core.ledger import Commit
from adalloc.errors import UnavailableError
from adalloc.model.periods import MINUTE
from adalloc.settings import Settings
from adalloc.store.commit import RedisLedger
from adalloc.store.connection import Store

ANSWER_LIFETIME = 5 * MINUTE


class Extras(msgspec.Struct):
    """What api_commit.lua reads."""

    source: str
    answers: Sequence[tuple[str, str]]  # text, since Lua cannot read MessagePack's binary type
    answer_lifetime: int
    backlog_limit: float  # in bytes


class RepeatedError(Exception):
    """Nothing was committed, because some of the requests have been answered before."""

    def __init__(self, answers: dict[str, bytes]) -> None:
        self.answers = answers


class BacklogFullError(UnavailableError):
    """Nothing was decided. Notices are still taken: no hold has more than three."""


class ApiLedger(RedisLedger):
    """A commit advances at most one source, and may raise either of those errors."""

    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(store, settings.sample_size)
        self._backlog_mb = settings.api_backlog_mb
        self.answers: Sequence[tuple[str, str]] = ()  # for the next commit to keep, by key

    def _run(self, commit: Commit, arguments: Sequence[Any]) -> Any:
        if not commit.advances:
            return super()._run(commit, arguments)
        (advance,), answers, self.answers = commit.advances, self.answers, ()
        limit = self._backlog_mb * 1e6 if commit.draft else math.inf
        extras = Extras(str(advance.source), answers, ANSWER_LIFETIME, limit)
        reply = self._store.run("api_commit", *arguments, msgspec.msgpack.encode(extras))
        if reply[0] == b"repeated":
            self._store.await_replicas()
            raise RepeatedError({key.decode(): answer for key, answer in reply[1]})
        if reply[0] == b"full":
            raise BacklogFullError(
                f"{self._backlog_mb:g} MB of decisions wait in Redis for Kafka, which is the limit "
                "(ADALLOC_API_BACKLOG_MB)"
            )
        return reply
