"""Server settings under which Redis could lose or half-write the ledger."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import redis

from adalloc.errors import AdallocError
from adalloc.ledger.redis.connection import Store, count_online, script_commands

_NEARLY_FULL = 0.9
_UNTIL_REBUILT = "stops serving until `adalloc ledger rebuild`"


class RedisRisk(NamedTuple):
    found: str
    remedy: str
    is_fault: bool = False  # data can be lost with no server failing

    def __str__(self) -> str:
        return f"{self.found}: {self.remedy}"


def require_permissions(store: Store, script: str = "commit") -> None:
    needed = {*script_commands(script), *script_commands("sample")}
    if refused := store.run("permissions", *sorted(needed)):
        commands = ", ".join(name.decode() for name in refused)
        raise AdallocError(f"the Redis user may not run {commands} on keys {store.prefix}*")


def risks(store: Store) -> list[RedisRisk]:
    with store.redis() as client:
        if (info := _if_allowed(client.info)) is None:
            found = "this user may not run INFO, so Redis's eviction and persistence are unchecked"
            return [RedisRisk(found, "give the user +info")]
        fsync = (_if_allowed(client.config_get, "appendfsync") or {}).get("appendfsync")
        # A managed Redis hides CONFIG, and replaces a failed primary instead of restarting it.
        relies_on_replicas = store.min_replicas and fsync is None
        return [
            *_memory(info),
            *(() if relies_on_replicas else _persistence(info, fsync)),
            *_failover(store, client, info),
        ]


def _memory(info: dict[str, Any]) -> Iterator[RedisRisk]:
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
        lost = "the ledger" if policy.startswith("allkeys") else "frequency counts and the ratio"
        found = f"Redis's eviction policy {policy} could drop {lost}"
        yield RedisRisk(found, "set maxmemory-policy noeviction", is_fault=True)
    if (limit := info.get("maxmemory")) and (share := info["used_memory"] / limit) > _NEARLY_FULL:
        found = f"Redis uses {share:.0%} of its maxmemory, and serving stops when it is full"
        yield RedisRisk(found, "raise maxmemory")


def _persistence(info: dict[str, Any], fsync: str | None) -> Iterator[RedisRisk]:
    if not info.get("aof_enabled"):
        yield RedisRisk(
            f"Redis has no append-only file, so a restart loses spend and {_UNTIL_REBUILT}",
            "set appendonly yes, or on a managed Redis ADALLOC_REDIS_MIN_REPLICAS",
        )
    elif fsync is None:
        found = "this user may not run CONFIG GET, so appendfsync is unchecked"
        yield RedisRisk(found, "see that it is always, or give the user +config|get")
    elif fsync != "always":
        found = f"Redis has appendfsync {fsync}, so a power cut loses spend and {_UNTIL_REBUILT}"
        yield RedisRisk(found, "set appendfsync always")


def _failover(store: Store, client: Any, info: dict[str, Any]) -> Iterator[RedisRisk]:
    if not store.min_replicas and count_online(client):
        yield RedisRisk(
            "decisions are published before Redis's replicas have the charges, so a failover "
            f"loses spend and {_UNTIL_REBUILT}",
            "set ADALLOC_REDIS_MIN_REPLICAS to 1 or more",
        )
    if info.get("cluster_enabled") and None in (
        _if_allowed(client.execute_command, "CLUSTER", "NODES"),
        _if_allowed(client.execute_command, "CLUSTER", "COUNTKEYSINSLOT", 0),
    ):
        yield RedisRisk(
            "this user may not inspect the Cluster, so a slot left half moved would go unnoticed",
            "give the user +cluster|nodes +cluster|countkeysinslot",
        )


def _if_allowed(command: Any, *arguments: Any) -> Any:
    try:
        return command(*arguments)
    except redis.ResponseError:
        return None
