"""The ledger as an API process uses it: each commit also keeps its answers and joins a backlog."""

import math
import time
from collections.abc import Sequence
from typing import Any

import msgspec

from adalloc.core.ledger import Commit, Receipt
from adalloc.errors import UnavailableError
from adalloc.model.ledger import Ledger
from adalloc.model.periods import MINUTE
from adalloc.settings import Settings
from adalloc.store.commit import Header, RedisLedger
from adalloc.store.connection import Command, Store

ANSWER_LIFETIME = 5 * MINUTE
MANY_ACCOUNTS = 1000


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
    """A commit advances at most one source, and may raise either of those errors.

    With many accounts, whole tables would cost more than all the rest of a commit. So then it
    returns the spend that it was given plus its own, and only a commit with no advance reads what
    others have spent. No limit rests on that: Redis checks each, and a refusal reads afresh.
    """

    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(store, settings.sample_size)
        self._backlog_mb = settings.api_backlog_mb
        self.answers: Sequence[tuple[str, str]] = ()  # for the next commit to keep, by key
        self.read_at = time.monotonic()  # when it last read whole tables

    def commit(self, commit: Commit) -> Receipt:
        verdict, snapshot = super().commit(commit)
        if not _is_sparse(commit):
            self.read_at = time.monotonic()
        elif verdict == "committed":
            seen = commit.seen.ledger.tables
            snapshot.ledger.tables = {name: seen[name] for name in commit.read if name in seen}
            own = commit.charges.tables
            snapshot.ledger.add(
                Ledger({n: t for n, t in own.items() if n in snapshot.ledger.tables})
            )
        else:
            snapshot.ledger.tables = self.snapshot(commit.read).ledger.tables
        return Receipt(verdict, snapshot)

    def _run(
        self, commit: Commit, first: Sequence[Command], header: Header, blobs: Sequence[Any]
    ) -> list[Any]:
        if not commit.advances:
            return super()._run(commit, first, header, blobs)
        if _is_sparse(commit):
            header.read, header.in_windows = (), True
        (advance,), answers, self.answers = commit.advances, self.answers, ()
        limit = self._backlog_mb * 1e6 if commit.draft else math.inf
        extras = Extras(str(advance.source), answers, ANSWER_LIFETIME, limit)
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
        return replies


def _is_sparse(commit: Commit) -> bool:
    return bool(commit.advances) and commit.catalog.ledger_rows > MANY_ACCOUNTS
