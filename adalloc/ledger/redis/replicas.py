"""Wait until a failover would lose nothing."""

from contextlib import suppress
from typing import Any

from redis.exceptions import NoPermissionError

from adalloc.ledger.redis.refusals import RefusedError


class RedisReplicas:
    """Those of one connection's primary.

    Any replica may be the one promoted, so all that are online are waited for. One that has left
    may have been promoted already, so it counts until a new connection has asked who the primary
    is.
    """

    def __init__(self, client: Any, least: int, address: str) -> None:
        self._client, self._address = client, address
        self._needed = max(least, count_online(client) or 0)

    def wait(self, seconds: float) -> None:
        """For all that precedes this connection's last write."""
        online = count_online(self._client)
        needed = self._needed = max(self._needed, online or 0)
        if online is not None and online < needed:
            raise too_few(self._address, f"has {online} of {needed} replicas online")
        if (held := self._client.wait(needed, max(1, int(seconds * 1000)))) < needed:
            found = f"has copied the ledger to only {held} of {needed} replicas"
            raise too_few(self._address, found)


def too_few(address: str, found: str) -> RefusedError:
    return RefusedError(
        f"Redis at {address} {found}",
        "decisions wait for them, so bring a replica back or lower ADALLOC_REDIS_MIN_REPLICAS",
    )


def count_online(client: Any) -> int | None:
    """None if this user may not ask."""
    with suppress(NoPermissionError):
        entries = client.info("replication").values()
        return sum(isinstance(each, dict) and each.get("state") == "online" for each in entries)
    return None
