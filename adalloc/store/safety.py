"""Server settings under which Redis could lose or half-write the ledger."""

import redis

from adalloc.errors import AdallocError
from adalloc.store.connection import Store


def require_permissions(store: Store) -> None:
    if refused := store.run("permissions"):
        commands = ", ".join(name.decode() for name in refused)
        raise AdallocError(f"the Redis user may not run {commands} on keys {store.prefix}*")


def risks(store: Store) -> list[str]:
    """Each says what could happen and how to prevent it."""
    with store.redis() as client:
        try:
            info = client.info("memory") | client.info("persistence")
        except redis.ResponseError:
            return ["this user may not run INFO, so Redis's eviction and persistence are unchecked"]
    found = []
    if (policy := info.get("maxmemory_policy", "noeviction")) != "noeviction":
        lost = "the ledger" if policy.startswith("allkeys") else "frequency counts and the ratio"
        found.append(
            f"Redis's eviction policy {policy} could drop {lost}: set maxmemory-policy noeviction"
        )
    if not info.get("aof_enabled"):
        found.append(
            "Redis has no append-only file, so a restart loses spend and stops serving until "
            "`adalloc ledger rebuild`: set appendonly yes"
        )
    return found
