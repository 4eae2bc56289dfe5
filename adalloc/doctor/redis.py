"""Whether Redis can be used, and will keep the ledger."""

from collections.abc import Iterator

from redis import ResponseError

from adalloc.doctor.base import Check, Clients, Level, Verdict
from adalloc.store.ledger import read_snapshot
from adalloc.store.safety import require_permissions, risks

_NEARLY_FULL = 0.9


def _redis(clients: Clients) -> Iterator[Verdict]:
    read_snapshot(clients.store)
    yield "ok", f"connected to {clients.store.address}", None


def _permissions(clients: Clients) -> Iterator[Verdict]:
    require_permissions(clients.store)
    yield "ok", "Redis names no command of a commit that this user may not run", None


def _durability(clients: Clients) -> Iterator[Verdict]:
    verdicts: list[Verdict] = []
    for risk in risks(clients.store):
        found, _, remedy = risk.partition(": ")
        level: Level = "fault" if "maxmemory-policy" in remedy else "warning"
        verdicts.append((level, found, remedy or "give the user +info"))
    with clients.store.redis() as client:
        try:
            info = client.info("memory") | client.info("replication")
        except ResponseError:  # which `risks` has reported
            info = {}
    if info.get("role", "master") != "master":
        verdicts.append(
            ("fault", "this Redis is a replica", "set ADALLOC_REDIS_URL to the primary")
        )
    if (limit := info.get("maxmemory")) and (share := info["used_memory"] / limit) > _NEARLY_FULL:
        found = f"Redis uses {share:.0%} of its maxmemory, and serving stops when it is full"
        verdicts.append(("warning", found, "raise maxmemory"))
    yield from verdicts or [("ok", "Redis has an append-only file and evicts nothing", None)]


CHECKS = [
    Check(
        "redis", (), _redis, "start Redis, or mend ADALLOC_REDIS_URL, its password or certificates"
    ),
    Check("permissions", ("redis",), _permissions, "use the ACL rule in docs/configuration.md"),
    Check("durability", ("redis",), _durability, "read Redis's log"),
]
