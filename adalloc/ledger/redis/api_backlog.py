"""Who sends the outboxes of API processes. No request waits for Kafka, so many may queue in Redis.

A process leases its source's name. The lease only spares work: a commit is fenced by its position,
and a decision that is published twice is the same both times.
"""

import secrets
from collections.abc import Sequence
from hashlib import sha1

from adalloc.ledger.redis.connection import Store

LEASE_MS = 12_000  # longer than a Kafka client waits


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
