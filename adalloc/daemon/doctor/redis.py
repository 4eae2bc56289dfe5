"""Whether Redis can be used, and will keep the ledger."""

from collections.abc import Iterator

from adalloc.daemon.doctor.base import Check, Clients, Verdict
from adalloc.ledger.redis.connection import Store
from adalloc.ledger.redis.ledger import read_snapshot
from adalloc.ledger.redis.refusals import RefusedError
from adalloc.ledger.redis.safety import require_permissions, risks


def _redis(clients: Clients) -> Iterator[Verdict]:
    try:
        read_snapshot(clients.store)
    except RefusedError as refusal:
        yield "fault", refusal.found, refusal.remedy
    else:
        yield "ok", f"connected to {clients.store.address}", None


def _permissions(clients: Clients) -> Iterator[Verdict]:
    require_permissions(clients.store)
    if clients.bills_on_notices:
        require_permissions(clients.store, "holds")
    yield "ok", "Redis names no command of a commit that this user may not run", None


def _writes(clients: Clients) -> Iterator[Verdict]:
    store = clients.store
    try:
        store.require_writable()
    except RefusedError as refusal:
        yield "fault", refusal.found, refusal.remedy
    else:
        copied = ", and its replicas keep up" if store.min_replicas else ""
        yield "ok", f"Redis takes writes{copied}", None


def _durability(clients: Clients) -> Iterator[Verdict]:
    found = risks(clients.store)
    for risk in found:
        yield "fault" if risk.is_fault else "warning", risk.found, risk.remedy
    if not found:
        yield "ok", f"Redis evicts nothing, and {_safeguard(clients.store)}", None


def _safeguard(store: Store) -> str:
    if store.min_replicas:
        return "decisions wait for its replicas"
    return "syncs every write to its append-only file"


_USE_THE_RULE = "use the ACL rule in docs/operating/redis.md"
CHECKS = [
    Check(
        "redis", (), _redis, "start Redis, or mend ADALLOC_REDIS_URL, its password or certificates"
    ),
    Check("permissions", ("redis",), _permissions, _USE_THE_RULE),
    Check("writes", ("redis",), _writes, f"read Redis's log, and {_USE_THE_RULE}"),
    Check("durability", ("redis",), _durability, "read Redis's log"),
]
